"""A regularised smoothing Newton method on the normal map.

The unknown is z, with w = prox_μ(z) and N(z) = step F(w) + z - w. So G is only ever evaluated at
points of the domain. Each step also moves μ towards a target that shrinks with |N|, as in Qi, Sun
and Zhou's method, and adds a proximal term δ (w - w_k) that keeps the system solvable.

The method runs in attempts. One that stalls is followed by another with fresh scales, and with or
without smoothing in turn: each kind solves problems on which the other sticks.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._checks import require_choice
from .._control import placeholder, replace, run_if, select
from .._kkt import KKT, Point
from .._linalg import jacobian as jac
from .._linalg.krylov import basis_size, gmres
from .._linalg.scaling import SAMPLED_COST, Scaling, equilibrate_dense, equilibrate_sampled
from .._linalg.system import System
from .._numerics import by_precision, divide, eps_of, finite_or, norm, probe
from ._base import AbstractSolver, AbstractState, count

_MAX_BACKTRACKS = 20
_MEMORY = 5  # past merits that the line search may compare with
_MAX_IDLE_ATTEMPTS = 6


def _rms(v: Array) -> Array:
    return norm(v) / max(v.size, 1) ** 0.5


class Iterate(eqx.Module):
    z: Array
    mu: Array
    point: Point
    normal: Array  # N(z), scaled

    @property
    def merit(self) -> Array:
        return finite_or(jnp.hypot(_rms(self.normal), self.mu), jnp.inf)


class Attempt(AbstractState):
    iterate: Iterate
    scaling: Scaling
    damping: Array  # δ over the relative merit
    least_delta: Array
    first_merit: Array
    merits: Array
    mark: Array  # the merit at the last progress
    idle: Array  # steps since then
    patience: Array
    best: Point
    best_merit: Array
    krylov_failed: Array

    @property
    def stalled(self) -> Array:
        return self.idle >= self.patience


class State(AbstractState):
    attempt: Attempt
    attempts: Array
    idle_attempts: Array
    record: Array  # the least residual that an attempt has ended with


def _evaluate(kkt: KKT, scaling: Scaling, z: Array, mu: Array) -> Iterate:
    point = kkt.at(kkt.prox(z, scaling.step, mu * scaling.column))
    return Iterate(z, mu, point, scaling.row * point.field + (z - point.w) / scaling.column)


def _balance(kkt: KKT, scaling: Scaling, point: Point, product: jac.Linear) -> Scaling:
    """Trade the scale of x against that of p, which leaves the scaled ∇Θ as it is.

    Equilibration cannot see the units of G in a linear program, where G has no slope.
    """
    if kkt.m == 0:
        return scaling
    (x_row, p_row), x_column = kkt.split(scaling.row), kkt.split(scaling.column)[0]
    along = jnp.concatenate([x_column * probe(point.x), jnp.zeros_like(point.p)])
    slope = _rms(finite_or(x_row * kkt.split(product(along))[0]))
    extent = _rms(point.x / x_column) + _rms(p_row * point.theta)
    stiffness = slope + divide(_rms(x_row * point.g), extent)
    factor = divide(1.0, jnp.sqrt(stiffness), 1.0)
    factors = jnp.concatenate([jnp.full_like(point.x, factor), jnp.full_like(point.p, 1 / factor)])
    return Scaling(scaling.row * factors, scaling.column * factors)


class Newton(AbstractSolver):
    """A smoothing Newton method: few steps, high accuracy, indifferent to scaling.

    It needs G to be differentiable in forward mode, and can stick on a non-monotone problem.

    Args:
        linear_solver: `"dense"` factorises, with the multipliers eliminated. `"krylov"` uses only
            Jacobian-vector products. `"auto"` factorises small systems, and for large ones tries
            a solve on the free entries, then GMRES, then a factorisation if one fits.
    """

    linear_solver: str = eqx.field(default="auto", static=True)

    def __check_init__(self) -> None:
        require_choice("linear_solver", self.linear_solver, ("auto", "dense", "krylov"))

    def _check(self, kkt: KKT) -> None:
        if not kkt.structure.forward_mode:
            raise ValueError(
                "`Newton` needs forward-mode derivatives of the operator, which callbacks and "
                "`jax.custom_vjp` do not have. Use `ALAVI()`."
            )
        if self.linear_solver == "dense":
            jac.require_dense_fits(kkt, "linear_solver", 'Use "auto" or "krylov".')

    def _is_dense(self, kkt: KKT) -> bool:
        return self.linear_solver == "dense" or (self.linear_solver == "auto" and jac.is_small(kkt))

    def _may_factorize(self, kkt: KKT) -> bool:
        return self._is_dense(kkt) or (self.linear_solver == "auto" and jac.fits_fallback(kkt))

    def _jacobians(self, kkt: KKT) -> jac.Jacobians:
        return jac.Jacobians(kkt, hoist=self._is_dense(kkt))

    def _begin(self, kkt: KKT, start: Point, index: Array) -> Attempt:
        """Attempt number `index`, from `start`."""
        jacobians = self._jacobians(kkt)
        if self._is_dense(kkt):
            product, cost = jacobians.dense(start).finite(), kkt.n
            scaling = equilibrate_dense(kkt, product)
        else:
            product, cost = jacobians.product(start), SAMPLED_COST + 1
            scaling = equilibrate_sampled(kkt, product)
        scaling = _balance(kkt, scaling, start, product)
        smooth = index % 2 == 1
        distance = _rms(kkt.natural_map(start, scaling.step) / scaling.column)
        mu = jnp.where(smooth, distance, 0.0)
        iterate = _evaluate(kkt, scaling, start.w - scaling.step * start.field, mu)
        merit = iterate.merit
        patience = jnp.where(smooth, 20, 6) * (1 + index // 2)
        # On an affine problem, full unsmoothed steps are an active-set method, which usually ends
        # in a few steps even though its first ones raise the merit.
        leeway = jnp.where(smooth | (not kkt.structure.affine), 1.0, 1e3)
        return Attempt(
            point=start,
            evals=count(cost + 1),
            iterate=iterate,
            scaling=scaling,
            damping=jnp.full_like(merit, 1e-4),
            least_delta=jnp.full_like(merit, by_precision(merit, 1e-7, 1e-4)),
            first_merit=merit,
            merits=jnp.full(_MEMORY, merit * leeway),
            mark=merit,
            idle=count(jnp.where(merit < jnp.inf, 0, patience)),
            patience=count(patience),
            best=start,
            best_merit=jnp.full_like(merit, jnp.inf),
            krylov_failed=jnp.zeros((), bool),
        )

    def _direction(
        self, jacobians: jac.Jacobians, state: Attempt, drift: Array, delta: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The scaled step in z, its relative error, the products it took, and whether GMRES failed.

        `drift` is the scaled change in w that the change in μ brings on its own.
        """
        kkt, iterate, scaling = jacobians.kkt, state.iterate, state.scaling
        system = System(kkt, scaling, iterate.z, iterate.mu * scaling.column)

        def rhs(jacobian: jac.Linear) -> Array:
            pushed = finite_or(scaling.row * jacobian(scaling.column * drift))
            return (1 - delta) * drift - pushed - iterate.normal

        def direct() -> tuple[Array, Array]:
            jacobian = jacobians.dense(iterate.point).finite()
            b = rhs(jacobian)
            y = system.solve(jacobian, delta, b)
            return y, divide(norm(b - system.matvec(jacobian, delta, y)), norm(b))

        if self._is_dense(kkt):
            return *direct(), count(jacobians.dense_cost), state.krylov_failed

        exact = jacobians.product(iterate.point)

        def product(v: Array) -> Array:
            return finite_or(exact(v))

        b = rhs(product)
        y, cost, pending = jnp.zeros_like(b), count(1), jnp.ones((), bool)
        if self.linear_solver == "auto" and (capacity := _free_capacity(kkt)):
            few = jnp.sum(system.free_entries()) <= capacity
            y = run_if(few, lambda _: system.solve_on_free(product, delta, b, capacity), y)
            cost, pending = cost + capacity * count(few), ~few

        rescue = self._may_factorize(kkt)
        forcing = jnp.clip(iterate.merit / state.first_merit, by_precision(b, 1e-5, 1e-3), 1e-2)
        y, error, products = run_if(
            pending & ~(state.krylov_failed & rescue),
            lambda _: gmres(
                functools.partial(system.matvec, product, delta), b, forcing, 5 if rescue else 30
            ),
            (y, jnp.ones_like(forcing), count(0)),
        )
        failed = pending & (error > 0.1)
        # GMRES is inexact on purpose, so only its failure calls for more damping.
        error = jnp.where(failed, error, 0.0)
        if rescue:
            y, error = run_if(failed, lambda _: direct(), (y, error))
            cost += kkt.n * count(failed)
        return y, error, cost + products, failed

    def _advance(self, jacobians: jac.Jacobians, state: Attempt) -> Attempt:
        kkt, old, scaling = jacobians.kkt, state.iterate, state.scaling
        shrunk = jnp.minimum(divide(old.merit, state.first_merit), 1.0)
        # μ falls fastest where the iterate is closest to the path N = 0.
        pace = jnp.clip(2 * divide(_rms(old.normal), old.mu), 0.2, 0.5)
        target = jnp.minimum(old.mu, pace * old.merit)
        delta = jnp.maximum(state.damping * shrunk, state.least_delta)
        drift = jax.jvp(
            lambda mu: kkt.prox(old.z, scaling.step, mu * scaling.column),
            (old.mu,),
            (target - old.mu,),
        )[1]
        y, error, cost, krylov_failed = self._direction(
            jacobians, state, finite_or(drift) / scaling.column, delta
        )
        reference = jnp.max(state.merits)

        def trial(carry: tuple[Array, ...]) -> tuple[Any, ...]:
            length, _, _, trials = carry
            length = jnp.where(trials == 0, 1.0, length * jnp.where(trials < 4, 0.5, 0.25))
            new = _evaluate(
                kkt,
                scaling,
                old.z + length * scaling.column * y,
                old.mu + length * (target - old.mu),
            )
            proximal = delta * (new.point.w - old.point.w) / scaling.column
            merit = replace(new, normal=new.normal + proximal).merit
            return length, new, merit <= reference - 1e-4 * length * old.merit, trials + 1

        length, new, accepted, trials = jax.lax.while_loop(
            lambda carry: ~carry[2] & (carry[3] < _MAX_BACKTRACKS),
            trial,
            (jnp.ones_like(delta), old, jnp.zeros((), bool), count(0)),
        )
        new = select(accepted, new, old)
        merit = new.merit
        progress = merit < 0.7 * state.mark
        damping = state.damping * jnp.where(accepted, jnp.where(length == 1, 0.3, 1.0), 100.0)
        # Eliminating the multipliers loses digits as δ falls, so δ follows the error of the solve.
        accurate = error < by_precision(error, 1e-5, 3e-3)
        passable = error < by_precision(error, 1e-3, 1e-1)
        least_delta = jnp.where(
            passable, state.least_delta * jnp.where(accurate, 0.2, 1.0), 10 * delta
        )
        best, best_merit = select(
            merit < state.best_merit, (new.point, merit), (state.best, state.best_merit)
        )
        return replace(
            state,
            point=new.point,
            evals=state.evals + cost + trials,
            iterate=new,
            damping=jnp.clip(damping, eps_of(delta), 1.0),
            least_delta=jnp.clip(least_delta, by_precision(delta, 1e-13, 1e-6), 1e-2),
            merits=jnp.append(state.merits[1:], merit),
            mark=jnp.where(progress, merit, state.mark),
            idle=jnp.where(progress, 0, state.idle + jnp.where(accepted, count(1), 3)),
            best=best,
            best_merit=best_merit,
            krylov_failed=krylov_failed,
        )

    def _unstarted(self, kkt: KKT, start: Point) -> Attempt:
        """An attempt that has already stalled at `start`, so that a review begins the first."""
        empty = placeholder(lambda: self._begin(kkt, start, count(0)))
        return replace(empty, point=start, best=start)

    def _init(self, kkt: KKT, start: Point) -> State:
        record = jnp.full((), jnp.inf, start.x.dtype)
        return State(start, count(0), self._unstarted(kkt, start), count(0), count(0), record)

    def _review(self, kkt: KKT, state: State) -> State:
        def begin(state: State) -> State:
            start = state.attempt.best
            attempt, residual = self._begin(kkt, start, state.attempts), kkt.residual(start)
            idle = jnp.where(residual < 0.9 * state.record, 0, state.idle_attempts + 1)
            record = jnp.minimum(residual, state.record)
            evals = state.evals + attempt.evals
            return State(start, evals, attempt, state.attempts + 1, idle, record)

        return run_if(state.attempt.stalled, begin, state)

    def _phases(self, kkt: KKT) -> tuple[Callable[[State], State], ...]:
        return (functools.partial(self._step_with, self._jacobians(kkt)),)

    def _step_with(self, jacobians: jac.Jacobians, state: Any) -> Any:
        attempt = self._advance(jacobians, state.attempt)
        evals = state.evals + attempt.evals - state.attempt.evals
        return replace(state, point=attempt.point, evals=evals, attempt=attempt)

    def _step(self, kkt: KKT, state: State) -> State:
        return self._step_with(self._jacobians(kkt), self._review(kkt, state))

    def _phase(self, state: State) -> Array:
        return jnp.where(state.attempt.stalled, -1, 0)

    def _gave_up(self, state: State) -> Array:
        return state.idle_attempts >= _MAX_IDLE_ATTEMPTS

    def _polish_patience(self, state: Any) -> int:
        return 2

    def _footprint(self, kkt: KKT) -> int:
        order = kkt.n + kkt.m
        if self._may_factorize(kkt):
            return order * (2 * jac.factor_order(kkt) + 32)
        return order * (basis_size(order) + 32)


def _free_capacity(kkt: KKT) -> int:
    """How many free entries a reduced solve makes room for; 0 where it does not apply."""
    order = kkt.n + kkt.m
    capacity = min(max(128, 3 * kkt.m), order // 4)
    return capacity if kkt.primal.separable and kkt.dual.separable and capacity * order < 2e6 else 0
