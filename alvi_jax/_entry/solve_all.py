"""`solve_all`: the distinct solutions of a problem.

Starts come in batches. The solver runs from the first batch as it is. From each later one,
deflated Newton steps look for new points first. Only the solver's own verdict admits a solution.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.checks import require_choice, require_count, require_positive
from .._common.numerics import by_precision, max_norm, probe
from .._common.trees import match_parameter, stop_gradient
from .._derivatives.implicit import AbstractAdjoint
from .._jax.compiling import compiled
from .._jax.control import placeholder, replace, run_if, select
from .._model.binding import bind
from .._model.kkt import KKT
from .._model.problem import VI, require_problem
from .._model.tracing import traced
from .._run import solution as codes
from .._run.driver import Outcome
from .._run.solution import Solution
from .._solvers.base import AbstractSolver, count
from .auxiliary import with_aux
from .deflation import Frame, explore
from .resolution import SAME, own_scale
from .solve import Plan, make_plan
from .starts import checked_key, draw_starts, region

# Pairs of constants hold the value for float64, then that for float32.
_NUDGE = 1e-3, 3e-2  # how far from a solution the solver restarts to look for neighbours
_NUDGES = 6  # in opposite pairs, so that some lead into a set of solutions even from its end
_NEAR = 0.3  # a restart that ends further off has jumped to another solution
_FINE = 30  # a solution this much smaller than the region gets a search on its own scale
_ROUGH = 1e-2  # of the region: the least scale on which deflated steps tell points apart
_MAX_STEPS = 2000  # from one start: a fresh start is a better use of more
_DIRECT_STARTS = 12
_BATCH_WORK = 100_000  # the default batch holds about this many entries of Jacobians
_BATCH_RANGE = 4, 128
_PATIENCE = 3  # batches in a row that find nothing new, after which the search ends


class Solutions(Solution):
    """The result of `solve_all`: a `Solution` whose arrays have a leading axis of `max_solutions`.

    The solutions come first, and `converged` marks them. The other places hold the start.

    Attributes:
        isolated: For each solution, False if others lie arbitrarily close to it. It then stands
            for a whole set of solutions, and has no derivative.
    """

    isolated: Array
    _truncated: Array

    @property
    def truncated(self) -> Array:
        """A boolean scalar: whether more solutions were found than `max_solutions` has room for."""
        return self._truncated[..., 0]


class _Shelf(eqx.Module):
    """The solutions so far."""

    outcomes: Outcome
    scales: Array  # of each entry of each
    isolated: Array
    truncated: Array
    news: Array  # how often a place has been given to a solution
    failure: Array  # the status from `u0`, for the places that stay empty

    @property
    def filled(self) -> Array:
        return self.outcomes.code == codes.CONVERGED

    def with_solution(self, outcome: Outcome, scale: Array, isolated: Array) -> "_Shelf":
        """Once the shelf is full, an isolated solution displaces one that is not."""
        full = jnp.all(self.filled)
        free = jnp.where(full, isolated & ~self.isolated, ~self.filled)
        place = jnp.where(jnp.any(free), jnp.argmax(free), free.size)
        outcomes, scales, flags = jax.tree.map(
            lambda old, new: old.at[place].set(new, mode="drop"),
            (self.outcomes, self.scales, self.isolated),
            (outcome, scale, isolated),
        )
        news, truncated = self.news + count(jnp.any(free)), self.truncated | full
        return _Shelf(outcomes, scales, flags, truncated, news, self.failure)

    def holds(self, x: Array, scale: Array) -> Array:
        scales = jnp.maximum(self.scales, scale[None])
        return jnp.any(self.filled & _matches(x, self.outcomes.x, scales))


def _matches(x: Array, others: Array, scales: Array) -> Array:
    return jnp.all(jnp.abs(others - x[None]) <= by_precision(x, *SAME) * scales, axis=1)


def _direction(like: Array, index: Array) -> Array:
    """Opposite pairs of directions, whose signs keep them far from parallel in few dimensions."""
    pair, entries = index // 2, jnp.arange(like.size, dtype=index.dtype)
    flipped = (index + jax.lax.population_count(entries & pair)) % 2 == 1
    return jnp.copysign(probe(like, pair), jnp.where(flipped, -probe(like), probe(like)))


def _examine(
    run: Callable[..., Outcome], kkt: KKT, width: Array, shelf: _Shelf, w0: Array
) -> _Shelf:
    """Solve from `w0`. If that gives a new solution, solve again from all round it: an isolated one
    draws every start back, and a set of them does not."""

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        index, found, _, near, scale = carry
        nudged = found.x + by_precision(w0, *_NUDGE) * scale * _direction(scale, index - 1)
        outcome = run(*select(index == 0, kkt.split(w0), (nudged, found.p)))
        found, solved = select(index == 0, outcome, found), outcome.code == codes.CONVERGED
        scale = run_if(index == 0, lambda _: own_scale(kkt, found, width), scale)
        new = (found.code == codes.CONVERGED) & ~shelf.holds(found.x, scale)
        nearby = (index == 0) | jnp.all(jnp.abs(outcome.x - found.x) <= _NEAR * scale)
        distinct = solved & nearby & ~jnp.any(_matches(outcome.x, near, scale[None]))
        near = near.at[index].set(jnp.where(distinct, outcome.x, jnp.nan))
        return index + 1, found, new, near, scale

    blank = jax.tree.map(lambda leaf: leaf[0], shelf.outcomes)
    nowhere = jnp.full((_NUDGES + 1, kkt.n), jnp.nan, w0.dtype)
    _, found, new, near, scale = jax.lax.while_loop(
        lambda carry: carry[2] & (carry[0] <= _NUDGES),
        attempt,
        (count(0), blank, jnp.ones((), bool), nowhere, width),
    )
    # One neighbour may be a second isolated solution that happens to lie close by.
    isolated = jnp.sum(~jnp.isnan(near[1:, 0])) < 2
    failure = jnp.where(shelf.failure == codes.RUNNING, found.code, shelf.failure)
    return replace(select(new, shelf.with_solution(found, scale, isolated), shelf), failure=failure)


def _search(
    plan: Plan, kkt: KKT, w0: Array, radius: Array | None, key: Array, room: int, batch: int
) -> _Shelf:
    x0, p0 = kkt.split(w0)
    deflates = kkt.structure.forward_mode
    run = jax.jit(lambda x, p: plan.run(kkt, x, p))  # one trace serves for shapes and solves

    def search_batch(carry: tuple[_Shelf, Array, Array]) -> tuple[_Shelf, Array, Array]:
        shelf, index, idle = carry
        known, first = shelf.outcomes.x, index == 0
        # Solutions show the scale of the problem where the start, often zero, does not.
        extent = jnp.max(jnp.abs(jnp.where(shelf.isolated[:, None], known, 0.0)), axis=0)
        extent = jnp.maximum(extent, jnp.abs(x0))
        guess = jnp.where(max_norm(extent) > 0, extent + jnp.mean(extent), 1.0)
        middle, width = region(kkt, x0, guess if radius is None else radius)
        # Every other batch looks closely around one of the solutions that the region dwarfs.
        fine = shelf.isolated & jnp.any(_FINE * shelf.scales < width[None], axis=1)
        turn = index // 2 % jnp.maximum(jnp.sum(fine, dtype=index.dtype), 1)
        chosen = jnp.argmax(jnp.cumsum(fine, dtype=index.dtype) > turn)
        close = jnp.any(fine) & (index % 2 == 1)
        middle, width = select(close, (known[chosen], shelf.scales[chosen]), (middle, width))
        starts = draw_starts(kkt, middle, width, jax.random.fold_in(key, index), total)
        points = jax.vmap(lambda x: jnp.concatenate([x, p0]))(starts)
        points = jnp.where(first, points.at[0].set(w0), points)
        wanted = jnp.isin(jnp.arange(total), jnp.linspace(0, total - 1, _DIRECT_STARTS).astype(int))
        if deflates:
            frame = Frame.of(kkt, width, starts)

            def explored(_: Any) -> tuple[Array, Array]:
                lanes = jax.vmap(lambda x: explore(kkt, frame, known, shelf.filled, x))(starts)
                return lanes[0], lanes[1]

            points, wanted = jax.lax.cond(first, lambda raw: raw, explored, (points, wanted))

        def examine_next(carry: tuple[_Shelf, Array]) -> tuple[_Shelf, Array]:
            lane = jnp.argmax(carry[1])
            shelf = _examine(run, kkt, width, carry[0], points[lane])
            seen = jax.vmap(lambda w: shelf.holds(w[: kkt.n], _ROUGH * width))(points)
            return shelf, carry[1].at[lane].set(False) & ~seen

        def pending(carry: tuple[_Shelf, Array]) -> Array:
            return jnp.any(carry[1]) & ~finished(carry[0])

        after = jax.lax.while_loop(pending, examine_next, (shelf, wanted))[0]
        idle = jnp.where(first | (after.news > shelf.news), 0, idle + count(~close))
        return after, index + 1, idle

    def finished(shelf: _Shelf) -> Array:
        return (shelf.truncated & jnp.all(shelf.isolated)) | (shelf.failure == codes.INFEASIBLE)

    total = batch if deflates else max(batch, _DIRECT_STARTS)
    blank = replace(
        placeholder(lambda: run(x0, p0)),
        x=kkt.domain.prox(x0),
        residual=jnp.full((), jnp.inf, x0.dtype),
        code=count(codes.NONFINITE),  # which has no derivative
    )
    shelf = _Shelf(
        outcomes=jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (room, *leaf.shape)), blank),
        scales=jnp.zeros((room, kkt.n), x0.dtype),
        isolated=jnp.zeros(room, bool),
        truncated=jnp.zeros((), bool),
        news=count(0),
        failure=count(codes.RUNNING),
    )
    return jax.lax.while_loop(
        lambda carry: (carry[2] < _PATIENCE) & ~finished(carry[0]),
        search_batch,
        (shelf, count(0), count(0)),
    )[0]


@compiled
def _solve_all(
    plan: Plan, inputs: tuple[Any, ...], radius: Any, key: Array, room: int, batch: int | None
) -> Solutions:
    kkt, x0, p0 = bind(*inputs)
    if radius is not None:
        radius = kkt.primal.layout.flatten(match_parameter("radius", radius, kkt.value(x0)))
    batch = batch or min(max(_BATCH_WORK // (kkt.n + kkt.m) ** 2, _BATCH_RANGE[0]), _BATCH_RANGE[1])
    frozen: tuple[Any, Any, Any, Any] = stop_gradient(
        (plan, kkt, jnp.concatenate([x0, p0]), radius)
    )
    shelf = _search(*frozen, key, room, batch)
    solutions = jax.lax.map(
        lambda outcome: with_aux(plan.present(kkt, outcome), inputs[0], throw=False),
        shelf.outcomes,
    )
    empty = jnp.where(shelf.filled[0], codes.STALLED, shelf.failure)
    status = codes.status_from_code(jnp.where(shelf.filled, codes.CONVERGED, empty))
    return Solutions(
        **vars(replace(solutions, status=status)),
        isolated=shelf.isolated,
        _truncated=jnp.broadcast_to(shelf.truncated, room),
    )


def solve_all(
    problem: VI,
    u0: Any,
    args: Any = None,
    *,
    max_solutions: int = 16,
    key: Array | None = None,
    starts: int | None = None,
    radius: Any = None,
    solver: AbstractSolver | None = None,
    multipliers: tuple[Any, ...] | None = None,
    rtol: Any = None,
    atol: Any = None,
    max_steps: int | None = None,
    adjoint: AbstractAdjoint | None = None,
    throw: bool = False,
) -> Solutions:
    """Search for the distinct solutions of a problem. It cannot prove that there are no more.

    The result has a fixed size, so the call works under `jit` and `vmap`. Each isolated solution is
    differentiable. Arguments that are not listed here are those of `solve`.

    Args:
        u0: The first start. The others are drawn from the domain, around `u0` if it is unbounded.
        max_solutions: How many solutions the result has room for.
        key: The random key for the starts. The default is fixed.
        starts: The starts in each batch. More find more. The default is 128 for a small problem,
            and falls to 4 for a large one.
        radius: Roughly how far from `u0` solutions may lie, where the domain does not say. It is
            a number, or a pytree like `u0`. The default is the size of `u0` and of the solutions
            found so far, or 1 if those are zero.
        max_steps: The most steps from any one start; 2,000 by default.
        throw: Whether finding no solution at all raises `equinox.EquinoxRuntimeError`.
    """
    require_problem(problem)
    require_count("max_solutions", max_solutions, 1)
    require_count("starts", 2 if starts is None else starts, 2)
    require_positive("radius", radius)
    require_choice("throw", throw, (True, False))
    steps = _MAX_STEPS if max_steps is None else max_steps
    plan = make_plan(solver, rtol, atol, steps, adjoint, False, 0, False)
    if plan.unrolled:
        raise ValueError("`adjoint` must be an `ImplicitAdjoint`: a search cannot be unrolled.")
    problem = traced(problem, u0, args)
    plan = problem.trace_options(plan)
    inputs, batch = (problem, u0, None, multipliers), starts and int(starts)
    result = _solve_all(plan, inputs, radius, checked_key(key), int(max_solutions), batch)
    return codes.raise_if_failed(result, codes.status_code(result.status)[0]) if throw else result
