"""Small guarded operations on flat vectors."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_SHORT = 64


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
    """The largest entry of non-negative vectors, with NaN as infinity.

    They are reduced one by one because XLA does not vectorise a reduction over a concatenation.
    """
    tops = [jnp.max(jnp.where(jnp.isnan(e), jnp.inf, e)) for e in errors if e.size]
    return functools.reduce(jnp.maximum, tops)


def _together(combine: Any, alone: Any, vectors: tuple[Array, ...]) -> tuple[Array, ...]:
    """Reduces short vectors of one length in one kernel, which XLA does not vectorise."""
    if len(vectors) == 1 or vectors[0].size > _SHORT:
        return tuple(map(alone, vectors))
    zeros = (np.zeros((), vectors[0].dtype),) * len(vectors)
    return jax.lax.reduce(vectors, zeros, lambda a, b: tuple(map(combine, a, b)), (0,))


def maxima(*vectors: Array) -> tuple[Array, ...]:
    """The largest entry of each vector, or zero, with NaN as infinity. It has no derivative."""
    clean = tuple(where(jnp.isnan(v), jnp.full_like(v, jnp.inf), v) for v in vectors)
    return _together(jax.lax.max, functools.partial(jnp.max, initial=0.0), clean)


def sums(*vectors: Array) -> tuple[Array, ...]:
    return _together(jax.lax.add, jnp.sum, vectors)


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
    nonzero = denominator != 0
    return where(nonzero, numerator / where(nonzero, denominator, 1.0), default)


def typical(sizes: Array) -> Array:
    """The geometric mean of the positive entries, or zero if there are none."""
    live = sizes > 0
    logs = jnp.sum(jnp.log(jnp.where(live, sizes, 1.0)))
    return jnp.exp(divide(logs, jnp.sum(live, dtype=sizes.dtype), -jnp.inf))


def all_finite(*vectors: Array) -> Array:
    """v - v is NaN unless v is finite. XLA takes fewer kernels to reduce numbers than booleans."""
    return jnp.equal(functools.reduce(jnp.add, (jnp.sum(v - v) for v in vectors)), 0)


def finite_or(x: Array, default: Any = 0.0) -> Array:
    return where(jnp.isfinite(x), x, default)


def probe(like: Array, seed: Any = 0) -> Array:
    """A fixed pseudo-random vector with entries of either sign and sizes in [0.5, 1].

    An integer hash compiles much faster than `jax.random`, and probes need no more.
    """
    bits = jax.lax.iota(jnp.uint32, like.shape[0]) + jnp.asarray(seed + 1, jnp.uint32) * 7654321
    for multiplier in (0x2C1B3C6D, 0x297A2D39, 0x2C1B3C6D):
        bits = (bits ^ (bits >> 15)) * multiplier
    uniform = (bits >> 12).astype(like.dtype) / 2.0**20
    return jnp.where(uniform < 0.5, uniform - 1, uniform)


def sizes(x: Array) -> Array:
    """A guess at each entry's size, for first steps. It has units, so no verdict may rest on it."""
    return jnp.abs(x) + jnp.clip(max_norm(x), by_precision(x, 1e-3, 0.1), 1.0)
