"""Adaptive steps for ALAVI.

α follows the local slope of G, as in Malitsky's golden ratio algorithm. A primal weight ω, set as
in PDLP from how far u and p travel between restarts, shares the room that the constraints leave
between α and γ. A restart goes to the average of its period when that beats the last point.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._common.numerics import divide, eps_of, finite_or, max_norm, norm, norms, sizes, sums
from ..._jax.control import branch, choose, replace, select
from ..._linalg.estimates import row_norms, spectral_norm
from ..._linalg.forces import without_masks
from ..._model.kkt import KKT, Point
from ..base import count

_PHI = 1.5
ETA = 1 / _PHI
_GROWTH = 1 / _PHI + 1 / _PHI**2
_COUPLING = 0.5  # the bound on α γ τ²
MAX_FAILURES = 64  # non-finite trials in a row


class Steps(eqx.Module):
    alpha: Array
    longest: Array  # a bound on α
    slope: Array  # a fading maximum of the slopes of G that were met
    ratio: Array  # φ α_k / α_{k-1}
    omega: Array
    tau: Array  # the norm of the row-scaled ∇Θ
    rows: Array  # the factor that gives each row of ∇Θ unit norm
    failures: Array
    restart: Array  # whether the next step goes to the mean
    mean: Point  # over the period since the last restart
    total: Array  # steps
    began_at: Array
    anchor: Point  # where the period began
    last_merit: Array

    @classmethod
    def create(cls, start: Point, alpha: Array, slope: Array, tau: Array, rows: Array) -> "Steps":
        return cls(
            alpha=alpha,
            longest=jnp.full_like(alpha, float(jnp.finfo(alpha.dtype).max) ** 0.5),
            slope=slope,
            ratio=jnp.ones_like(alpha),
            omega=divide(_COUPLING**0.5, alpha * tau, 1.0),
            tau=tau,
            rows=rows,
            failures=count(0),
            restart=jnp.zeros((), bool),
            mean=_without_g(start),
            total=count(0),
            began_at=count(0),
            anchor=_without_g(start),
            last_merit=jnp.full_like(alpha, jnp.inf),
        )

    @property
    def dual_steps(self) -> Array:
        # On a linear problem the method is stable while α L + 1.5 α γ τ² < 1.2.
        room = jnp.clip((1.1 - self.alpha * self.slope) / 1.5, 0.15, _COUPLING)
        bound = divide(room, self.alpha * self.tau**2, jnp.inf)
        return jnp.minimum(bound, 4 * self.omega**2 * self.alpha) * self.rows**2


def _without_g(point: Point) -> Point:
    return replace(point, g=None)


def _scale_rows(kkt: KKT, x: Array) -> tuple[Array, Array]:
    if kkt.m == 0:
        return kkt.dual.layout.zeros(), jnp.zeros((), x.dtype)
    lengths = finite_or(row_norms(kkt, x))
    if not kkt.structure.affine_constraints:
        # A curved row can be flat here, as |u|² <= 1 is at 0, and steep where it binds.
        secants = finite_or(jnp.abs(kkt.theta(x)) / (10 * norm(sizes(x)) + 1))
        limit = float(jnp.finfo(x.dtype).max) ** 0.25  # for a row that never binds
        lengths = jnp.minimum(jnp.maximum(lengths, secants), limit)
    rows = divide(1.0, kkt.dual.pool(lengths), 1.0)
    tau = spectral_norm(lambda v: rows * jax.jvp(kkt.theta, (x,), (v,))[1], x)
    return rows, jnp.maximum(finite_or(tau), 1.0)


def initial_steps(kkt: KKT, start: Point) -> Steps:
    """Costs one evaluation of G, a short way downhill, for a first slope."""
    x, size = start.x, sizes(max_norm(start.x))
    rows, tau = _scale_rows(kkt, x)
    force = without_masks(start.force, kkt.domain.distance_to_bound(x, start.force))
    push = force + kkt.linearize(x)[1](rows**2 * kkt.dual.prox(start.theta))
    nearby = kkt.domain.prox(x - 1e-2 * size * divide(push, max_norm(push)))
    change = jnp.where(force == start.force, kkt.bounded_operator(nearby) - start.g, 0.0)
    slope = finite_or(divide(*norms(change, nearby - x)))
    # With no slope to go by, the first step moves about as far as the point is large.
    flat = divide(jnp.maximum(size, 1.0), max_norm(force), 1.0)
    alpha = jnp.where(slope * flat > 1e-3, divide(0.5, slope), flat)
    return Steps.create(start, alpha, slope, tau, rows)


def adapt(steps: Steps, x: Array, move: Array, change: Array, theta_change: Array | None) -> Steps:
    """The steps after a move that changed the operator by `change`."""
    (moved, size, difference), tau = sums(move**2, x**2, change**2), steps.tau
    # A move of rounding size says nothing about the slope, but must not stop α from growing.
    informative, distance = moved > eps_of(x) ** 2 * size, jnp.sqrt(moved)
    if theta_change is not None:
        secant = divide(norm(steps.rows * theta_change), distance)
        tau = jnp.where(informative, jnp.maximum(tau, secant), tau)
    inverse_slope = jnp.where(informative, distance / jnp.sqrt(difference), jnp.inf)
    alpha = jnp.minimum(
        _GROWTH * steps.alpha,
        (_PHI * steps.ratio / 4) * inverse_slope * (inverse_slope / steps.alpha),
    )
    alpha = jnp.minimum(alpha, divide(_COUPLING**0.5, steps.omega * tau, jnp.inf))
    alpha = jnp.clip(alpha, float(jnp.finfo(x.dtype).tiny) ** 0.5, steps.longest)
    slope = jnp.maximum(0.9 * steps.slope, jnp.maximum(1 / inverse_slope, 0.6 / steps.longest))
    ratio = _PHI * alpha / steps.alpha
    return replace(steps, alpha=alpha, slope=slope, ratio=ratio, tau=tau, failures=count(0))


def accumulate(steps: Steps, point: Point) -> Steps:
    period = (steps.total + 1 - steps.began_at).astype(point.x.dtype)

    def averaged(old: Array, new: Array) -> Array:
        # The first is exact, so that the mean stays in the domain.
        return jnp.where(period == 1, new, old + (1 / period) * (new - old))

    mean = jax.tree.map(averaged, steps.mean, _without_g(point))
    return replace(steps, mean=mean, total=steps.total + 1, restart=jnp.zeros((), bool))


def back_off(steps: Steps) -> Steps:
    """The steps after a trial that was not finite."""
    return replace(
        steps, alpha=steps.alpha / 4, failures=steps.failures + 1, restart=jnp.zeros((), bool)
    )


def _merit(kkt: KKT, steps: Steps, point: Point) -> Array:
    """The length of a step from the point, in the method's own norm."""
    gamma = steps.dual_steps
    primal = kkt.primal.residual(point.x, point.force, steps.alpha)
    dual = kkt.dual.residual(point.p, -point.theta, gamma)
    return jnp.sum(primal**2) / steps.alpha + jnp.sum(dual**2 / gamma)


