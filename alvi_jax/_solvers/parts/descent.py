"""Zhu and Marcotte's modified descent, as in Patriksson's "On the Convergence of Descent Methods
for Monotone Variational Inequalities". It serves `GapDescent` and `CostApproximation`.

The merit is the gap, max over y of F(w) · (w - y) + J(w) - J(y) - φ(w, y) / α. A serious step moves
towards the maximiser. A null step raises α, when that direction is not steep enough.

The theorem needs a bounded set, and its rate on a rotation is 1/k. So the method can fall back on
descending the gap of F + ρ (w - c), which is strongly monotone, and moving c by the inexact
proximal rule of Solodov and Svaiter.
"""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._common.checks import require_choice
from ..._common.numerics import divide, eps_of, finite_or, norm
from ..._jax.control import replace, run_if, select
from ..._model.blocks import L1OnBox
from ..._model.kkt import KKT, Point
from ...regularizers import L1, Prox
from ..base import CONTINUE, FAILED, AbstractSolver, AbstractState, Request, Traits, count
from ..golden_ratio import GoldenRatio
from .distances import AbstractDistance
from .inner import require_inner
from .lifted import (
    PATIENCE,
    bounded,
    first_step,
    hidden_term,
    require_scalar,
    scalar,
    secant_step,
)

_STEEP = 0.25  # the paper's γ: a serious step needs a slope of at most -γ times the gap
_ARMIJO = 0.3  # its σ
_MAX_BACKTRACKS = 30  # halvings, after which a step is below any useful length
_GROWTH = 1.2  # of the estimate of the inverse slope, in one step
_SLOW_NULL_STEPS, _SLOW_LENGTH = 6, 1 / 32  # either starts the proximal mode
_RECENTER = 0.6  # the squared relative error at which c moves
_NOISE = 16  # roundings in the part of the gap that comes from the set
FLOOR = 1e-6  # the least curvature of a Jacobian's metric, over the slope of F


class Gap(eqx.Module):
    value: Array
    target: Array  # the maximiser y


class Merit(eqx.Module):
    """Everything that defines the gap function."""

    distance: AbstractDistance
    alpha: Array
    rho: Array  # zero outside the proximal mode
    center: Array

    def field(self, point: Point) -> Array:
        return point.field + self.rho * (point.w - self.center)

    def gap(self, kkt: KKT, point: Point, inner: AbstractSolver) -> Gap:
        """The multipliers, which occur only in the proximal mode, take the step 1/ρ."""
        x, field = point.x, self.field(point)
        force, pull = kkt.split(field)
        y = self.distance.minimize(kkt, x, force, self.alpha, inner)
        step = divide(1.0, self.rho, 1.0)
        q = kkt.dual.prox(point.p - step * pull, step)
        target = jnp.concatenate([y, q])
        gradient = jnp.concatenate(
            [self.distance.gradient(x, y) / self.alpha, (q - point.p) / step]
        )
        phi = self.distance.value(x, y) / self.alpha + jnp.sum((q - point.p) ** 2) / (2 * step)
        return Gap(value=_gap_value(kkt, point.w, target, field, gradient, phi), target=target)

    def slope(self, kkt: KKT, point: Point, gap: Gap) -> Array:
        """The derivative of the gap towards y, or with J a bound on it. Costs one product."""
        d, y = gap.target - point.w, kkt.split(gap.target)[0]
        bend = jax.jvp(lambda w: self.field(kkt.at(w)), (point.w,), (d,))[1]
        terms = (self.distance.value(point.x, y) + self.distance.drift(point.x, y)) / self.alpha
        terms -= self.rho * jnp.sum(kkt.split(d)[1] ** 2) / 2
        return -gap.value - jnp.sum(d * bend) - terms


def _regularizer(kkt: KKT) -> Any:
    term, hidden = kkt.primal.term, hidden_term(kkt)
    if hidden is not None:
        return hidden.term
    return term.regularizer if isinstance(term, L1OnBox) else term


def _nonsmooth_value(kkt: KKT, w: Array) -> Array:
    """J(x), or its conjugate at the hidden multiplier: linear for `L1`, and zero for `GroupL2`."""
    zero = jnp.zeros((), w.dtype)
    if not kkt.structure.has_regularizer:
        return zero
    regularizer, u = _regularizer(kkt), kkt.value(kkt.split(w)[0])
    if hidden_term(kkt) is None:
        return scalar(regularizer.value(u), w)
    if not isinstance(regularizer, L1):
        return zero
    return jnp.sum(w[-kkt.n :] * kkt.primal.layout.flatten(regularizer._parameters(u)[1]))


