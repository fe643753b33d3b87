"""What the solvers with one step size and no inner loop share."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._common.numerics import divide, finite_or
from ..._jax.control import replace
from ..._linalg.estimates import spectral_norm
from ..._model.kkt import KKT, Point
from ..base import CONTINUE, FAILED, AbstractSolver, AbstractState, Request, Traits, count
from .lifted import PATIENCE, bounded

_MAX_FAILURES = 64  # rejected trials in a row, after which a solver gives up
_POWER_STEPS = 10  # of two products each; the norm is needed only to a few per cent


class State(AbstractState):
    step: Array
    longest: Array  # a bound on the step, finite only in a run that is differentiated
    failures: Array  # trials in a row that were not finite
    memory: Any  # whatever else the method carries

    @property
    def signal(self) -> Array:
        return jnp.where(self.failures >= _MAX_FAILURES, FAILED, CONTINUE)

    @property
    def rejected(self) -> Array:
        return self.failures > 0


def first_state(start: Point, step: Array, memory: Any = None, evals: int = 1) -> State:
    longest, none = jnp.full_like(step, jnp.inf), count(0)
    return State(
        point=start, evals=count(evals), step=step, longest=longest, failures=none, memory=memory
    )


def moved(state: State, point: Point, step: Array, memory: Any = None) -> State:
    """The state after a trial that was finite, with the step that the method wants next."""
    step = bounded(jnp.minimum(step, state.longest))
    return replace(state, point=point, step=step, failures=count(0), memory=memory)


class AbstractSingleLoop(AbstractSolver):
    """A solver that backs away from a point that is not finite."""

    def _stable_share(self) -> Any:
        """The longest stable step times the Lipschitz constant."""
        return 1.0

    @property
    def _has_own_steps(self) -> bool:
        """The user's may be slow on purpose, and so never count as a stall."""
        return True

    def _prepare(self, kkt: KKT, request: Request) -> AbstractSolver:
        return _Unrolled(self) if request.unrolled else self

    def _traits(self, kkt: KKT) -> Traits:
        patience = PATIENCE if self._has_own_steps else None
        return replace(super()._traits(kkt), patience=patience, can_unroll=True)


class _Unrolled(AbstractSolver):
    solver: AbstractSingleLoop

    def _traits(self, kkt: KKT) -> Traits:
        return self.solver._traits(kkt)

    def _init(self, kkt: KKT, start: Point) -> State:
        return self.solver._init(kkt, start)

    def _step(self, kkt: KKT, state: State) -> State:
        return self.solver._step(kkt, state)

    def _adapt(self, kkt: KKT, state: State) -> State:
        """A secant sees only the direction in which the point moves, and none once it has
        converged. An unrolled derivative moves in all, so the Jacobian's norm bounds its steps."""
        w = jax.lax.stop_gradient(state.point.w)
        pullback = jax.vjp(lambda w: kkt.at(w).field, w)[1]
        slope = finite_or(spectral_norm(lambda v: pullback(v)[0], w, _POWER_STEPS))
        longest = bounded(divide(jnp.asarray(self.solver._stable_share(), w.dtype), slope, jnp.inf))
        return replace(state, evals=state.evals + 2 * _POWER_STEPS, longest=longest)
