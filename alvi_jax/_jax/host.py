"""Calling NumPy code from a compiled program."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from .interrupts import stop_if_interrupted
from .platforms import platform


def call_on_host(fn: Callable[..., np.ndarray], *arrays: Array) -> Array:
    """`fn(*arrays)`, shaped like the last of them. `fn` must not keep what it is given.

    Under `vmap` every array gains a leading axis, which has length one if the array is shared.
    """
    like = jax.ShapeDtypeStruct(arrays[-1].shape, arrays[-1].dtype)
    if platform() != "cpu":
        return jax.pure_callback(
            lambda *given: fn(*map(np.asarray, given)).astype(like.dtype),
            like,
            *arrays,
            vmap_method="expand_dims",
        )
    # This copies nothing, and costs a tenth as much to call.
    from jax.experimental.buffer_callback import buffer_callback

    def write(_: object, result: object, *given: object) -> None:
        stop_if_interrupted()
        np.asarray(result)[...] = fn(*map(np.asarray, given))

    return buffer_callback(write, like, vmap_method="expand_dims")(*arrays)
