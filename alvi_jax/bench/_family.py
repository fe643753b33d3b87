"""A batch of problems, and programs mapped over it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._batching.scheduler import map_chunks
from .._common.trees import has_dtype
from .._entry.batch import batch_axes
from .._jax.control import full_precision
from .._jax.platforms import on_platform, platform_of
from .._model.problem import VI, require_problem
from .._model.tracing import layout_of

_WIDEST = 4096  # instances that an accelerator takes at once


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
        # Under `jit`, `solve_batch` cannot see where its inputs were placed.
        placed = [x for x in self._leaves if isinstance(x, jax.Array) and x.committed]
        self.devices = sorted(placed[0].devices(), key=lambda d: d.id) if placed else None
        self.platform = platform_of(placed)
        self._programs: dict[Any, Any] = {}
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
        width = self.chunk_size or (1 if self.platform == "cpu" else _WIDEST)

        def run(arrays: list[Array], *further: Any) -> Any:
            pairs = zip(arrays, self._axes.values(), strict=True)
            lanes = [jnp.moveaxis(array, axis, 0) for array, axis in pairs], further
            with full_precision(), on_platform(self.platform):
                return map_chunks(lambda _, one: fn(*self.filled(one[0]), *one[1]), lanes, width)

        return jax.jit(run)

    def apply(self, fn: Callable[..., Any], *further: Any) -> Any:
        """Run `mapped(fn)`, which is compiled once for all solvers."""
        if fn not in self._programs:
            self._programs[fn] = self.mapped(fn)
        return jax.tree.map(np.array, self._programs[fn](self.arrays, *further))

    def checked(self, value: Any) -> Any:
        """One instance's answer, in the problem's dtype."""
        self.layout.require_match(value, "The solver's result", "`u0`")
        if has_dtype(value, jnp.complexfloating):
            raise TypeError("The solver's result must be real.")
        return self.layout.unflatten(self.layout.flatten(value))
