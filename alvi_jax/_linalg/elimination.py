"""Gaussian elimination in plain loops, for small systems inside one kernel, which has no LAPACK."""

import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import indices, pick

LARGEST_ORDER = 48  # beyond this, LAPACK repays the cost of separate kernels


def eliminate(matrix: Array, b: Array) -> Array:
    """The solution of `matrix` x = `b`, with partial pivoting."""
    index = jnp.asarray(indices(b.size))

    def forward(rows: Array, k: Array) -> tuple[Array, None]:
        column = pick(rows, k, axis=1)
        best = jax.lax.argmax(jnp.where(index >= k, jnp.abs(column), -1.0), 0, jnp.int32)
        top, displaced = pick(rows, best), pick(rows, k)
        factors = jnp.where(index == best, pick(column, k), column) / pick(column, best)
        swapped = jnp.where((index == best)[:, None], displaced[None, :], rows)
        reduced = swapped - jnp.where(index > k, factors, 0.0)[:, None] * top[None, :]
        return jnp.where((index == k)[:, None], top[None, :], reduced), None

    rows = jax.lax.scan(forward, jnp.concatenate([matrix, b[:, None]], axis=1), index)[0]

    def backward(x: Array, k: Array) -> tuple[Array, None]:
        column = pick(rows, k, axis=1)
        value = pick(x, k) / pick(column, k)
        return jnp.where(index < k, x - value * column, jnp.where(index == k, value, x)), None

    return jax.lax.scan(backward, rows[:, -1], index, reverse=True)[0]