def _rebalanced(steps: Steps, end: Point) -> Array:
    """The geometric mean of ω and the ratio of the distances that p and u have covered."""
    primal = norm(end.x - steps.anchor.x)
    dual = norm((end.p - steps.anchor.p) / steps.rows)
    target = divide(dual, primal, jnp.where(dual > 0, jnp.inf, steps.omega))
    omega = steps.omega * jnp.clip(jnp.sqrt(target / steps.omega), 0.1, 10.0)
    # Below this, ω no longer limits α and would only starve the multipliers.
    return jnp.maximum(omega, 0.03 / (steps.alpha * steps.tau))


def review(kkt: KKT, steps: Steps, point: Point) -> Steps:
    """Restart if the period has paid off, has stopped paying, or has run long.

    The mean is judged by the mean of F, which is exact for an affine problem and costs nothing.
    """
    point, period = _without_g(point), steps.total - steps.began_at
    points = jax.tree.map(lambda *parts: jnp.stack(parts), point, steps.mean, steps.anchor)
    here, mean, anchor = jax.vmap(lambda at: _merit(kkt, steps, at))(points)
    merit = jnp.minimum(here, mean)
    long = period.astype(merit.dtype) >= 0.36 * steps.total.astype(merit.dtype)
    due = (merit <= 0.04 * anchor) | ((merit <= 0.64 * anchor) & (merit > steps.last_merit)) | long

    def restarted() -> Steps:
        end, affine = choose(mean < here, steps.mean, point), kkt.structure.affine_constraints
        rows, tau = (steps.rows, steps.tau) if affine else _scale_rows(kkt, point.x)
        return replace(
            steps,
            omega=_rebalanced(steps, end) if kkt.m else steps.omega,
            tau=tau,
            rows=rows,
            restart=mean < here,
            began_at=steps.total,
            anchor=end,
            last_merit=jnp.full_like(merit, jnp.inf),
        )

    return branch(due & (period >= 8), restarted, lambda: replace(steps, last_merit=merit))


def steady(kkt: KKT, steps: Steps, point: Point) -> Steps:
    """`review` for a run that is differentiated.

    Secants see only the directions in which the point moves, and none once it has converged. Its
    derivative moves in all of them, so α is held to the norm of the Jacobian.
    """
    jacobian = jax.linearize(lambda x: kkt.evaluate(x, point.p).force, point.x)[1]
    longest = divide(0.6, finite_or(spectral_norm(jacobian, point.x, 10)), steps.longest)
    moving = norm(point.w - steps.anchor.w) > eps_of(point.x) ** 0.75 * norm(point.w)
    steps = select(moving, review(kkt, steps, point), steps)
    alpha = jnp.minimum(steps.alpha, longest)
    omega = jnp.clip(steps.omega, *(divide(c, alpha * steps.tau, 1.0) for c in (0.1, 3.0)))
    return replace(steps, alpha=alpha, omega=omega, longest=longest, restart=jnp.zeros((), bool))
