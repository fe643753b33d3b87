"""Newton's method, as a series of attempts."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._common.checks import require_choice
from .._jax.control import choose, replace, run_if
from .._jax.one_kernel import LARGEST_REDUCTION
from .._linalg import jacobian as jac
from .._linalg.elimination import LARGEST_ORDER
from .._linalg.newton_step import StepSolver, footprint, linear_solver_name
from .._model.kkt import KKT, Point
from .base import (
    ADAPT,
    CONTINUE,
    FAILED,
    AbstractPreset,
    AbstractSolver,
    AbstractState,
    Request,
    Traits,
    count,
)
from .newton_attempt import SEEK_MULTIPLIERS, Attempt, advance, begin, unstarted
from .parts.warm import lacks_multipliers

_MAX_IDLE_ATTEMPTS = 6


class State(AbstractState):
    attempt: Attempt
    start: Point
    attempts: Array
    quota: Array  # the attempts after which it gives up
    least: Array  # the least residual that an attempt has ended with

    @property
    def signal(self) -> Array:
        own = jnp.where(self.attempts >= self.quota, FAILED, ADAPT)
        return jnp.where(self.attempt.stalled, own, CONTINUE)

    @property
    def polish_patience(self) -> int:
        return 2

    @property
    def best(self) -> Point:
        return self.attempt.best


class Newton(AbstractPreset):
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

    def _prepare(self, kkt: KKT, request: Request) -> AbstractSolver:
        if not kkt.structure.forward_mode:
            raise ValueError(
                "`Newton` needs a derivative of the operator, and JAX has none: it calls a "
                "callback, or a function such as `sqrtm`. Use the default solver or `ALAVI()`."
            )
        if self.linear_solver == "dense":
            jac.require_dense_fits(kkt, "linear_solver", 'Use "auto" or "krylov".')
        return Attempts(self.linear_solver, StepSolver(kkt, self.linear_solver), is_stage=False)


class Attempts(AbstractSolver):
    """Newton's method, prepared for a problem.

    Attributes:
        linear: It holds the matrices that all steps share. With None, each step forms them.
        is_stage: Whether it makes one attempt each time that it resumes. The first time it makes a
            smoothed one too, from the start: like an interior-point method, that works best away
            from the boundary.
    """

    method: str = eqx.field(static=True)
    linear: StepSolver | None
    is_stage: bool = eqx.field(static=True)

    def _traits(self, kkt: KKT) -> Traits:
        name = linear_solver_name(kkt, self.method)
        small = jac.factor_order(kkt) <= LARGEST_ORDER and kkt.n * kkt.m <= LARGEST_REDUCTION
        needs_lapack = not (small and name == "dense")
        return Traits((("Newton", name),), footprint(kkt, self.method), needs_lapack=needs_lapack)

    def _init(self, kkt: KKT, start: Point) -> State:
        return State(
            point=start,
            evals=count(0),
            attempt=unstarted(start),
            start=start,
            attempts=count(jnp.where(lacks_multipliers(kkt, start), SEEK_MULTIPLIERS, 0)),
            quota=count(2 if self.is_stage else _MAX_IDLE_ATTEMPTS),
            least=jnp.full((), jnp.inf, start.x.dtype),
        )

    def _step(self, kkt: KKT, state: State) -> State:
        attempt, evals = advance(self.linear or StepSolver(kkt, self.method), state.attempt)
        return replace(
            state, point=attempt.iterate.point, evals=state.evals + evals, attempt=attempt
        )

    def _adapt(self, kkt: KKT, state: State) -> State:
        def restart(state: State) -> State:
            origin, quota, least = state.best, state.quota, state.least
            if self.is_stage:
                origin = choose(state.attempts == 1, state.start, origin)
            else:
                residual = kkt.residual(origin)
                quota = jnp.where(
                    residual < 0.9 * least, state.attempts + _MAX_IDLE_ATTEMPTS, quota
                )
                least = jnp.minimum(residual, least)
            attempt, evals = begin(
                self.linear or StepSolver(kkt, self.method), origin, state.attempts
            )
            counts = {"evals": state.evals + evals, "attempts": state.attempts + 1}
            return replace(state, attempt=attempt, quota=quota, least=least, **counts)

        return run_if(state.signal == ADAPT, restart, state)

    def _resume(self, kkt: KKT, state: State, point: Point) -> State:
        quota = jnp.maximum(state.attempts + 1, state.quota)
        return replace(state, attempt=replace(state.attempt, best=point), quota=quota)
