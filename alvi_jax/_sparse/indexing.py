"""Gathers and scatters by constant indices that are known to be valid.

`jax.numpy` would wrap negative indices round, and XLA folds that arithmetic slowly when compiling.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array


def take(vector: Array, indices: np.ndarray) -> Array:
    dimensions = jax.lax.GatherDimensionNumbers((), (0,), (0,))
    indices = indices.astype(np.int32, copy=False)[..., None]
    return jax.lax.gather(vector, indices, dimensions, (1,), mode="promise_in_bounds")


def accumulate(
    scatter: Callable[..., Array], start: Array, indices: np.ndarray, terms: Array
) -> Array:
    """With `scatter` such as `jax.lax.scatter_add`, and sorted indices."""
    dimensions = jax.lax.ScatterDimensionNumbers((), (0,), (0,))
    options = {"indices_are_sorted": True, "mode": "promise_in_bounds"}
    return scatter(start, indices[:, None], terms, dimensions, **options)
