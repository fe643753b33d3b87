"""Small guarded operations on flat vectors."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_SHORT = 64
LONGEST_CONSTANT = 256  # entries of a vector that is written into the program


def eps_of(x: Any) -> float:
    return float(jnp.finfo(x.dtype).eps)


def tiny_of(x: Any) -> float:
    return float(jnp.finfo(x.dtype).tiny)


def huge_of(x: Any) -> float:
    """A force that stands for an infinite one: beyond any step's reach, yet far from overflow."""
    return float(jnp.finfo(x.dtype).max) ** 0.6


def by_precision(x: Any, double: float, single: float) -> float:
    """Pick the constant that suits the dtype of `x`."""
    return double if jnp.finfo(x.dtype).bits >= 64 else single


def where(condition: Any, a: Any, b: Any) -> Array:
    """`jnp.where`, which is traced several times faster if nothing needs promoting."""
    if isinstance(a, Array) and isinstance(b, float):
        b = jax.lax.full_like(a, b) if jnp.issubdtype(a.dtype, jnp.floating) else b
    alike = isinstance(a, Array) and isinstance(b, Array) and jax.typeof(a) == jax.typeof(b)
    if alike and getattr(condition, "shape", None) in ((), a.shape) and condition.dtype == bool:
        return jax.lax.select(condition, a, b)
    return jnp.where(condition, a, b)


def max_norm(x: Array) -> Array:
    return jnp.max(jnp.abs(x), initial=0.0)


def worst(*errors: Array) -> Array:
    """The largest entry of non-negative vectors, with NaN as infinity."""
    return functools.reduce(jnp.maximum, (jnp.max(_nan_as_inf(e)) for e in _joined(errors)))


def _nan_as_inf(x: Array) -> Array:
    return where(jnp.isnan(x), jnp.full_like(x, jnp.inf), x)


def _joined(vectors: tuple[Array, ...]) -> list[Array]:
    """Short vectors as one. XLA does not vectorise a reduction over a concatenation."""
    filled = [v for v in vectors if v.size]
    is_short = len(filled) > 1 and all(v.ndim == 1 and v.size <= _SHORT for v in filled)
    return [jnp.concatenate(filled)] if is_short else filled


def reduced(
    added: Sequence[Array], compared: Sequence[Array] = (), least: float = 0.0
) -> Sequence[Array]:
    """The sums of some arrays and the maxima of others, or `least`, along the last axis.

    Short ones of one shape are reduced in one kernel, which XLA does not vectorise.
    """
    arrays, count = (*added, *compared), len(added)
    if len(arrays) == 1 or arrays[0].shape[-1] > _SHORT:
        return [v.sum(-1) for v in added] + [v.max(-1, initial=least) for v in compared]

    def combine(old: Any, new: Any) -> tuple[Array, ...]:
        pairs = enumerate(zip(old, new, strict=True))
        return tuple(jax.lax.add(*pair) if i < count else jax.lax.max(*pair) for i, pair in pairs)

    first = tuple(np.array(0 if i < count else least, v.dtype) for i, v in enumerate(arrays))
    return jax.lax.reduce(arrays, first, combine, (arrays[0].ndim - 1,))


def maxima(*vectors: Array) -> Sequence[Array]:
    """The largest entry of each vector, or zero, with NaN as infinity. It has no derivative."""
    return reduced((), [_nan_as_inf(v) for v in vectors])


def sums(*vectors: Array) -> Sequence[Array]:
    return reduced(vectors)


def norms(*vectors: Array) -> list[Array]:
    return [jnp.sqrt(total) for total in reduced([v * v for v in vectors])]


def norm(x: Array) -> Array:
    return jnp.sqrt(jnp.sum(x * x))


def rms(x: Array) -> Array:
    return norm(x) / max(x.size, 1) ** 0.5


def safe_norm(x: Array) -> Array:
    """The Euclidean norm of the last axis, kept as an axis, with a zero derivative at zero."""
    square = jnp.sum(x * x, axis=-1, keepdims=True)
    zero = square == 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, square)))


def divide(numerator: Any, denominator: Array, default: Any = 0.0) -> Array:
    """The quotient, or `default` where the denominator is zero, with finite derivatives."""
    nonzero, stand_in = denominator != 0, 1.0
    if np.size(numerator) > np.size(denominator):  # or XLA adds a kernel for the reciprocal
        stand_in = jnp.maximum(jax.lax.stop_gradient(numerator), 1.0)
    return where(nonzero, numerator / where(nonzero, denominator, stand_in), default)


def typical(sizes: Array) -> Array:
    """The geometric mean of the positive entries, or zero if there are none."""
    live = sizes > 0
    logs = jnp.sum(jnp.log(jnp.where(live, sizes, 1.0)))
    return jnp.exp(divide(logs, jnp.sum(live, dtype=sizes.dtype), -jnp.inf))


def all_finite(*vectors: Array) -> Array:
    """v - v is NaN unless v is finite. XLA takes fewer kernels to reduce numbers than booleans."""
    return jnp.equal(functools.reduce(jnp.add, (jnp.sum(v - v) for v in _joined(vectors)), 0.0), 0)


def finite_or(x: Array, default: Any = 0.0) -> Array:
    return where(jnp.isfinite(x), x, default)


def indices(size: int) -> Any:
    """0, 1, ... as a constant if that is short, since XLA would compile a kernel to count."""
    return (np if size <= _SHORT else jnp).arange(size, dtype=np.int32)


def pick(array: Array, index: Array, axis: int = 0) -> Array:
    return jax.lax.dynamic_index_in_dim(
        array, index, axis, keepdims=False, allow_negative_indices=False
    )


def probe(like: Array, seed: Any = 0) -> Array:
    """A fixed pseudo-random vector with entries of either sign and sizes in [0.5, 1].

    An integer hash compiles much faster than `jax.random`, and a short constant faster still.
    """
    xp: Any = np if isinstance(seed, int) and like.shape[0] <= LONGEST_CONSTANT else jnp
    bits = xp.arange(like.shape[0], dtype=np.uint32) + xp.full(1, seed + 1, np.uint32) * 7654321
    for multiplier in (0x2C1B3C6D, 0x297A2D39, 0x2C1B3C6D):
        bits = (bits ^ (bits >> 15)) * multiplier
    uniform = (bits >> 12).astype(like.dtype) / 2.0**20
    return jnp.asarray(xp.where(uniform < 0.5, uniform - 1, uniform))


def sizes(x: Array) -> Array:
    """A guess at each entry's size, for first steps. It has units, so no verdict may rest on it."""
    return jnp.abs(x) + jnp.clip(max_norm(x), by_precision(x, 1e-3, 0.1), 1.0)
