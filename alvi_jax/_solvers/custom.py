"""The adaptor for a user's own solver."""

import abc
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._jax.control import replace
from .._jax.tracing import HoldsUserCode, Program
from .._model.kkt import KKT, Point
from .base import AbstractSolver, AbstractState, Traits, count
from .parts.lifted import project

# A KKT map for tracing the solver's own code alone.
_STAND_IN = SimpleNamespace(at=lambda w: SimpleNamespace(field=jnp.sin(w)), prox=jnp.multiply)


class Problem:
    """A problem as a `Solver` sees it: find the vector w with w = project(w - operator(w)).

    w holds the entries of `u` in the order of `jax.tree.leaves`, and then the multipliers, if there
    are any. So one method covers every kind of domain, regularizer and constraint.
    """

    def __init__(self, kkt: Any) -> None:
        self._kkt, self._calls = kkt, 0

    def operator(self, w: Array) -> Array:
        """G(u), with the forces of the constraints added, and then minus their values.

        Each call in your code counts once in `stats.operator_evals`, even if it is inside a loop.
        """
        self._calls += 1
        return self._kkt.at(w).field

    def project(self, w: Array, step: Any = 1.0) -> Array:
        """The nearest point with u in the domain and multipliers of the right sign.

        With a regularizer this is its prox, so `step` must be the step that led to `w`.
        """
        return self._kkt.prox(w, step)


class State(AbstractState):
    memory: Any


class Solver(AbstractSolver, HoldsUserCode):
    """A solver of your own. Declare its options as fields, and write `step`.

    The library decides when to stop and with what status, and supplies batching and derivatives.
    """

    def init(self, problem: Problem, w: Array, g: Array) -> Any:
        """The memory for the first step, as any pytree of arrays. The default is None.

        Args:
            problem: The `Problem`.
            w: The start.
            g: `problem.operator(w)`, which the library has already evaluated.
        """
        return None

    @abc.abstractmethod
    def step(self, problem: Problem, w: Array, g: Array, memory: Any) -> tuple[Array, Any]:
        """The next point and the next memory, each shaped like the one given.

        The arguments are those of `init`. A point outside the domain is projected on it.
        """

    def _first_memory(self, problem: Problem, w: Array, g: Array) -> Any:
        def settle(leaf: Any) -> Array:
            real = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            return jnp.asarray(leaf, w.dtype if real else jnp.result_type(leaf))

        return jax.tree.map(settle, self.init(problem, w, g))

    def _traced(self, u: Any, multipliers: Callable[[], Any]) -> "Solver":
        def first_step(solver: Solver, w: Array, g: Array) -> Any:
            problem = Problem(_STAND_IN)
            return solver.step(problem, w, g, solver._first_memory(problem, w, g))

        leaves = jax.tree.leaves((u, multipliers()))
        w = jax.ShapeDtypeStruct((sum(leaf.size for leaf in leaves),), leaves[0].dtype)
        return self._with(_program=Program.of_call(first_step, self, w, w))

    def _init(self, kkt: KKT, start: Point) -> State:
        problem = Problem(kkt)
        memory = self._first_memory(problem, start.w, start.field)
        return State(point=start, evals=count(problem._calls), memory=memory)

    def _step(self, kkt: KKT, state: State) -> State:
        problem, old = Problem(kkt), (state.point.w, state.memory)
        new = self.step(problem, old[0], state.point.field, old[1])
        expected, found = jax.tree.map(jnp.shape, old), jax.tree.map(jnp.shape, new)
        if found != expected:
            raise ValueError(
                f"`{type(self).__name__}.step` must return a pair (w, memory) with the shapes that "
                f"it was given, {expected}, got {found}."
            )
        w, memory = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), new, old)
        evals = state.evals + problem._calls + 1
        return State(point=kkt.at(project(kkt, w)), evals=evals, memory=memory)

    def _traits(self, kkt: KKT) -> Traits:
        return replace(super()._traits(kkt), can_unroll=True)
