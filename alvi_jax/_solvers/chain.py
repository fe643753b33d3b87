"""Solvers that run as stages of one. Each goes on until it fails, and then the next takes over."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._jax.control import lane_by_lane, replace, run_if, select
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
    least: Array  # the least residual at the end of any stage
    idle_stages: Array
    specialists: int = eqx.field(static=True)

    def of_stage(self, fn: Callable[[Any], Any]) -> Any:
        found = fn(self.members[0])
        for index, member in enumerate(self.members[1:], 1):
            found = select(self.stage == index, fn(member), found)
        return found

    @property
    def signal(self) -> Array:
        own = self.of_stage(lambda member: count(member.signal))
        handing_over = jnp.where(self.stage < self.specialists, STALLED, count(ADAPT))
        own = jnp.where(own == FAILED, handing_over, own)
        return jnp.where(self.idle_stages > _MAX_IDLE_STAGES, FAILED, own)

    @property
    def polish_patience(self) -> Array:
        return self.of_stage(lambda member: count(member.polish_patience))

    @property
    def stride(self) -> Array:
        return self.of_stage(lambda member: count(member.stride))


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
        specialists, members = len(self.stages) - 2, tuple(s._init(kkt, start) for s in self.stages)
        return State(
            point=start,
            evals=count(self.global_first) + sum(member.evals for member in members),
            members=members,
            steps=jnp.zeros(len(members), jnp.int32),
            stage=count(0) if specialists else self._first_general(kkt, start),
            least=jnp.full((), jnp.inf, start.x.dtype),
            idle_stages=count(0),
            specialists=specialists,
        )

    def _in_stage(self, kkt: KKT, state: State, fn: Callable[..., Any]) -> State:
        """Replace the state of the present stage by `fn(solver, its state)`."""
        members, shares_products = [], self.stages[0]._traits(kkt).is_vectorised
        for index, (solver, old) in enumerate(zip(self.stages, state.members, strict=True)):
            chosen, update = state.stage == index, functools.partial(fn, solver)
            if index and shares_products:  # so that the instances that are settled spend nothing
                update = functools.partial(_where_chosen, chosen, update)
            members.append(run_if(chosen, update, old))
        spent = sum(new.evals - old.evals for new, old in zip(members, state.members, strict=True))
        return replace(state, members=tuple(members), evals=state.evals + spent)

    def _step(self, kkt: KKT, state: State) -> State:
        state = self._in_stage(kkt, state, lambda solver, own: solver._step(kkt, own))
        present = jnp.arange(len(self.stages), dtype=jnp.int32) == state.stage
        steps = state.steps + jnp.where(present, state.stride, 0)
        return replace(state, point=state.of_stage(lambda member: member.point), steps=steps)

    def _adapt(self, kkt: KKT, state: State) -> State:
        ended = state.of_stage(lambda own: count(own.signal)) == FAILED
        state = run_if(ended, functools.partial(self._hand_over, kkt), state)
        return self._in_stage(kkt, state, lambda solver, own: solver._adapt(kkt, own))

    def _hand_over(self, kkt: KKT, state: State) -> State:
        local, (first, second) = state.specialists, state.members[-2:]
        # After a specialist, this is still the start.
        point = select(state.stage == local, first.best, second.best)
        residual, stage = kkt.residual(point), 2 * local + 1 - state.stage
        if local:
            stage = jnp.where(state.stage < local, self._first_general(kkt, point), stage)
        members = list(state.members)
        for index in (local, local + 1):
            resume = functools.partial(self.stages[index]._resume, kkt, point=point)
            members[index] = run_if(stage == index, resume, members[index])
        idle = jnp.where(residual < _PROGRESS_FACTOR * state.least, 0, state.idle_stages + 1)
        least = jnp.minimum(residual, state.least)
        return replace(state, members=tuple(members), stage=stage, least=least, idle_stages=idle)


def _where_chosen(chosen: Array, update: Callable[[Any], Any], state: Any) -> Any:
    return lane_by_lane(lambda: run_if(chosen, update, state))
