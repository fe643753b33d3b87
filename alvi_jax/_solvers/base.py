"""What the driver asks of a solver."""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._model.kkt import KKT, Point
from .._stopping.tolerance import Tolerance

ADAPT_EVERY = 32  # steps; a power of 2
ENDLESS = 2**30  # steps, which no run exceeds

# What a state asks of the driver.
CONTINUE = 0
ADAPT = 1  # call `_adapt` before the next step
CHECK = 2  # the point aims at the exact solution, so test it now
STALLED = 3  # this stage can do no better, and the next takes over if the point fails the test
FAILED = 4  # the same, with no stage left


def count(value: Any) -> Array:
    return jnp.asarray(value, jnp.int32)


class Request(NamedTuple):
    """What a run will ask for. Only a solver with a loop of its own needs the limits."""

    max_steps: Any = ENDLESS
    tolerance: Tolerance = Tolerance.create(None, None)
    unrolled: bool = False
    global_only: Array | None = None  # see `Chain`


@dataclasses.dataclass(frozen=True)
class Traits:
    """What is known of a prepared solver before it runs.

    Attributes:
        stages: The name of each method in it, and that of its linear solver.
        footprint: Roughly how many numbers of its own one instance touches in a step.
        patience: The fewest steps without progress that count as a stall. None never stalls.
        is_direct: Whether it opens with a step that aims at the exact solution.
        is_vectorised: Whether a CPU should advance a whole batch at once, to share its products.
        needs_lapack: Whether a step cannot do without it, and so cannot be one kernel.
        can_unroll: Whether reverse mode can pass through `_init` and `_step`.
    """

    stages: tuple[tuple[str, str | None], ...]
    footprint: int
    patience: int | Array | None = 5000
    is_direct: bool = False
    is_vectorised: bool = False
    needs_lapack: bool = False
    can_unroll: bool = False


class AbstractProgress(eqx.Module):
    """What a state shows the driver, besides `point` and `evals`.

    These are properties: a field would cost a kernel in every loop, and change the leaves of a
    saved `StepperState`.
    """

    @property
    def signal(self) -> Any:
        return CONTINUE

    @property
    def polish_patience(self) -> Any:
        """The steps without progress after which a point that is good enough is returned. The
        point is tested at least twice in that many."""
        return 2 * ADAPT_EVERY

    @property
    def stride(self) -> Any:
        """How many steps the last call of `_step` counts for."""
        return 1

    @property
    def rejected(self) -> Any:
        """Whether the last step met a non-finite value and stayed where it was."""
        return False

    @property
    def average(self) -> tuple[Array, Array] | None:
        """Ergodic averages of x and p, if the solver keeps them."""
        return None

    def only_if(self, active: Array) -> Any:
        """Under `vmap`, a state for a lane whose next step will be discarded unless `active`."""
        return self


class AbstractState(AbstractProgress):
    """A state that holds its own point and count, where one made of others may derive them."""

    point: Point  # the answer so far; x lies in the domain and p in the dual cone
    evals: Array  # evaluations of G by the solver, as int32


class AbstractSolver(eqx.Module):
    """The type of every solver.

    A solver only moves: the driver alone stops it and decides the status. Its Python floats are
    traced, so new values do not recompile.
    """

    def _prepare(self, kkt: KKT, request: Request) -> "AbstractSolver":
        """The solver that runs in this one's place, holding any work that all its steps share.

        Raises, naming a solver that would do, if the problem is beyond this one.
        """
        return self

    def _traits(self, kkt: KKT) -> Traits:
        return Traits(((type(self).__name__, None),), footprint=16 * (kkt.n + kkt.m))

    @abc.abstractmethod
    def _init(self, kkt: KKT, start: Point) -> Any:
        """The first state. `start` is already evaluated, and not counted in `evals`."""

    @abc.abstractmethod
    def _step(self, kkt: KKT, state: Any) -> Any:
        """The next state."""

    def _adapt(self, kkt: KKT, state: Any) -> Any:
        """Occasional upkeep: at the start, every `ADAPT_EVERY` steps, and when the state asks."""
        return state

    def _resume(self, kkt: KKT, state: Any, point: Point) -> Any:
        """The state from which it goes on at a point that it did not reach itself."""
        return dataclasses.replace(state, point=point)


class AbstractPreset(AbstractSolver):
    """The options of a solver whose steps are taken by what `_prepare` returns. So the arrays that
    the steps share are no leaves of a saved layer."""

    def _init(self, kkt: KKT, start: Point) -> Any:
        raise TypeError(f"`{type(self).__name__}` has not been prepared.")

    def _step(self, kkt: KKT, state: Any) -> Any:
        return self._init(kkt, state.point)
