"""The proximal subproblem 0 ∈ F(y) + γ (y - w) + ∂h(y), solved to a relative error.

Here h holds J and the lifted set. A candidate y comes with the vector e that it leaves over, and
passes if |e| <= σ γ |y - w|. The inner solver works either on the whole lifted vector, or on x
alone with the multipliers in closed form, which is the augmented Lagrangian.
"""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._common.checks import require_count
from ..._common.numerics import by_precision, divide, finite_or, norm
from ..._jax.control import replace, select
from ..._model.kkt import KKT, Point
from ..base import FAILED, AbstractSolver, AbstractState, Request, Traits, count
from .inner import inner_point, prox_move, require_inner, run_round, subproblem
from .lifted import RETREAT, bounded, pinned, secant_step

_LOOSE = 0.5  # the σ by which an exact solve that ran into rounding is judged
_NEARLY_EXACT = 1e-3  # a relative error that an exact solve may keep once it stops improving
_FIRST_STEP = 0.25  # over γ, for the prox step that finds e; a slope that is met shortens it
_MARGIN = 0.7  # the share of the allowed error that the inner solver first aims for
_CHEAP, _HARD = 12, 40  # inner steps for each factor e of accuracy, which halve and double γ
_SLOW = 0.3  # outer steps that contract by more than this are worth a lower γ
# Outer steps that change the residual by under 1% are worth subproblems 8 times as hard.
_LEVEL, _LEVEL_EFFORT = 0.01, 8


class Regularized(eqx.Module):
    """The subproblem's operator, as a function of the inner solver's unknown y."""

    kkt: KKT
    center: Array
    gamma: Array
    eliminate: bool = eqx.field(static=True)  # whether y is x alone

    def lift(self, y: Array) -> Array:
        if not (self.eliminate and self.kkt.m):
            return y
        p, step = self.kkt.split(self.center)[1], 1 / self.gamma
        return jnp.concatenate([y, self.kkt.dual.prox(p + step * self.kkt.theta(y), step)])

    def point(self, y: Array, g: Array | None = None) -> Point:
        """Costs one evaluation of G, unless `g` gives it."""
        x, p = self.kkt.split(self.lift(y))
        g = self.kkt.operator(x) if g is None else g
        theta, pullback = self.kkt.linearize(x)
        return Point(x=x, p=p, g=g, theta=theta, force=g + pullback(p) if self.kkt.m else g)

    def unknown(self, w: Array) -> Array:
        return w[: self.kkt.n] if self.eliminate else w

    def value(self, point: Point) -> Array:
        return self.unknown(point.field + self.gamma * (point.w - self.center))

    def __call__(self, y: Array) -> Array:
        return self.value(self.point(y))

    def as_problem(self) -> KKT:
        return subproblem(self.kkt, self, lifted=not self.eliminate)


class Resolvent(eqx.Module):
    """A candidate solution of the subproblem."""

    point: Point
    error: Array  # e, as a lifted vector; zero if it is only rounding
    ratio: Array  # |e| / (γ |y - w|)
    solved: Array  # whether the candidate may be used
    steps: Array  # of the inner solver
    evals: Array


class _Search(eqx.Module):
    state: Any  # of the inner solver
    found: Resolvent
    step: Array
    margin: Array
    over: Array


class AbstractProximalState(AbstractState):
    @property
    def polish_patience(self) -> int:
        return 10  # each step is a whole solve


