"""One step at a time, for a training loop whose `args` change at every step."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._common.checks import require_instance
from .._common.numerics import all_finite
from .._jax.compiling import compiled
from .._jax.control import replace, select
from .._model.binding import bind
from .._model.kkt import KKT, Point
from .._model.problem import VI, require_problem
from .._model.tracing import traced
from .._run.start import first_point
from .._solvers.alavi import ALAVI
from .._solvers.base import AbstractSolver, Request, count
from .._solvers.custom import Solver
from .._solvers.minibatch import Minibatch
from .._solvers.parts.single_loop import AbstractSingleLoop


class StepperState(eqx.Module):
    """Where a `Stepper` stands. Every leaf is an array, and no step changes a shape or a dtype.

    Attributes:
        value: The present estimate of the solution, shaped like `u0`.
        multipliers: One entry for each constraint, as in `Solution.multipliers`.
        steps: How many steps have been asked for.
        skipped: How many of them met a value that was not finite, and so did not move.
    """

    value: Any
    multipliers: tuple[Any, ...]
    steps: Array
    skipped: Array
    _inner: Any = eqx.field(repr=False)


class Stepper(eqx.Module):
    """Takes one step at a time towards a solution, with `args` that may change at every step.

    It never stops, and gives no verdict on convergence. Both methods work under `jit`, `scan` and
    `vmap`.

    Args:
        problem: The `VI`.
        solver: The method. The default is made for minibatches and needs no learning rate: it
            shortens its steps and averages its points as far as it meets noise. `OptaxSolver`,
            `Extragradient`, `GoldenRatio`, `ALAVI` with fixed steps and an `extend.Solver` also
            work, and report their last point.
    """

    problem: VI
    solver: AbstractSolver | None = None

    def __check_init__(self) -> None:
        require_problem(self.problem)
        solver = self.solver
        if solver is None or isinstance(solver, AbstractSingleLoop | Solver):
            return
        require_instance("solver", solver, AbstractSolver, "a solver such as `alvi.OptaxSolver()`")
        if not isinstance(solver, ALAVI) or solver.alpha is None:
            raise ValueError(
                f"`solver` cannot be this `{type(solver).__name__}`, which needs the same `args` "
                "at every step. Leave it out, or use `OptaxSolver`, `Extragradient`, or `ALAVI` "
                "with `alpha=`."
            )

    def init(
        self, u0: Any, args: Any = None, *, multipliers: tuple[Any, ...] | None = None
    ) -> StepperState:
        """The state at `u0`, moved into the domain.

        Args:
            u0: The start, any pytree. It sets the shape and dtype of `value`.
            args: A typical minibatch, from which the first step is sized.
            multipliers: The first multipliers. The default is zero.
        """
        return _init(*self._traced(u0, args), u0, multipliers)

    def step(self, state: StepperState, args: Any = None) -> StepperState:
        """The state after one step, in which the operator and the constraints get `args`."""
        require_instance("state", state, StepperState, "the result of `init` or `step`")
        return _step(*self._traced(state.value, args), state)

    def _traced(self, u: Any, args: Any) -> tuple[VI, AbstractSolver]:
        problem = traced(self.problem, u, args)
        return problem, problem.trace_options(self.solver or Minibatch())


def _present(kkt: KKT, solver: Any, inner: Any, steps: Array, skipped: Array) -> StepperState:
    point = inner.point
    x, p = inner.average if isinstance(solver, Minibatch) else (point.x, point.p)
    # The values at the point belong to the old `args`. Dropping them lets XLA skip their cost.
    none = jnp.zeros(0, x.dtype)
    inner = replace(inner, point=replace(point, g=none, theta=none, force=none))
    value, multipliers = kkt.value(x), kkt.multipliers(p)
    return StepperState(
        value=value, multipliers=multipliers, steps=steps, skipped=skipped, _inner=inner
    )


@compiled
def _init(problem: VI, solver: Any, u0: Any, multipliers: Any) -> StepperState:
    kkt, x0, p0 = bind(problem, u0, multipliers=multipliers)
    solver = solver._prepare(kkt, Request())
    inner = solver._init(kkt, first_point(kkt, x0, p0)[0])
    return _present(kkt, solver, inner, steps=count(0), skipped=count(0))


@compiled
def _step(problem: VI, solver: Any, state: StepperState) -> StepperState:
    kkt = bind(problem, state.value, multipliers=state.multipliers)[0]
    point: Point = kkt.evaluate(state._inner.point.x, state._inner.point.p)
    old = replace(state._inner, point=point)
    new = solver._step(kkt, solver._resume(kkt, old, point))
    sound = point.finite & all_finite(new.point.w)
    skipped = state.skipped + count(~sound | new.rejected)
    return _present(kkt, solver, select(sound, new, old), state.steps + 1, skipped)