def _gap_value(kkt: KKT, w: Array, y: Array, field: Array, gradient: Array, phi: Array) -> Array:
    """The gap, as a part from φ and a part from the set and J. Both are non-negative.

    Near a solution the second is a difference of large terms. Taking off its rounding error keeps
    a gap of order |y - w|² meaningful until y - w itself is rounding.
    """
    here, there = _nonsmooth_value(kkt, w), _nonsmooth_value(kkt, y)
    normal = jnp.where(w == y, 0.0, field + gradient)  # a held entry adds no rounding
    noise = norm(normal) * norm(w) + jnp.abs(finite_or(here)) + jnp.abs(there)
    from_set = jnp.sum(normal * (w - y)) + here - there - _NOISE * eps_of(w) * noise
    return jnp.sum(gradient * (y - w)) - phi + jnp.maximum(from_set, 0.0)


class State(AbstractState):
    merit: Merit
    gap: Gap
    stale: Array  # whether the merit has changed since `gap` was found
    length: Array  # of the last serious step, as a share of the way to y
    reach: Array  # the inverse of the local slope of F
    null_steps: Array
    rebuild_below: Array  # the residual at which a Jacobian's metric is rebuilt
    stalled: Array

    @property
    def signal(self) -> Array:
        return jnp.where(self.stalled, FAILED, CONTINUE)


class AbstractDescent(AbstractSolver):
    """The steps that the two solvers share. They differ in their φ."""

    alpha: Any = eqx.field(default=None, kw_only=True)
    proximal: bool = eqx.field(default=True, static=True, kw_only=True)
    inner: AbstractSolver = eqx.field(default_factory=GoldenRatio, kw_only=True)

    def __check_init__(self) -> None:
        require_scalar("alpha", self.alpha)
        require_choice("proximal", self.proximal, (True, False))
        require_inner(self.inner)

    @abc.abstractmethod
    def _distance(self, kkt: KKT, point: Point, floor: Array) -> AbstractDistance:
        """φ. One that comes from the Jacobian at `point` curves by at least `floor`."""

    @property
    def _uses_jacobian(self) -> bool:
        return False

    def _require_derivatives(self, kkt: KKT) -> None:
        if not kkt.structure.forward_mode:
            raise ValueError(
                f"`{type(self).__name__}` needs forward-mode derivatives of the operator, which "
                f"callbacks and `jax.custom_vjp` do not have. Use `Extragradient()`."
            )

    def _prepare(self, kkt: KKT, request: Request) -> AbstractSolver:
        self._require_derivatives(kkt)
        name = type(self).__name__
        if kkt.m and not self.proximal:
            raise ValueError(
                f"`proximal=False` needs a bounded set, and this problem's multipliers are "
                f"unbounded. Use `{name}()` or `IALEM()`."
            )
        regularizer = _regularizer(kkt)
        if isinstance(regularizer, Prox) and (regularizer.value_fn is None or hidden_term(kkt)):
            raise ValueError(
                f"`{name}` needs values of the regularizer, so it takes a `Prox` only with "
                f"`value=` and without a domain. Use `Extragradient()`."
            )
        return self

    def _init(self, kkt: KKT, start: Point) -> State:
        reach = first_step(kkt, start)
        rho = 1 / reach if kkt.m else jnp.zeros_like(reach)
        distance = self._distance(kkt, start, rho + FLOOR / reach)
        if self.alpha is not None:
            alpha = scalar(self.alpha, reach)
        elif self._uses_jacobian:
            alpha = jnp.ones_like(reach)
        else:
            towards = kkt.primal.prox(start.x - reach * start.force, reach) - start.x
            alpha = bounded(reach * distance.curvature(start.x, towards, 1.0))
        return State(
            point=start,
            evals=count(1 + kkt.n * self._uses_jacobian),
            merit=Merit(distance=distance, alpha=alpha, rho=rho, center=start.w),
            gap=Gap(value=jnp.zeros_like(reach), target=start.w),
            stale=jnp.ones((), bool),
            length=jnp.ones_like(reach),
            reach=reach,
            null_steps=count(0),
            rebuild_below=kkt.residual(start) / 2,
            stalled=jnp.zeros((), bool),
        )

    def _step(self, kkt: KKT, state: State) -> State:
        old, merit = state.point, state.merit
        gap = run_if(state.stale, lambda _: merit.gap(kkt, old, self.inner), state.gap)
        slope = merit.slope(kkt, old, gap)
        null = slope > -_STEEP * gap.value
        # Where G has no finite derivative, the line search alone decides.
        slope = finite_or(slope, -_STEEP * gap.value)

        def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            length, tries = carry[0] / 2, carry[4] + 1
            point = kkt.at(gap.target - (1 - length) * (gap.target - old.w))
            new = merit.gap(kkt, point, self.inner)
            fell = (new.value <= gap.value + _ARMIJO * length * slope) | jnp.isinf(gap.value)
            return length, point, new, point.finite & fell, tries

        length, point, new, serious, tries = jax.lax.while_loop(
            lambda carry: ~null & ~carry[3] & (carry[4] < _MAX_BACKTRACKS),
            attempt,
            (jnp.minimum(2.0, 4 * state.length), old, gap, jnp.zeros((), bool), count(0)),
        )
        point, gap = select(serious, (point, new), (old, gap))
        alpha = bounded(jnp.where(null, 2 * merit.alpha, merit.alpha))
        moved = replace(
            state,
            point=point,
            evals=state.evals + 1 + tries,
            merit=replace(merit, alpha=alpha),
            gap=gap,
            stale=null,
            length=jnp.where(serious, length, 1.0),
            reach=bounded(jnp.minimum(_GROWTH * state.reach, secant_step(old, point, state.reach))),
            null_steps=state.null_steps + count(null),
            stalled=~serious & (alpha == merit.alpha),
        )
        if self.proximal:
            moved = _regularize(kkt, moved, gap.target - old.w, self._uses_jacobian)
        return self._rebuild(kkt, moved) if self._uses_jacobian else moved

    def _rebuild(self, kkt: KKT, state: State) -> State:
        """Renew the metric only when the residual has halved. Either that goes on for ever, or φ
        is fixed in the end, as the theorem needs."""
        residual = kkt.residual(state.point)

        def renew(state: State) -> State:
            distance = self._distance(kkt, state.point, state.merit.rho + FLOOR / state.reach)
            return replace(
                state,
                evals=state.evals + kkt.n,
                merit=replace(state.merit, distance=distance),
                stale=jnp.ones((), bool),
                rebuild_below=residual / 2,
            )

        return run_if(residual < state.rebuild_below, renew, state)

    def _traits(self, kkt: KKT) -> Traits:
        return replace(super()._traits(kkt), patience=PATIENCE)