class AbstractProximal(AbstractSolver):
    """A solver whose every step solves this subproblem."""

    inner: eqx.AbstractVar[AbstractSolver]
    max_inner_steps: eqx.AbstractVar[int]
    _eliminates: ClassVar[bool] = False  # whether the multipliers come in closed form

    def __check_init__(self) -> None:
        require_inner(self.inner)
        require_count("max_inner_steps", self.max_inner_steps, 1)

    def _traits(self, kkt: KKT) -> Traits:
        return replace(super()._traits(kkt), patience=1000 if self._has_own_steps else 5000)

    @property
    @abc.abstractmethod
    def _has_own_steps(self) -> bool:
        """The user's γ may be slow on purpose, and so gets more patience."""

    def _resolve(
        self, kkt: KKT, center: Array, gamma: Array, start: Point, sigma: Any
    ) -> Resolvent:
        """Run from `start` until the test passes. With `sigma` None, run to rounding."""
        operator, exact = Regularized(kkt, center, gamma, self._eliminates), sigma is None
        sub, sigma = operator.as_problem(), by_precision(center, 1e-10, 1e-5) if exact else sigma
        inner, start = (
            self.inner._prepare(sub, Request()),
            operator.point(operator.unknown(start.w), start.g),
        )

        def as_inner(point: Point) -> Point:
            return inner_point(operator.unknown(point.w), operator.value(point))

        def one_round(search: _Search) -> _Search:
            last, step = search.found, search.step

            def promising(point: Point) -> Array:
                move, rounding = prox_move(sub, point, step)
                allowed = sigma * gamma * norm(operator.lift(point.x) - center)
                return rounding | (move <= search.margin * step * allowed)

            state, taken = run_round(inner, sub, search.state, promising)
            # One more prox step gives a point whose subgradient is known, and so e.
            old = state.point
            point = operator.point(sub.primal.prox(old.x - step * old.g, step))
            new = as_inner(point)
            change = jnp.where(pinned(old, new, step), 0.0, new.g - old.g)
            error = change + (old.x - new.x) / step
            ratio = finite_or(divide(norm(error), gamma * norm(point.w - center), jnp.inf), jnp.inf)
            reach = secant_step(old, new, step)
            trusted, passed = point.finite & (step <= reach), point.finite & (ratio <= sigma)
            rounding = trusted & prox_move(sub, old, step)[1]
            rounding |= exact & (ratio >= last.ratio) & (ratio <= _NEARLY_EXACT)
            found = Resolvent(
                point=select(point.finite, point, last.point),
                error=jnp.where(passed, jnp.pad(error, (0, center.size - error.size)), 0.0),
                ratio=ratio,
                solved=passed | rounding,
                steps=last.steps + taken + 1,
                evals=last.evals + 1,
            )
            return _Search(
                state=state,
                found=found,
                step=jnp.where(point.finite, jnp.minimum(step, reach / 2), RETREAT * step),
                margin=jnp.where(promising(old) & trusted, search.margin / 2, search.margin),
                over=found.solved | (state.signal == FAILED) | ~old.finite,
            )

        no, zero, one = jnp.zeros((), bool), count(0), jnp.ones_like(gamma)
        nothing = Resolvent(
            point=start, error=0 * center, ratio=jnp.inf * one, solved=no, steps=zero, evals=zero
        )
        state, step = inner._init(sub, as_inner(start)), _FIRST_STEP / gamma
        search = jax.lax.while_loop(
            lambda search: ~search.over & (search.found.steps < self.max_inner_steps),
            one_round,
            _Search(state=state, found=nothing, step=step, margin=_MARGIN * one, over=no),
        )
        found = search.found
        solved = found.solved | (exact & (found.ratio <= _NEARLY_EXACT))
        return replace(found, solved=solved, evals=found.evals + search.state.evals)


def next_gamma(gamma: Array, found: Resolvent, contraction: Array, sigma: Any) -> Array:
    """Lower γ while subproblems are cheap and the outer steps slow; raise it when they are hard.

    `contraction` is the ratio of the last two values of γ |y - w|, which measures the residual.
    """
    digits = by_precision(gamma, 20.0, 10.0) if sigma is None else 1 - jnp.log(sigma)
    effort = found.steps.astype(gamma.dtype) / digits
    failed = ~found.solved | (found.ratio > jnp.maximum(_LOOSE, 0.0 if sigma is None else sigma))
    effort = jnp.where(jnp.abs(contraction - 1) < _LEVEL, effort / _LEVEL_EFFORT, effort)
    factor = jnp.where((effort < _CHEAP) & (contraction > _SLOW), 0.5, 1.0)
    return bounded(gamma * jnp.where(failed | (effort > _HARD), 2.0, factor))
