"""The residual of an answer, whoever gave it.

Any multipliers give an honest KKT residual, since a poor choice can only overstate it. So a value
that comes without them gets the best that can be found.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from jax.flatten_util import ravel_pytree

from .._common.numerics import eps_of, max_norm, worst
from .._entry.solve import solve
from .._jax.control import full_precision
from .._model.binding import bind
from .._model.kkt import KKT, Point
from .._model.problem import VI
from .._model.tracing import layout_of, traced
from .._solvers.extragradient import Extragradient
from .._solvers.parts.lifted import hidden_term, joint_prox, user_rows
from .._stopping.tolerance import default_rtol
from ..diagnostics._shared import bind_solution, is_separable
from ._family import Family

_FITTING_STEPS = 2000
_NEAR_MISS = 1000  # times the tolerance
_LARGEST_PROGRAM = 10**6  # entries in the matrix of a linear program


def _bound(problem: VI, u0: Any, args: Any, value: Any, multipliers: Any) -> tuple[KKT, Point]:
    problem = traced(problem, u0, args)
    kkt = bind(problem, u0)[0]
    return kkt, kkt.evaluate(*bind_solution(kkt, problem, (value, multipliers)))


def _signed_map(kkt: KKT, point: Point) -> Array:
    """The natural map without a regularizer's hidden multiplier, which no solver returns."""
    primal = point.x - joint_prox(kkt, point.x - point.force, 1.0, point.p)[0]
    return jnp.append(primal, (point.p - kkt.dual.prox(point.p + point.theta))[user_rows(kkt)])


def residual(*answer: Any) -> Array:
    """That of `(problem, u0, args, value, multipliers)`, where the value may lie anywhere."""
    kkt, point = _bound(*answer)
    x, exact = point.x, hidden_term(kkt) is None
    errors = kkt.natural_map(point) if exact else jnp.abs(_signed_map(kkt, point))
    # Far enough out, a coupled projection rounds the whole step away.
    blocks = (is_separable(kkt), x), (exact and kkt.dual.separable, point.p)
    floors = [eps_of(x) * jnp.abs(part) for separable, part in blocks if not separable]
    found = worst(errors, jnp.abs(x - kkt.domain.prox(x)), *floors)
    return jnp.where(point.finite & ~kkt.primal.is_empty(), found, jnp.inf)


def _projected_multipliers(problem: VI, u0: Any, args: Any, value: Any) -> tuple[Any, ...]:
    """Those of the projection of u - G(u) on the feasible set, which are exact at a solution."""
    if not problem.constraints:
        return ()
    problem = traced(problem, u0, args)
    layout = problem.layout
    x, g = layout.flatten(value), layout.flatten(problem._force(value, None))

    def pull(y: Any, _: Any) -> Any:
        return layout.unflatten(layout.flatten(y) - x + g)

    step = VI(pull, problem.domain, problem.regularizer, problem.constraints)
    return solve(step, value, max_steps=_FITTING_STEPS, throw=False).multipliers


@eqx.filter_jit
def _linearized(instance: Any, value: Any, multipliers: Any) -> tuple[Array, Array]:
    (problem, u0, args), (flat, unravel) = instance, ravel_pytree(multipliers)

    def natural_map(p: Array) -> Array:
        return _signed_map(*_bound(problem, u0, args, value, unravel(p)))

    with full_precision():
        return natural_map(flat), jax.jacfwd(natural_map)(flat)


def _minimax_step(errors: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The step d with the least max-norm of `errors + slopes @ d`, or else zero."""
    scale, ones, m = np.abs(errors).max(), np.ones((len(errors), 1)), slopes.shape[1]
    if not (np.isfinite(slopes).all() and 0 < scale < np.inf):
        return np.zeros(m)
    rows, limits = np.block([[slopes, -ones], [-slopes, -ones]]), np.append(-errors, errors) / scale
    found = scipy.optimize.linprog(np.arange(m + 1) == m, rows, limits, bounds=(None, None))
    return scale * found.x[:m] if found.success else np.zeros(m)


def best_multipliers(family: Family, values: Any, atol: float | None) -> tuple[Any, np.ndarray]:
    """Multipliers for a batch of values, and their residuals.

    The projection's can overstate a residual several times, so those of a near miss are tuned.
    """
    first = family.apply(_projected_multipliers, values)
    residuals, tuned = family.apply(residual, values, first), jax.tree.map(np.copy, first)
    m = sum(leaf[0].size for leaf in jax.tree.leaves(first))
    if atol is None or not 0 < m * (m + family.layout.size) <= _LARGEST_PROGRAM:
        return first, residuals
    for index in np.flatnonzero((residuals > atol) & (residuals < _NEAR_MISS * atol)):
        value, own = jax.tree.map(lambda leaf, i=index: leaf[i, ...], (values, tuned))
        linear = _linearized(family.instance(int(index)), value, own)
        step = _minimax_step(*(np.asarray(part, float) for part in linear))
        for view in jax.tree.leaves(own):
            view += step[: view.size].reshape(view.shape)
            step = step[view.size :]
    lowered = family.apply(residual, values, tuned)
    return chosen(lowered < residuals, (tuned, lowered), (first, residuals))


def chosen(mask: np.ndarray, these: Any, others: Any) -> Any:
    """Instances from `these` where `mask` holds."""
    return jax.tree.map(lambda a, b: np.where(mask, a.T, b.T).T, these, others)


def passes_default_test(problem: VI, _: Any, args: Any, value: Any, multipliers: Any) -> Array:
    """The default stopping test, which a solve of no steps makes once it has projected `value`."""
    options = {"multipliers": multipliers, "max_steps": 0, "throw": False}
    found = solve(problem, value, args, solver=Extragradient(1.0), **options)
    layout = layout_of(problem, value, args)
    x = layout.flatten(value)
    moved = max_norm(layout.flatten(found.value) - x)
    return found.converged & (moved <= default_rtol(x) * max_norm(x))
