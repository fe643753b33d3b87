"""Solvers that run as stages of one. Each goes on until it fails, and then the next takes over."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._jax.control import branch, choose, replace, run_if, run_where_needed, true_unless_batched
from .._jax.platforms import platform
from .._model.kkt import KKT, Point
from .base import ADAPT, ENDLESS, FAILED, STALLED, AbstractProgress, AbstractSolver, Traits, count
from .parts.warm import is_near_solution, lacks_multipliers

_MAX_IDLE_STAGES = 12  # in a row that end without progress
_PROGRESS = 0.9  # the factor by which the residual must fall


class State(AbstractProgress):
    point: Point
    members: tuple[Any, ...]
    steps: tuple[Array, ...]  # of each stage
    stage: Array
    least: Array  # the least residual at the end of any stage
    idle_stages: Array

    def of_stage(self, name: str) -> Array:
        """That integer attribute of the present stage's state."""
        return jax.lax.select_n(self.stage, *(count(getattr(own, name)) for own in self.members))

    @property
    def evals(self) -> Array:
        return count(sum(member.evals for member in self.members))

    @property
    def signal(self) -> Array:
        handing_over = jnp.where(self.stage < len(self.members) - 2, STALLED, count(ADAPT))
        own = self.of_stage("signal")
        own = jnp.where(own == FAILED, handing_over, own)
        return jnp.where(self.idle_stages > _MAX_IDLE_STAGES, FAILED, own)

    @property
    def polish_patience(self) -> Array:
        return self.of_stage("polish_patience")

    @property
    def stride(self) -> Array:
        return self.of_stage("stride")

    @property
    def ray(self) -> Array | None:
        return getattr(self.members[0], "ray", None)

    def only_if(self, active: Array) -> "State":
        return replace(self, stage=jnp.where(true_unless_batched(active), self.stage, -1))


class Chain(AbstractSolver):
    """At most one specialist, which runs once, and then a local and a global method in turn.

    Attributes:
        stages: The last two are the local and the global method. Their states must have a `best`.
        global_first: Whether the global method goes first from a start that is not near a solution.
        global_only: Whether it goes first in any case, and can stall as it would alone.
    """

    stages: tuple[AbstractSolver, ...]
    global_first: bool = eqx.field(static=True)
    global_only: Array | None = None

    def head(self) -> AbstractSolver:
        """A solver that compiles faster, takes the same first steps, and then gives up."""
        return self if self.global_first and len(self.stages) == 2 else self.stages[0]

    def _traits(self, kkt: KKT) -> Traits:
        each = [stage._traits(kkt) for stage in self.stages]
        may_stall = self.global_only is not None
        return replace(
            each[0],
            stages=tuple(name for traits in each for name in traits.stages),
            patience=self._if_alone(each[-1].patience, ENDLESS) if may_stall else None,
            needs_lapack=any(traits.needs_lapack for traits in each),
        )

    def _if_alone(self, alone: Any, otherwise: Any) -> Array:
        only = self.global_only
        return count(otherwise if only is None else jnp.where(only, alone, otherwise))

    def _first_general(self, kkt: KKT, start: Point) -> Array:
        local = len(self.stages) - 2
        if not self.global_first:
            return count(local)
        warm = is_near_solution(kkt, start) | lacks_multipliers(kkt, start)
        return count(jnp.where(warm, local, local + 1))

    def _init(self, kkt: KKT, start: Point) -> State:
        *members, last = (stage._init(kkt, start) for stage in self.stages)
        stage = 0 if len(self.stages) > 2 else self._first_general(kkt, start)
        # The test for a warm start takes one evaluation.
        members[-1] = replace(members[-1], evals=members[-1].evals + int(self.global_first))
        return State(
            point=start,
            members=(*members, last),
            steps=(count(0),) * len(self.stages),
            stage=self._if_alone(len(members), stage),
            least=jnp.full((), jnp.inf, start.x.dtype),
            idle_stages=count(0),
        )

    def _in_stage(self, kkt: KKT, state: State, fn: Callable[[int, State], State]) -> State:
        """`fn(index, state)` for the index of the present stage."""
        stage = state.stage
        for index in range(len(self.stages)):
            # Few lanes get past a specialist. On a CPU the others are already taken singly.
            run = run_where_needed if index and self._gathers(kkt) else run_if
            state = run(stage == index, functools.partial(fn, index), state)
        return state

    def _gathers(self, kkt: KKT) -> bool:
        together = platform() != "cpu" or self.stages[0]._traits(kkt).is_vectorised
        return together and len(self.stages) > 2

    def _step(self, kkt: KKT, state: State) -> State:
        def step(index: int, state: State) -> State:
            new = self.stages[index]._step(kkt, state.members[index])
            steps = _with_item(state.steps, index, state.steps[index] + new.stride)
            return replace(_with_member(state, index, new), point=new.point, steps=steps)

        return self._in_stage(kkt, state, step)

    def _adapt(self, kkt: KKT, state: State) -> State:
        def adapt(index: int, state: State) -> State:
            return _with_member(state, index, self.stages[index]._adapt(kkt, state.members[index]))

        ended = (state.stage >= 0) & (state.of_stage("signal") == FAILED)
        state = run_if(ended, functools.partial(self._hand_over, kkt), state)
        return self._in_stage(kkt, state, adapt)

    def _hand_over(self, kkt: KKT, state: State) -> State:
        local = len(self.stages) - 2
        from_local = state.stage == local
        point = choose(from_local, *(member.best for member in state.members[local:]))

        def resumed(index: int) -> State:
            member = self.stages[index]._resume(kkt, state.members[index], point)
            return replace(_with_member(state, index, member), stage=count(index))

        residual = kkt.residual(point)
        new = replace(
            branch(from_local, lambda: resumed(local + 1), lambda: resumed(local)),
            least=jnp.minimum(residual, state.least),
            idle_stages=jnp.where(residual < _PROGRESS * state.least, 0, state.idle_stages + 1),
        )
        if not local:
            return new
        # After the specialist, the general methods are still at the start.
        first = replace(state, stage=self._first_general(kkt, state.members[local].point))
        return choose(state.stage < local, first, new)


def _with_member(state: State, index: int, new: Any) -> State:
    return replace(state, members=_with_item(state.members, index, new))


def _with_item(items: tuple[Any, ...], index: int, new: Any) -> tuple[Any, ...]:
    return *items[:index], new, *items[index + 1 :]
