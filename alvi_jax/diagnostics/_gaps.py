"""Gap functions: the regularised gap, the dual gap, and ψ of the ALAVI paper."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.checks import require_count
from .._common.numerics import norm, sizes
from .._common.trees import stop_gradient
from .._entry.solve import solve
from .._jax.compiling import compiled
from .._model.constraints import Inequality
from .._model.kkt import KKT, refuse_private
from .._model.problem import VI, require_problem
from .._model.tracing import traced
from .._run.solution import Status
from .._solvers.alavi import ALAVI
from .._solvers.parts.lifted import require_scalar, scalar
from ._shared import bind_point, joint_prox, regularizer_value, violation


def regularized_gap(problem: VI, value: Any, args: Any = None, *, alpha: Any = 1.0) -> Array:
    """The maximum over feasible y of <G(u), u - y> + J(u) - J(y) - |u - y|² / (2α).

    At a feasible u it is non-negative, and zero just at solutions. Its gradient in u is exact. With
    functional constraints the maximum takes a solve, and the result is NaN if that fails.

    Args:
        problem: The `VI`.
        value: The point u.
        args: As in `solve`.
        alpha: The weight α.
    """
    require_problem(problem)
    require_scalar("alpha", alpha)
    return _regularized_gap(traced(problem, value, args), value, alpha)


class _Pull(eqx.Module):
    """The operator whose solution is the prox at `target`."""

    target: Any
    alpha: Array

    def __call__(self, y: Any, args: Any) -> Any:
        return jax.tree.map(lambda y, target: (y - target) / self.alpha, y, self.target)


@compiled
def _regularized_gap(problem: VI, value: Any, alpha: Any) -> Array:
    kkt, x, _ = bind_point(problem, value, None)
    refuse_private(kkt, "`regularized_gap`")
    g, alpha = kkt.operator(x), scalar(alpha, x)
    # By Danskin's theorem, the maximiser's own derivative in u does not count.
    fixed, z, start, step = stop_gradient((kkt, x - alpha * g, x, alpha))
    if problem.constraints:
        inner = VI(
            _Pull(kkt.value(z), step), problem.domain, problem.regularizer, problem.constraints
        )
        found = solve(inner, kkt.value(start), throw=False)
        y = jnp.where(found.converged, kkt.primal.layout.flatten(found.value), jnp.nan)
    else:
        y = joint_prox(fixed, z, step)
    change = regularizer_value(problem, kkt, x) - regularizer_value(problem, kkt, y)
    return jnp.sum((g - (x - y) / (2 * alpha)) * (x - y)) + change


def dual_gap(
    problem: VI, value: Any, args: Any = None, *, starts: int = 4, key: Array | None = None
) -> Array:
    """The maximum over feasible y of <G(y), u - y> + J(u) - J(y), also called the Minty gap.

    If G is monotone, it is zero at a feasible u just if that is a solution. It is found exactly if
    G is also affine, and may then be infinite on an unbounded set. Otherwise the result is the best
    of several local maxima, and so a lower bound. It is NaN if no search converges.

    Args:
        problem: The `VI`, whose operator must be differentiable in reverse mode.
        value: The point u.
        args: As in `solve`.
        starts: How many searches to run: one from u, and the rest from random points around it.
        key: A JAX random key. The default is fixed.
    """
    require_problem(problem)
    require_count("starts", starts, 1)
    key = jax.random.key(0) if key is None else key
    return _dual_gap(traced(problem, value, args), value, int(starts), key)


def primal_dual_gap(
    problem: VI,
    value: Any,
    multipliers: Any,
    args: Any = None,
    *,
    radius: Any,
    starts: int = 4,
    key: Array | None = None,
) -> Array:
    """ψ(u, p), the gap that falls as 1/k at ALAVI's ergodic averages when G is monotone.

    It is the maximum of <G(ζ), u - ζ> + J(u) - J(ζ) + <λ, Θ(u)> - <p, Θ(ζ)> over ζ in U and λ in
    C*, each of norm at most `radius`. The part in λ has a closed form. The part in ζ is concave if
    G is affine and monotone, and is then found exactly. Otherwise the result is the best of several
    local maxima, and so a lower bound. It is NaN if no search converges.

    Args:
        problem: The `VI`, whose operator must be differentiable in reverse mode.
        value: The point u, such as `Solution.average.value`.
        multipliers: The multipliers p.
        args: As in `solve`.
        radius: The radius of two balls about the origin, which should hold a solution.
        starts: How many searches to run: one from u, and the rest from random points.
        key: A JAX random key. The default is fixed.
    """
    require_problem(problem)
    require_scalar("radius", radius)
    require_count("starts", starts, 1)
    key = jax.random.key(0) if key is None else key
    return _primal_dual_gap(
        traced(problem, value, args), value, multipliers, radius, int(starts), key
    )


class _Loss(eqx.Module):
    """Minus the smooth terms of Ψ in ζ. Called as an operator, it gives their gradient."""

    kkt: KKT
    x: Array
    p: Array

    def at(self, zeta: Array) -> Array:
        rows = jnp.sum(self.p * self.kkt.theta(zeta))
        return jnp.sum(self.kkt.operator(zeta) * (zeta - self.x)) + rows

    def __call__(self, zeta: Any, args: Any) -> Any:
        return self.kkt.value(jax.grad(self.at)(self.kkt.primal.layout.flatten(zeta)))


def _outside_ball(zeta: Any, radius: Array) -> Array:
    square = sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(zeta))
    return (square - radius**2) / (2 * radius)


def _highest(inner: VI, loss: _Loss, starts: Array, args: Any, solver: ALAVI | None) -> Array:
    """The best value of J(u) - J(ζ) - `loss` that the searches find."""
    kkt = loss.kkt

    def least(start: Array) -> Array:
        found = solve(inner, kkt.value(start), args, solver=solver, throw=False)
        zeta = kkt.primal.layout.flatten(found.value)
        total = loss.at(zeta) + regularizer_value(inner, kkt, zeta)
        unbounded = (found.status == Status.diverged) & kkt.structure.affine_operator
        return jnp.where(found.converged, total, jnp.where(unbounded, -jnp.inf, total * jnp.nan))

    lowest = jnp.nanmin(jax.lax.map(least, starts.at[0].set(loss.x)))
    return regularizer_value(inner, kkt, loss.x) - lowest


@compiled
def _dual_gap(problem: VI, value: Any, starts: int, key: Array) -> Array:
    kkt, x, p = bind_point(problem, value, None)
    refuse_private(kkt, "`dual_gap`")
    loss = _Loss(kkt, x, p)
    inner = VI(loss, problem.domain, problem.regularizer, problem.constraints)
    scattered = x[None] + sizes(x)[None] * jax.random.normal(key, (starts, kkt.n), x.dtype)
    # Newton's method would be drawn to minima too, unless the search is concave.
    solver = None if kkt.structure.affine_operator else ALAVI()
    return _highest(inner, loss, scattered, None, solver)


@compiled
def _primal_dual_gap(
    problem: VI, value: Any, multipliers: Any, radius: Any, starts: int, key: Array
) -> Array:
    kkt, x, p = bind_point(problem, value, multipliers)
    refuse_private(kkt, "`primal_dual_gap`")
    loss, radius = _Loss(kkt, x, p), scalar(radius, x)
    inner = VI(loss, problem.domain, problem.regularizer, [Inequality(_outside_ball)])
    scattered = jax.random.normal(key, (starts, kkt.n), x.dtype) * radius / kkt.n**0.5
    infeasibility = radius * norm(violation(kkt, kkt.theta(x)))
    return _highest(inner, loss, scattered, radius, ALAVI()) + infeasibility
