"""Running a small program as one CPU kernel, on jaxlib 0.10 and 0.12.

There, launching the kernels of a small loop costs far more than their arithmetic. XLA has a mark
for its own tiny loops, which it compiles whole. Its emitter knows only plain operations, so the
mark is given only to programs that hold nothing else.
"""

import contextvars
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxpr_as_fun

from .._common.checks import is_concrete
from .platforms import platform
from .programs import REARRANGING, equations
from .workarounds import HAS_SMALL_CALLS

T = TypeVar("T")

# XLA splits an operation over threads, which one kernel cannot do, once it moves 512 kB or does
# some 18,000 operations at more than one a byte.
_LARGEST_BYTES = 200_000
_MOST_ARITHMETIC = 4000  # in the user's function, whose derivative takes a few times as much
LARGEST_REDUCTION = 4095  # XLA gives larger ones to a library, which one kernel cannot call
_PLAIN = (REARRANGING - {"gather", "sharding_constraint"}) | frozenset(
    """abs add add_any and argmax argmin atan2 ceil clamp cond cos cosh custom_jvp_call
    custom_vmap_call div empty eq exp exp2 expm1 floor ge gt integer_pow iota is_finite jit
    le log log1p logistic lt lt_to max min mul ne not one_minus_square optimization_barrier or pow
    pvary reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem round rsqrt scan
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stop_gradient
    sub tan tanh unvmap_any unvmap_max reduce while xla_metadata_value xor""".split()
)
_inside = contextvars.ContextVar("inside", default=False)


def is_plain(program: Any) -> bool:
    """Whether a traced program can be one kernel."""
    if not HAS_SMALL_CALLS or platform() != "cpu" or jax.config.jax_disable_jit:  # pyright: ignore[reportAttributeAccessIssue]
        return False
    return all(map(_is_plain, equations(program)))


def _is_number(var: Any) -> bool:
    return isinstance(getattr(var.aval, "dtype", None), np.dtype)


def _is_plain(eqn: Any) -> bool:
    name, arrays = eqn.primitive.name, (*eqn.invars, *eqn.outvars)
    if name == "reshard":  # on one device's share, it moves nothing
        return jax.sharding.get_abstract_mesh().are_all_axes_manual
    if name not in _PLAIN | {"dot_general"} or not all(map(_is_number, arrays)):
        return False
    if any(var.aval.size * var.aval.dtype.itemsize > _LARGEST_BYTES for var in arrays):
        return False
    shapes = [getattr(var.aval, "shape", ()) for var in eqn.invars]
    largest = max(map(math.prod, shapes), default=0)
    if name == "dot_general":  # a product of two matrices goes to a library too
        axes = zip(shapes, *eqn.params["dimension_numbers"], strict=True)
        free = [math.prod(np.delete(shape, [*summed, *batch])) for shape, summed, batch in axes]
        return min(free) <= 1 and (max(free) > 1 or largest <= LARGEST_REDUCTION)
    return largest <= LARGEST_REDUCTION or not name.startswith("reduce")


def is_light(program: Any) -> bool:
    """Whether a program of the user's can be part of one kernel."""
    counted = (
        eqn
        for eqn in equations(program)
        if eqn.primitive.name not in REARRANGING | {"dot_general", "jit", "custom_jvp_call"}
    )
    arithmetic = sum(var.aval.size for eqn in counted for var in eqn.outvars)
    return is_plain(program) and arithmetic <= _MOST_ARITHMETIC


def in_one_kernel() -> bool:
    """Whether the code now being traced is meant for one kernel, and so should avoid LAPACK."""
    return _inside.get()


def map_rows(fn: Callable[[Any], T], rows: Any) -> T:
    """`vmap`, which one kernel replaces by a loop since it has no product of matrices."""
    return jax.lax.map(fn, rows) if in_one_kernel() else jax.vmap(fn)(rows)


def matmul(a: Any, b: Any) -> Any:
    """`a @ b`, which one kernel computes as a single sum if that is small, or else row by row."""
    if in_one_kernel() and len(a) * b.size <= LARGEST_REDUCTION:
        return jnp.sum(a[:, :, None] * b[None], axis=1)
    return map_rows(lambda row: row @ b, a)


def _is_argument(array: Any) -> bool:
    return array.size > 0 and not is_concrete(array)


def _constant(array: Any) -> Any:
    return array if array.size else jnp.zeros(array.shape, array.dtype)


def as_one_kernel(fn: Callable[[], T]) -> T:
    """`fn()`, as one kernel if it can be. It must not be batched or differentiated afterwards."""
    if in_one_kernel():
        return fn()
    token = _inside.set(True)
    try:
        program, shapes = jax.make_jaxpr(lambda: fn(), return_shape=True)()
    finally:
        _inside.reset(token)

    treedef = jax.tree.structure(shapes)
    if not is_plain(program):
        return treedef.unflatten(jaxpr_as_fun(program)())
    filled = [jnp.asarray(array) for array in program.consts if _is_argument(array)]

    def kernel(filled: list[Any]) -> list[Any]:
        given = iter(filled)
        arrays = [next(given) if _is_argument(a) else _constant(a) for a in program.consts]
        results = jaxpr_as_fun(program.replace(consts=arrays))()
        # XLA aborts if it simplifies away the last use of an argument, so each gets one that stays.
        total = sum((array.ravel()[0].astype(jnp.float32) for array in filled), jnp.float32(0))
        never = (total > 1) & (total < -1)
        first = next(index for index, result in enumerate(results) if result.size)
        results[first] = jnp.where(never, jnp.zeros_like(results[first]), results[first])
        return results

    results = jax.jit(kernel)(jax.lax.optimization_barrier(filled))
    marked: Any = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return treedef.unflatten(marked)
