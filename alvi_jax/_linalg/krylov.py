"""Restarted GMRES that stops within a cycle, and reports its true residual and its cost.

Lineax and JAX orthogonalise against the whole basis at every step, which costs several times the
product itself on the cheap operators met here.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import divide, finite_or, norm
from .._jax.lapack import serial
from .jacobian import Linear

_BASIS_ENTRIES = 2 * 10**7


def basis_size(order: int) -> int:
    return min(order, max(min(100, _BASIS_ENTRIES // order), 10))


def _cycle(matvec: Linear, residual: Array, target: Array, size: int) -> tuple[Array, Array]:
    """One Arnoldi cycle. Returns the correction and the number of products."""
    dtype, length = residual.dtype, norm(residual)

    def extend(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, basis, triangle, rotations, rhs = carry

        def orthogonalize(j: Array, inner: tuple[Array, ...]) -> tuple[Array, ...]:
            # Modified Gram-Schmidt, applying the earlier Givens rotations on the way.
            v, column, pending = inner
            h = jnp.sum(basis[j] * v)
            cos, sin = rotations[j]
            return (
                v - h * basis[j],
                column.at[j].set(cos * pending + sin * h),
                cos * h - sin * pending,
            )

        # Slot 0 of the column and of the rotations is a dummy that starts the recurrence.
        v, column, pending = jax.lax.fori_loop(
            0, k + 1, orthogonalize, (matvec(basis[k]), jnp.zeros(size + 1, dtype), rhs[0] * 0)
        )
        below = norm(v)
        pivot = jnp.hypot(pending, below)
        cos, sin = divide(pending, pivot), divide(below, pivot)
        column = column.at[k + 1].set(jnp.where(pivot == 0, 1.0, pivot))[1:]
        return (
            k + 1,
            basis.at[k + 1].set(divide(v, below)),
            triangle.at[k].set(column),
            rotations.at[k + 1].set(jnp.stack([cos, sin])),
            rhs.at[k].set(cos * rhs[k]).at[k + 1].set(-sin * rhs[k]),
        )

    k, basis, triangle, _, rhs = jax.lax.while_loop(
        lambda carry: (carry[0] < size) & (jnp.abs(carry[4][carry[0]]) > target),
        extend,
        (
            jnp.zeros((), jnp.int32),
            jnp.zeros((size + 1, residual.size), dtype).at[0].set(divide(residual, length)),
            jnp.eye(size, dtype=dtype),
            jnp.zeros((size + 1, 2), dtype).at[0, 0].set(1.0),
            jnp.zeros(size + 1, dtype).at[0].set(length),
        ),
    )
    used = jnp.where(jnp.arange(size, dtype=jnp.int32) < k, rhs[:size], 0.0)
    weights = serial(lambda: jax.scipy.linalg.solve_triangular(triangle, used, lower=True, trans=1))
    return jnp.append(weights, jnp.zeros(1, dtype)) @ basis, k


def gmres(matvec: Linear, b: Array, rtol: Any, max_cycles: int) -> tuple[Array, Array, Array]:
    """Returns x, the relative residual |b - A x| / |b|, and the number of products."""
    length, size = norm(b), basis_size(b.size)
    target = rtol * length

    def restart(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, _, products, cycles = carry
        correction, used = _cycle(matvec, residual, 0.5 * target, size)
        trial = x + finite_or(correction)
        remaining = b - matvec(trial)
        shrink = norm(remaining) / norm(residual)
        x, residual = (
            jnp.where(shrink < 1, new, old) for new, old in ((trial, x), (remaining, residual))
        )
        return x, residual, shrink < 0.99, products + used + 1, cycles + 1

    zero = jnp.zeros((), jnp.int32)
    x, residual, _, products, _ = jax.lax.while_loop(
        lambda carry: (norm(carry[1]) > target) & carry[2] & (carry[4] < max_cycles),
        restart,
        (jnp.zeros_like(b), b, jnp.ones((), bool), zero, zero),
    )
    return x, divide(norm(residual), length), products
