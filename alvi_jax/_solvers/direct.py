"""Solvers that aim straight at the solution of a problem of their own kind, in a loop of their own.

Each holds what depends on the matrices alone, so that instances that share those share it.
"""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._jax.control import choose, replace
from .._model.kkt import KKT, Point
from .base import CHECK, CONTINUE, FAILED, AbstractSolver, AbstractState, count


class State(AbstractState):
    passes: Array  # that are left
    last_steps: Array  # those of the last pass; zero once the driver has tested it
    remaining: Array  # steps
    ray: Array | None = None  # multipliers that may certify infeasibility, if the method meets any

    @property
    def signal(self) -> Array:
        return jnp.where(self.passes > 0, jnp.where(self.last_steps > 0, CHECK, CONTINUE), FAILED)

    @property
    def stride(self) -> Array:
        return self.last_steps


class AbstractDirect(AbstractSolver):
    max_steps: Any

    @abc.abstractmethod
    def _pass(self, kkt: KKT, state: State) -> tuple[Any, ...]:
        """x, p, the steps and evaluations that they took, whether another pass may help, and the
        `ray` if the state has one."""

    def _passes(self, start: Point) -> Any:
        return 2  # the second refines the first

    def _init(self, kkt: KKT, start: Point) -> State:
        passes, remaining = count(self._passes(start)), count(self.max_steps)
        return State(start, count(0), passes, last_steps=count(0), remaining=remaining)

    def _step(self, kkt: KKT, state: State) -> State:
        x, p, steps, evals, hopeful, *ray = self._pass(kkt, state)
        point, steps = kkt.evaluate(x, p), jnp.maximum(steps, 1)
        return State(
            point=choose(point.finite, point, state.point),
            evals=state.evals + evals + 1,
            passes=jnp.where(hopeful & point.finite, state.passes - 1, 0),
            last_steps=steps,
            remaining=state.remaining - steps,
            ray=ray[0] if ray else None,
        )

    def _adapt(self, kkt: KKT, state: State) -> State:
        return replace(state, last_steps=count(0))