def _regularize(kkt: KKT, state: State, direction: Array, uses_jacobian: bool) -> State:
    """Start the proximal mode if progress is slow, and move its centre when that is safe."""
    merit, point = state.merit, state.point
    active, step = merit.rho > 0, divide(1.0, merit.rho, 1.0)
    # An extragradient step from c, with F taken here, nears every solution if this gap is small.
    ahead = kkt.prox(merit.center - step * point.field, step)
    gradient = (ahead - point.w) / step
    phi = jnp.sum(gradient * (ahead - point.w)) / 2
    error = _gap_value(kkt, point.w, ahead, merit.field(point), gradient, phi)
    solved = active & (2 * step * error <= _RECENTER * jnp.sum((point.w - merit.center) ** 2))
    slow = state.stalled | (state.null_steps >= _SLOW_NULL_STEPS) | (state.length <= _SLOW_LENGTH)
    reach = jnp.where(active & slow & ~solved, jnp.minimum(state.reach, step / 2), state.reach)
    alpha = jnp.ones_like(reach)
    if not uses_jacobian:
        last = jnp.where(active, merit.alpha / step, 1.0)
        alpha = reach * merit.distance.curvature(point.x, kkt.split(direction)[0], last)
    center = jnp.where(solved, ahead, point.w)
    renewed = replace(
        state,
        merit=replace(merit, alpha=bounded(alpha), rho=1 / bounded(reach), center=center),
        stale=jnp.ones((), bool),
        length=jnp.ones_like(reach),
        reach=reach,
        null_steps=count(0),
        rebuild_below=jnp.where(solved, state.rebuild_below, jnp.inf),
        stalled=jnp.zeros((), bool),
    )
    return select(solved | slow, renewed, state)
