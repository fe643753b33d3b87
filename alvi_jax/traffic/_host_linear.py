"""Linear maps that NumPy or SciPy applies, as operations that JAX can differentiate."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


@dataclasses.dataclass(frozen=True, eq=False)
class HostLinear:
    """A constant linear map, applied in float64 to the last axis of an array.

    Outside `jit` this compiles nothing, and an error in the map is raised as it is. A callback
    would do neither, and has no transpose.

    Attributes:
        shape: The lengths of a result and of an argument.
        forward: From a matrix with a column for each argument, and the machine epsilon of the dtype
            in which they came, to a column for each result.
        backward: The same for the transposed map.
    """

    shape: tuple[int, int]
    forward: Callable[[np.ndarray, float], np.ndarray]
    backward: Callable[[np.ndarray, float], np.ndarray]

    @classmethod
    def of(cls, matrix: Any) -> "HostLinear":
        return cls(matrix.shape, lambda x, _: matrix @ x, lambda x, _: matrix.T @ x)

    def __call__(self, x: Array) -> Array:
        return _primitive().bind(x, linear=self)


def _result(x: Any, *, linear: HostLinear) -> Any:
    return jax.core.ShapedArray((*x.shape[:-1], linear.shape[0]), x.dtype)  # pyright: ignore[reportAttributeAccessIssue]


def _in_numpy(x: Any, linear: HostLinear) -> np.ndarray:
    rows = np.asarray(x, np.float64).reshape(int(np.prod(x.shape[:-1])), x.shape[-1])
    columns = linear.forward(rows.T, float(jnp.finfo(x.dtype).eps))
    return np.asarray(columns.T, x.dtype).reshape(*x.shape[:-1], linear.shape[0])


def _transposed(cotangent: Any, x: Any, *, linear: HostLinear) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None]
    rows, columns = linear.shape
    return [HostLinear((columns, rows), linear.backward, linear.forward)(cotangent)]


def _batched(_: Any, args: Any, axes: Any, *, linear: HostLinear) -> tuple[Array, int | None]:
    if axes[0] is None:
        return linear(args[0]), None
    return linear(jnp.moveaxis(args[0], axes[0], 0)), 0


def _as_callback(x: Array, *, linear: HostLinear) -> Array:
    return jax.pure_callback(lambda x: _in_numpy(x, linear), _result(x, linear=linear), x)


@functools.cache
def _primitive() -> Primitive:
    """Made at first use, so that importing the package does not rest on JAX's tables of rules."""
    primitive = Primitive("host_linear")
    primitive.def_impl(lambda x, *, linear: jax.device_put(_in_numpy(x, linear)))
    primitive.def_abstract_eval(_result)
    ad.deflinear2(primitive, _transposed)
    batching.fancy_primitive_batchers[primitive] = _batched
    mlir.register_lowering(primitive, mlir.lower_fun(_as_callback, multiple_results=False))
    return primitive
