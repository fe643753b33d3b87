"""Solvers that run as stages of one. Each goes on until it fails, and then the next takes over."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.control import replace, run_if, run_where_needed, true_unless_batched
from .._jax.platforms import platform
from .._model.kkt import KKT, Point
from .base import (
    ADAPT,
    FAILED,
    STALLED,
    AbstractSolver,
    AbstractState,
    Traits,
    count,
)
from .parts.warm import is_near_solution, lacks_multipliers

_MAX_IDLE_STAGES = 12  # in a row that end without progress
_PROGRESS_FACTOR = 0.9


class State(AbstractState):
    members: tuple[Any, ...]
    steps: Array  # of each stage
    stage: Array
    own_signal: Array  # of that stage
    last_steps: Array
    least: Array  # the least residual at the end of any stage
    idle_stages: Array

    @property
    def signal(self) -> Array:
        handing_over = jnp.where(self.stage < len(self.members) - 2, STALLED, count(ADAPT))
        own = jnp.where(self.own_signal == FAILED, handing_over, self.own_signal)
        return jnp.where(self.idle_stages > _MAX_IDLE_STAGES, FAILED, own)

    @property
    def polish_patience(self) -> Array:
        return jax.lax.select_n(self.stage, *(count(own.polish_patience) for own in self.members))

    @property
    def ray(self) -> Array | None:
        return getattr(self.members[0], "ray", None)

    @property
    def stride(self) -> Array:
        return self.last_steps

    def only_if(self, active: Array) -> "State":
        return replace(self, stage=jnp.where(true_unless_batched(active), self.stage, -1))


class Chain(AbstractSolver):
    """At most one specialist, which runs once, and then a local and a global method in turn.

    Attributes:
        stages: The last two are the local and the global method. Their states must have a `best`.
        global_first: Whether the global method goes first from a start that is not near a solution.
    """

    stages: tuple[AbstractSolver, ...]
    global_first: bool = eqx.field(static=True)

    def head(self) -> AbstractSolver:
        """A solver that compiles faster, takes the same first steps, and then gives up."""
        return self if self.global_first and len(self.stages) == 2 else self.stages[0]

    def _traits(self, kkt: KKT) -> Traits:
        each = [stage._traits(kkt) for stage in self.stages]
        return replace(
            each[0],
            stages=tuple(name for traits in each for name in traits.stages),
            patience=None,
            needs_lapack=any(traits.needs_lapack for traits in each),
        )

    def _first_general(self, kkt: KKT, start: Point) -> Array:
        local = len(self.stages) - 2
        if not self.global_first:
            return count(local)
        warm = is_near_solution(kkt, start) | lacks_multipliers(kkt, start)
        return count(jnp.where(warm, local, local + 1))

    def _init(self, kkt: KKT, start: Point) -> State:
        members = tuple(stage._init(kkt, start) for stage in self.stages)
        stage = count(0) if len(members) > 2 else self._first_general(kkt, start)
        return State(
            point=start,
            evals=count(self.global_first) + sum(member.evals for member in members),
            members=members,
            steps=jnp.zeros(len(members), jnp.int32),
            stage=stage,
            own_signal=count(members[0].signal if len(members) > 2 else ADAPT),
            last_steps=count(1),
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
            steps = state.steps + new.stride * np.int32(np.arange(len(self.stages)) == index)
            state = _with_member(state, index, new)
            return replace(state, point=new.point, steps=steps, last_steps=count(new.stride))

        return self._in_stage(kkt, state, step)

    def _adapt(self, kkt: KKT, state: State) -> State:
        def adapt(index: int, state: State) -> State:
            own, hand_over = state.members[index], functools.partial(self._hand_over, kkt, index)
            ended = state.own_signal == FAILED
            own = run_if(~ended, functools.partial(self.stages[index]._adapt, kkt), own)
            return run_if(ended, hand_over, _with_member(state, index, own))

        return self._in_stage(kkt, state, adapt)

    def _hand_over(self, kkt: KKT, index: int, state: State) -> State:
        local = len(self.stages) - 2
        if index < local:  # the general methods are still at the start
            stage = self._first_general(kkt, state.members[local].point)
            return replace(state, stage=stage, own_signal=count(ADAPT))
        point, other = state.members[index].best, 2 * local + 1 - index
        residual, resumed = kkt.residual(point), self.stages[other]._resume
        idle = jnp.where(residual < _PROGRESS_FACTOR * state.least, 0, state.idle_stages + 1)
        state = _with_member(state, other, resumed(kkt, state.members[other], point))
        least = jnp.minimum(residual, state.least)
        return replace(state, stage=count(other), least=least, idle_stages=idle)


def _with_member(state: State, index: int, new: Any) -> State:
    members = (*state.members[:index], new, *state.members[index + 1 :])
    evals = state.evals + (new.evals - state.members[index].evals)
    return replace(state, members=members, evals=evals, own_signal=count(new.signal))
