"""Newton's method, as a series of attempts."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._common.checks import require_choice
from .._jax.control import replace, run_if
from .._jax.one_kernel import LARGEST_REDUCTION
from .._linalg import jacobian as jac
from .._linalg.elimination import LARGEST_ORDER
from .._linalg.newton_step import StepSolver, footprint, linear_solver_name
from .._model.kkt import KKT, Point
from .base import AbstractSolver, AbstractState, count
from .newton_attempt import SEEK_MULTIPLIERS, Attempt, advance, begin, unstarted
from .parts.warm import lacks_multipliers

_MAX_IDLE_ATTEMPTS = 6


class State(AbstractState):
    attempt: Attempt
    start: Point
    attempts: Array
    quota: Array  # the attempts after which its turn ends, if it takes turns
    idle_attempts: Array
    record: Array  # the least residual that an attempt has ended with


class Newton(AbstractSolver):
    """A smoothing Newton method: few steps, high accuracy, indifferent to scaling.

    It needs G to be differentiable, and can stick on a non-monotone problem.

    Args:
        linear_solver: `"dense"` factorises, with the multipliers eliminated. `"krylov"` uses only
            Jacobian-vector products. `"sparse"` factorises a sparse or banded matrix. `"auto"`
            factorises small systems and sparse ones. For the others it tries a solve on the free
            entries, then GMRES, then a dense factorisation if one fits.
    """

    linear_solver: str = eqx.field(default="auto", static=True)

    def __check_init__(self) -> None:
        require_choice("linear_solver", self.linear_solver, ("auto", "dense", "sparse", "krylov"))

    def _check(self, kkt: KKT) -> None:
        if not kkt.structure.forward_mode:
            raise ValueError(
                "`Newton` needs a derivative of the operator, and JAX has none: it calls a "
                "callback, or a function such as `sqrtm`. Use the default solver or `ALAVI()`."
            )
        if self.linear_solver == "dense":
            jac.require_dense_fits(kkt, "linear_solver", 'Use "auto" or "krylov".')

    def _step_solver(self, kkt: KKT) -> StepSolver:
        return StepSolver(kkt, self.linear_solver)

    def _init(self, kkt: KKT, start: Point) -> State:
        return State(
            point=start,
            evals=count(0),
            attempt=unstarted(kkt, start),
            start=start,
            attempts=count(jnp.where(lacks_multipliers(kkt, start), SEEK_MULTIPLIERS, 0)),
            quota=count(2),
            idle_attempts=count(0),
            record=jnp.full((), jnp.inf, start.x.dtype),
        )

    def _origin(self, state: State) -> Point:
        """Where the next attempt begins."""
        return state.attempt.best

    def _review(self, kkt: KKT, state: State) -> State:
        def restart(state: State) -> State:
            origin = self._origin(state)
            attempt, residual = (
                begin(self._step_solver(kkt), origin, state.attempts),
                kkt.residual(origin),
            )
            return replace(
                state,
                point=origin,
                evals=state.evals + attempt.evals,
                attempt=attempt,
                attempts=state.attempts + 1,
                idle_attempts=jnp.where(residual < 0.9 * state.record, 0, state.idle_attempts + 1),
                record=jnp.minimum(residual, state.record),
            )

        return run_if(state.attempt.stalled, restart, state)

    def _phases(self, kkt: KKT) -> tuple[Callable[[State], State], ...]:
        return (functools.partial(self._step_with, self._step_solver(kkt)),)

    def _step_with(self, linear: StepSolver, state: Any) -> Any:
        attempt = advance(linear, state.attempt)
        evals = state.evals + attempt.evals - state.attempt.evals
        return replace(state, point=attempt.point, evals=evals, attempt=attempt)

    def _step(self, kkt: KKT, state: State) -> State:
        return self._step_with(self._step_solver(kkt), self._review(kkt, state))

    def _phase(self, state: State) -> Array:
        return jnp.where(state.attempt.stalled, -1, 0)

    def _gave_up(self, state: State) -> Array:
        return state.idle_attempts >= _MAX_IDLE_ATTEMPTS

    def _polish_patience(self, state: Any) -> int:
        return 2

    def _linear_solver(self, kkt: KKT) -> str:
        return linear_solver_name(kkt, self.linear_solver)

    def _fits_one_kernel(self, kkt: KKT) -> bool:
        small = jac.factor_order(kkt) <= LARGEST_ORDER and kkt.n * kkt.m <= LARGEST_REDUCTION
        return small and self._linear_solver(kkt) == "dense"

    def _footprint(self, kkt: KKT) -> int:
        return footprint(kkt, self.linear_solver)
