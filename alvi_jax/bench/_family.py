"""A batch of problems, and the judge of any solver's answers to it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._batching.scheduler import map_chunks
from .._common.numerics import eps_of, max_norm, worst
from .._entry.batch import batch_axes
from .._entry.solve import solve
from .._jax.control import full_precision
from .._model.kkt import bind
from .._model.problem import VI, require_problem
from .._model.tracing import layout_of, traced
from .._solvers.extragradient import Extragradient
from .._solvers.parts.lifted import hidden_term, joint_prox, user_rows
from ..diagnostics._shared import bind_solution

_WIDEST = 4096  # instances that an accelerator takes at once
_FITTING_STEPS = 2000


class Family:
    """Programs take `arrays`, the batched leaves, and hold what the instances share."""

    def __init__(self, inputs: Any, in_axes: Any, chunk_size: int | None = None) -> None:
        if not isinstance(inputs, tuple | list) or len(inputs) not in (2, 3):
            raise TypeError(f"A family must be (problem, u0, args), got {type(inputs).__name__}.")
        require_problem(inputs[0])
        inputs = (*inputs, None)[:3]
        axes, self.size = batch_axes(inputs, in_axes)
        self._leaves, self._treedef = jax.tree.flatten(inputs)
        self._axes = {place: axis for place, axis in enumerate(axes) if axis is not None}
        self.arrays = [jnp.asarray(self._leaves[place]) for place in self._axes]
        self.in_axes, self.chunk_size = in_axes, chunk_size
        self.layout = layout_of(*self.instance(0))

    def filled(self, arrays: list[Any]) -> tuple[VI, Any, Any]:
        """The inputs, with these in place of the batched arrays."""
        own = dict(zip(self._axes, arrays, strict=True))
        return self._treedef.unflatten([own.get(i, x) for i, x in enumerate(self._leaves)])

    def instance(self, index: int) -> tuple[VI, Any, Any]:
        pairs = zip(self.arrays, self._axes.values(), strict=True)
        return self.filled([jnp.take(array, index, axis) for array, axis in pairs])

    def mapped(self, fn: Callable[..., Any]) -> Any:
        """A program of `arrays` and further batches, from `fn(problem, u0, args, *further)`."""
        width = self.chunk_size or (1 if jax.default_backend() == "cpu" else _WIDEST)

        def run(arrays: list[Array], *further: Any) -> Any:
            pairs = zip(arrays, self._axes.values(), strict=True)
            lanes = [jnp.moveaxis(array, axis, 0) for array, axis in pairs], further
            with full_precision():
                return map_chunks(lambda _, one: fn(*self.filled(one[0]), *one[1]), lanes, width)

        return jax.jit(run)

    def checked(self, value: Any) -> Any:
        """One instance's answer, in the problem's dtype."""
        self.layout.require_match(value, "The solver's result", "`u0`")
        return self.layout.unflatten(self.layout.flatten(value))

    @functools.cached_property
    def _judges(self) -> list[Any]:
        return [self.mapped(fn) for fn in (_residual, _fitted_multipliers, _passes_row_test)]

    def residuals(self, values: Any, multipliers: Any) -> np.ndarray:
        return np.asarray(self._judges[0](self.arrays, values, multipliers), float)

    def multipliers(self, values: Any) -> Any:
        """Those of the projected step from each value. They are exact at a solution, and a poor
        choice can only overstate a residual."""
        return self._judges[1](self.arrays, values)

    def passes_row_test(self, values: Any, multipliers: Any) -> np.ndarray:
        return np.asarray(self._judges[2](self.arrays, values, multipliers))


def _residual(problem: VI, u0: Any, args: Any, value: Any, multipliers: Any) -> Array:
    """The natural residual of the KKT conditions, at a point that may lie anywhere."""
    problem = traced(problem, u0, args)
    kkt = bind(problem, u0)[0]
    x, p = bind_solution(kkt, problem, (value, multipliers))
    point = kkt.evaluate(x, p)
    primal, dual = kkt.natural_parts(point)
    if hidden_term(kkt) is not None:  # no solver returns that multiplier
        primal = jnp.abs(x - joint_prox(kkt, x - point.force, 1.0, p)[0])
        dual = jnp.where(user_rows(kkt), dual, 0.0)
    # Far enough out, a projection rounds the whole step away.
    blocks = (kkt.primal.separable and hidden_term(kkt) is None, x), (kkt.dual.separable, p)
    floors = [eps_of(x) * max_norm(part)[None] for exact, part in blocks if not exact and part.size]
    residual = worst(primal, dual, jnp.abs(x - kkt.domain.prox(x)), *floors)
    return jnp.where(point.finite & ~kkt.primal.is_empty(), residual, jnp.inf)


def _fitted_multipliers(problem: VI, u0: Any, args: Any, value: Any) -> tuple[Any, ...]:
    if not problem.constraints:
        return ()
    problem = traced(problem, u0, args)
    layout = problem.layout
    x, g = layout.flatten(value), layout.flatten(problem._force(value, None))

    def pull(y: Any, _: Any) -> Any:
        return layout.unflatten(layout.flatten(y) - x + g)

    step = VI(pull, problem.domain, problem.regularizer, problem.constraints)
    return solve(step, value, max_steps=_FITTING_STEPS, throw=False).multipliers


def _passes_row_test(problem: VI, _: Any, args: Any, value: Any, multipliers: Any) -> Array:
    """The default stopping test, which a solve of no steps makes once it has projected `value`."""
    options = {"multipliers": multipliers, "max_steps": 0, "throw": False}
    found = solve(problem, value, args, solver=Extragradient(1.0), **options)
    layout = layout_of(problem, value, args)
    x = layout.flatten(value)
    return found.converged & (max_norm(layout.flatten(found.value) - x) <= 1e-5 * max_norm(x))
