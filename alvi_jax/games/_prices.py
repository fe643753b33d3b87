"""The prices of anarchy and stability.

The social optimum is a selection too, from the VI whose operator is zero. So the searches for it
and for the equilibrium are lanes of one batch, and the solver is compiled once.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.checks import is_concrete, require_count
from .._common.numerics import by_precision, eps_of, finite_or, max_norm, probe, sizes
from .._common.trees import as_pytree_function
from .._entry.starts import checked_key, draw_starts, region
from .._jax.compiling import compiled
from .._jax.control import select
from .._model.binding import bind
from .._model.problem import VI, require_problem
from .._model.tracing import TracedVI, traced
from .._run import solution as codes
from .._selection.base import Found, Search, Selection
from .._selection.bilevel import Bilevel, scalar_result
from .._selection.entry import Plan, make_plan
from .._selection.path import TARGET
from ..regularizers import Prox

_NOT_POSITIVE = (
    "The least `social_cost` is zero, negative or unbounded below, so a ratio to it has no "
    "meaning. Shift the cost to be positive, or pass `throw=False` and take the difference of "
    "`equilibrium_cost` and `optimal_cost`."
)


class Price(eqx.Module):
    """How much worse an equilibrium is than the social optimum.

    Attributes:
        ratio: `equilibrium_cost / optimal_cost`, or NaN if the latter is not positive.
        equilibrium: The worst or the best equilibrium that was found, shaped like `u0`.
        optimum: The feasible point of least social cost that was found.
        equilibrium_cost: The social cost at `equilibrium`.
        optimal_cost: The social cost at `optimum`.
        status: A `Status`, which is `converged` if the searches for both points did.
    """

    ratio: Array
    equilibrium: Any
    optimum: Any
    equilibrium_cost: Array
    optimal_cost: Array
    status: codes.Status

    @property
    def converged(self) -> Array:
        """A boolean array: whether both points converged and the ratio has a meaning."""
        return (codes.status_code(self.status) == codes.CONVERGED) & ~jnp.isnan(self.ratio)


def _switched(problem: VI, selfish: Array) -> VI:
    """The problem where `selfish` holds. Elsewhere, the one that every feasible point solves."""

    def operator(u: Any, args: Any) -> Any:
        return jax.tree.map(lambda g: jnp.where(selfish, g, 0.0), problem._force(u, args))

    regularizer: Any = problem.regularizer
    if isinstance(regularizer, Prox):
        prox = regularizer.fn
        regularizer = Prox(lambda u, step: prox(u, jnp.where(selfish, step, 0.0)))
    elif regularizer is not None:
        weight = jax.tree.map(lambda w: jnp.where(selfish, w, 0.0), regularizer.weight)
        regularizer = eqx.tree_at(lambda term: term.weight, regularizer, weight)
    return VI(operator, problem.domain, regularizer, problem.constraints)


def _spread(problem: VI, u0: Any, key: Array, count: int) -> Array:
    """`u0`, then points near it and points that reach the domain's edge."""
    kkt, x0, _ = bind(problem, u0)
    others = draw_starts(kkt, *region(kkt, x0, 1 + jnp.abs(x0)), key, count)
    return jax.lax.stop_gradient(jnp.concatenate([x0[None], others])[:count])


def _best(lanes: Search, values: Array) -> Search:
    """The lane of least value. One that failed wins only by a clear margin, or if all did."""
    usable = (lanes.found.inner_code == codes.CONVERGED) & ~jnp.isnan(values)
    margin = by_precision(values, *TARGET) ** 0.5 * jnp.abs(finite_or(values))
    scores = jnp.where(lanes.code == codes.CONVERGED, values, values + margin)
    index = jnp.argmin(jnp.where(usable, scores, jnp.inf))
    return jax.tree.map(lambda leaf: leaf[index], lanes)


def _uncertainty(bilevel: Bilevel, found: Found) -> Array:
    """How much the objective changes within the error of the point."""
    x = found.w[: bilevel.n]
    reach = (finite_or(found.outer_residual) + 10 * eps_of(x) * jnp.max(sizes(x))) * probe(x)
    values = [bilevel.goal(bilevel.inner.domain.prox(x + shift)) for shift in (reach, -reach)]
    return max_norm(finite_or(jnp.stack(values) - bilevel.goal(x)))


