"""Control flow that stays cheap under `vmap`."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any, unvmap_max
from jax import Array
from jax.custom_batching import custom_vmap, sequential_vmap

from .._common.numerics import where
from .platforms import on_platform, platform
from .programs import Closed
from .workarounds import computed_once

T = TypeVar("T")

_GATHERS = 16  # that an accelerator takes if every lane needs the work


def replace(state: T, /, **changes: Any) -> T:
    """Copy a state with some fields changed."""
    return dataclasses.replace(state, **changes)  # pyright: ignore[reportArgumentType]


def fields_of(module: Any) -> dict[str, Any]:
    return {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}


def select(condition: Array, if_true: T, if_false: T) -> T:
    if len(jax.tree.leaves(if_true)) > 2:
        condition = computed_once(condition)
    return jax.tree.map(lambda a, b: a if a is b else where(condition, a, b), if_true, if_false)


def branch(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """A `cond` for work so light that every lane may do both parts. For one lane it beats `select`
    on arrays that exist already: it copies them, where XLA would compile a kernel for each."""
    return jax.lax.cond(_once_if_batched(condition), if_true, if_false)


def choose(condition: Array, if_true: T, if_false: T) -> T:
    return branch(condition, lambda: if_true, lambda: if_false)


def run_if(condition: Array, fn: Callable[[T], T], value: T) -> T:
    """Return `fn(value)` where `condition` holds, and `value` elsewhere.

    A batched `cond` always runs both branches. This one is skipped whenever no lane needs it.
    """

    def where_wanted(old: T) -> T:
        return select(true_unless_batched(condition), fn(old), old)

    return jax.lax.cond(unvmap_any(condition), where_wanted, lambda old: old, value)


def in_any_lane(condition: Array) -> Array:
    """The condition itself, or under `vmap` whether it holds for any instance."""
    return unvmap_any(condition)


def most_of_lanes(count: Array) -> Array:
    """The integer itself, or under `vmap` the largest of any instance."""
    return unvmap_max(count)


def least_of_lanes(count: Array) -> Array:
    return -most_of_lanes(-count)


@custom_vmap
def true_unless_batched(condition: Array) -> Array:
    """Lets XLA drop the selects of a lone lane, each of which it would compile as a kernel."""
    return jnp.ones_like(condition)


true_unless_batched.def_vmap(lambda _, batched, condition: (condition, batched[0]))
_once_if_batched = custom_vmap(lambda condition: condition)
_once_if_batched.def_vmap(lambda _, batched, condition: (computed_once(condition), batched[0]))


def lane_by_lane(fn: Callable[[], T]) -> T:
    """`fn()`, which `vmap` turns into a loop on a CPU.

    Lanes then never wait for each other, and work done before this call is still shared.
    """
    if platform() != "cpu":
        return fn()
    # The batching rule traces its function again, which a `jit` of its own makes free.
    return sequential_vmap(jax.jit(lambda closed: closed()))(Closed(fn))


def run_where_needed(condition: Array, fn: Callable[[T], T], value: T) -> T:
    """`run_if` for costly work that few lanes need. Under `vmap` they are gathered, a few at a
    time, and the others spend nothing."""
    leaves, treedef = jax.tree.flatten((condition, Closed(jax.jit(fn), value), value))

    def single(leaves: list[Any]) -> T:
        condition, fn, value = treedef.unflatten(leaves)
        return jax.lax.cond(condition, lambda: fn(value), lambda: value)

    def batch(leaves: list[Any], batched: list[bool]) -> T:
        axes = [0 if flag else None for flag in batched]
        size = len(leaves[batched.index(True)])
        width = 1 if platform() == "cpu" else -(-size // _GATHERS)

        def of_lanes(lanes: Array) -> T:
            pairs = zip(leaves, batched, strict=True)
            own = [x.at[lanes].get(mode="clip") if flag else x for x, flag in pairs]
            return update(own) if width == 1 else jax.vmap(update, (axes,))(own)

        def update(leaves: list[Any]) -> T:
            _, fn, value = treedef.unflatten(leaves)
            return fn(value)

        def gather(carry: tuple[Array, T]) -> tuple[Array, T]:
            pending, values = carry
            lanes = jnp.argmax(pending)
            if width > 1:  # the padding repeats a lane that is needed, so it waits for nothing else
                lanes = jnp.nonzero(pending, size=width, fill_value=lanes)[0]
            values = jax.tree.map(
                lambda all_, new: all_.at[lanes].set(new), values, of_lanes(lanes)
            )
            return pending.at[lanes].set(False), values

        first = jax.vmap(lambda leaves: treedef.unflatten(leaves)[::2], (axes,))(leaves)
        return jax.lax.while_loop(lambda carry: jnp.any(carry[0]), gather, first)[1]

    return with_batch_rule(single, batch, leaves)


def with_batch_rule(
    single: Callable[[list[Any]], T], batch: Callable[[list[Any], list[bool]], T], leaves: list[Any]
) -> T:
    """`single(leaves)`, which `vmap` turns into `batch(leaves, which_are_batched)`.

    Neither may close over a traced array.
    """
    wrapped, device = custom_vmap(single), platform()

    @wrapped.def_vmap
    def _(size: int, flags: Any, leaves: list[Any]) -> tuple[T, Any]:
        with full_precision(), on_platform(device):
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
