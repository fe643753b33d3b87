"""The KKT error of the ALAVI paper's experiments."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._common.numerics import by_precision, divide, eps_of, max_norm, norm
from .._jax.compiling import compiled
from .._model.kkt import KKT
from .._model.problem import VI, require_problem
from .._model.tracing import traced
from ._shared import bind_point, is_separable, joint_prox, violation


def kkt_error(problem: VI, value: Any, multipliers: Any, args: Any = None) -> Array:
    """dist(0, G(u) + ∂J(u) + ∇Θ(u)ᵀp + N_U(u)) + dist(Θ(u), -C), in Euclidean norms.

    This is the error that Zhao, Zhu and Zhang plot in their section 7. It leaves out
    complementarity, and it jumps as u leaves a bound, so use it to compare with the paper and
    `Solution.residual` to judge a point. It is exact for boxes and `L1`. For other sets and
    regularizers it is a difference quotient of the prox, good to about six digits in float64.

    Args:
        problem: The `VI`.
        value: The point u, which must lie in the domain.
        multipliers: One entry for each constraint, like `Solution.multipliers`.
        args: As in `solve`.
    """
    require_problem(problem)
    return _kkt_error(traced(problem, value, args), value, multipliers)


@compiled
def _kkt_error(problem: VI, value: Any, multipliers: Any) -> Array:
    kkt, x, p = bind_point(problem, value, multipliers)
    point = kkt.evaluate(x, p)
    return _stationarity(kkt, x, point.force) + norm(violation(kkt, point.theta))


def _stationarity(kkt: KKT, x: Array, force: Array) -> Array:
    """The distance is the limit of |x - prox(x - t force)| / t as t falls to zero."""
    if is_separable(kkt):  # these residuals suffer no cancellation, however small t is
        step = eps_of(x) ** 2
        return norm(kkt.primal.residual(x, force, step) / step)
    size = jnp.where(max_norm(x) > 0, max_norm(x), 1.0)
    pull = max_norm(force) + max_norm(x - joint_prox(kkt, x, 1.0))
    step = jnp.minimum(divide(size, pull, 1.0), 1.0) * by_precision(x, 1e-6, 1e-2)
    return norm((x - joint_prox(kkt, x - step * force, step)) / step)