@compiled
def _price(
    plan: Plan, problem: TracedVI, social_cost: Any, u0: Any, sign: Any, key: Array, count: int
) -> Price:
    starts, layout = _spread(problem, u0, key, count), problem.layout
    sign = jnp.asarray(sign, layout.dtype)

    def cost(u: Any, args: Any) -> Array:
        return scalar_result("social_cost", social_cost(u, args), layout.dtype)

    def levels(selfish: Array, x0: Array) -> tuple[Bilevel, Array]:
        def objective(u: Any, args: Any) -> Array:
            return jnp.where(selfish, sign, 1.0) * cost(u, args)

        return plan.bind(_switched(problem, selfish), objective, None, layout.unflatten(x0), None)

    def search(lane: tuple[Array, Array]) -> tuple[Search, Array]:
        bilevel, w0 = levels(*lane)
        search = plan.search(bilevel, w0)
        return search, jax.lax.stop_gradient(bilevel.goal(search.found.w[: bilevel.n]))

    def present(selfish: Array, winner: Search) -> tuple[Selection, Array]:
        bilevel = levels(selfish, starts[0])[0]
        uncertainty = jax.lax.stop_gradient(_uncertainty(bilevel, winner.found))
        return plan.present(bilevel, winner), uncertainty

    roles = jnp.array([True, False])
    lanes = jax.lax.map(search, (jnp.repeat(roles, count), jnp.tile(starts, (2, 1))))
    lanes = jax.tree.map(lambda leaf: leaf.reshape(2, count, *leaf.shape[1:]), lanes)
    winners = jax.vmap(_best)(*lanes)
    both, uncertainty = jax.vmap(present)(roles, winners)

    equilibrium, optimum = (jax.tree.map(lambda leaf, i=i: leaf[i], both.value) for i in (0, 1))
    costs: Any = both.objective
    # An equilibrium is feasible, so it stands in for an optimum that the local searches missed.
    above, below = sign * costs[0], costs[1]
    missed = (winners.found.inner_code[0] == codes.CONVERGED) & (above < below)
    optimum, below = select(missed, (equilibrium, above), (optimum, below))
    positive = below > 10 * (uncertainty[1] + eps_of(below) * jnp.abs(below))
    ratio = jnp.where(positive, above / jnp.where(positive, below, 1.0), jnp.nan)
    code = jnp.where(winners.code[0] == codes.CONVERGED, winners.code[1], winners.code[0])
    return Price(ratio, equilibrium, optimum, above, below, codes.status_from_code(code))


def _checked(price: Price) -> Price:
    code = codes.status_code(price.status)
    # An unbounded cost also fails to converge, but this message is the one that helps.
    explained = (code == codes.CONVERGED) | (price.optimal_cost < 0) & (code == codes.DIVERGED)
    undefined = jnp.isnan(price.ratio) & explained
    if not is_concrete(undefined):
        price = eqx.error_if(price, undefined, _NOT_POSITIVE)
    elif undefined:
        raise ValueError(f"{_NOT_POSITIVE} The least found is {float(price.optimal_cost):.6g}.")
    return codes.raise_if_failed(price, codes.status_code(price.status))


def _compute(
    sign: float,
    problem: VI,
    social_cost: Any,
    u0: Any,
    args: Any,
    starts: int,
    key: Any,
    plan: Plan,
) -> Price:
    require_problem(problem)
    require_count("starts", starts, 1)
    problem = traced(problem, u0, args)
    cost = problem.trace("social_cost", as_pytree_function("social_cost", social_cost), args)
    price = _price(
        problem.trace_options(plan), problem, cost, u0, sign, checked_key(key), int(starts)
    )
    return _checked(price) if plan.throw else price


def price_of_anarchy(
    problem: VI,
    social_cost: Callable[[Any, Any], Any],
    u0: Any,
    args: Any = None,
    *,
    starts: int = 16,
    key: Array | None = None,
    rtol: Any = None,
    atol: Any = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Price:
    """The social cost of the worst equilibrium, over the least social cost of any feasible point.

    Finding the worst equilibrium is a nonconvex problem. The search is local, from several starts,
    so **the ratio is a lower bound**.

    Args:
        problem: A game, or any other `VI`.
        social_cost: The scalar `social_cost(u, args)`, such as `utilitarian(game)`. Its least
            value must be positive.
        u0: The first start.
        args: Any pytree, passed to the problem and to the social cost.
        starts: How many starts to search from, for each of the two points.
        key: The random key for the other starts. The default is fixed.
        rtol: As in `select`.
        atol: As in `select`.
        max_steps: As in `select`, for each start.
        throw: Whether a failed search, or an optimum that is not positive, raises an error.
    """
    plan = make_plan(rtol=rtol, atol=atol, max_steps=max_steps, throw=throw)
    return _compute(-1.0, problem, social_cost, u0, args, starts, key, plan)


def price_of_stability(
    problem: VI,
    social_cost: Callable[[Any, Any], Any],
    u0: Any,
    args: Any = None,
    *,
    starts: int = 16,
    key: Array | None = None,
    rtol: Any = None,
    atol: Any = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Price:
    """The social cost of the best equilibrium, over the least social cost of any feasible point.

    It is exact, even with one start, for a monotone problem and a convex social cost. The
    arguments are those of `price_of_anarchy`.
    """
    plan = make_plan(rtol=rtol, atol=atol, max_steps=max_steps, throw=throw)
    return _compute(1.0, problem, social_cost, u0, args, starts, key, plan)
