"""Control flow that stays cheap under `vmap`."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array
from jax.custom_batching import custom_vmap, sequential_vmap

from .._common.numerics import where
from .programs import Closed
from .workarounds import computed_once

T = TypeVar("T")


def replace(state: T, /, **changes: Any) -> T:
    """Copy a state with some fields changed."""
    return dataclasses.replace(state, **changes)  # pyright: ignore[reportArgumentType]


def fields_of(module: Any) -> dict[str, Any]:
    return {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}


def select(condition: Array, if_true: T, if_false: T) -> T:
    if len(jax.tree.leaves(if_true)) > 2:
        condition = computed_once(condition)
    return jax.tree.map(lambda a, b: a if a is b else where(condition, a, b), if_true, if_false)


def run_if(condition: Array, fn: Callable[[T], T], value: T) -> T:
    """Return `fn(value)` where `condition` holds, and `value` elsewhere.

    A batched `cond` always runs both branches. This one is skipped whenever no lane needs it.
    """

    def where_wanted(old: T) -> T:
        return select(_true_unless_batched(condition), fn(old), old)

    return jax.lax.cond(unvmap_any(condition), where_wanted, lambda old: old, value)


def in_any_lane(condition: Array) -> Array:
    """The condition itself, or under `vmap` whether it holds for any instance."""
    return unvmap_any(condition)


@custom_vmap
def _true_unless_batched(condition: Array) -> Array:
    """Lets XLA drop the selects of a lone lane, each of which it would compile as a kernel."""
    return jnp.ones_like(condition)


_true_unless_batched.def_vmap(lambda _, batched, condition: (condition, batched[0]))


def lane_by_lane(fn: Callable[[], T]) -> T:
    """`fn()`, which `vmap` turns into a loop on a CPU.

    Lanes then never wait for each other, and work done before this call is still shared.
    """
    if jax.default_backend() != "cpu":
        return fn()
    # The batching rule traces its function again, which a `jit` of its own makes free.
    return sequential_vmap(jax.jit(lambda closed: closed()))(Closed(fn))


def with_batch_rule(
    single: Callable[[list[Any]], T], batch: Callable[[list[Any], list[bool]], T], leaves: list[Any]
) -> T:
    """`single(leaves)`, which `vmap` turns into `batch(leaves, which_are_batched)`.

    Neither may close over a traced array.
    """
    wrapped = custom_vmap(single)

    @wrapped.def_vmap
    def _(size: int, flags: Any, leaves: list[Any]) -> tuple[T, Any]:
        with full_precision():
            if not any(flags[0]):
                result = single(leaves)
                return result, jax.tree.map(lambda _: False, result)
            result = batch(leaves, flags[0])
        return result, jax.tree.map(lambda _: True, result)

    return wrapped(leaves)


def placeholder(fn: Callable[[], T]) -> T:
    """Zeros shaped like the result of `fn`, which is not run."""
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(fn))


def full_precision() -> Any:
    """A context in which GPUs do not round float32 matrix products to TF32."""
    return jax.default_matmul_precision("highest")
