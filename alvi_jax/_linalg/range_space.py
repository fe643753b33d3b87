"""Solving an affine problem's system on one face, through the inverse of H.

Eliminating x leaves a system in the multipliers of the active rows, with matrix R H⁻¹ Rᵀ. Instances
that share their matrices share that, and each factorises only its own active block of it.
"""

import jax.numpy as jnp
from jax import Array

from .._common.numerics import by_precision, divide, max_norm
from .._model.kkt import KKT
from . import checked, pivoting
from .jacobian import DenseJacobian, Linear, is_small
from .system import inverse_of, rough_solver

_LEAST_SIZE = 16  # below this, little time is saved for what must be compiled
# The scales are rough, so only a system that is well conditioned in them is trusted.
_CUTOFF = 1e-6, 1e-3


def applies(kkt: KKT) -> bool:
    suits = pivoting.applies(kkt) and kkt.primal.separable and is_small(kkt)
    return suits and kkt.m > 0 and kkt.n >= _LEAST_SIZE


def _scaled(jacobian: DenseJacobian) -> tuple[Array, DenseJacobian]:
    """One scale for both rows and columns, under which no entry exceeds 1, and the result."""
    x_scale = divide(1.0, jnp.sqrt(jnp.abs(jnp.diag(jacobian.hessian))), 1.0)
    hessian = x_scale[:, None] * jacobian.hessian * x_scale[None, :]
    shrink = divide(1.0, max_norm(hessian), 1.0)
    x_scale *= jnp.sqrt(shrink)
    rows = jacobian.rows * x_scale[None, :]
    p_scale = divide(1.0, jnp.max(jnp.abs(rows), axis=1), 1.0)
    rows *= p_scale[:, None]
    return jnp.append(x_scale, p_scale), DenseJacobian(shrink * hessian, rows, rows)


def solve(
    kkt: KKT, jacobian: DenseJacobian, matvec: Linear, fixed: Array, b: Array
) -> checked.Result:
    """The solution of J y = b in the entries that are not `fixed`, which are zero.

    `matvec` is the product with J in those entries, and the identity in the others.
    """
    scale, jacobian = _scaled(jacobian)
    inverse, rows = inverse_of(jacobian.hessian), jacobian.rows
    x_fixed, p_fixed = kkt.split(fixed)
    active = ~p_fixed
    if not kkt.primal.is_everything:
        rows = jnp.concatenate([rows, jnp.eye(kkt.n, dtype=b.dtype)])
        active = jnp.concatenate([active, x_fixed])
    responses = inverse @ rows.T
    coupling, chosen = rows @ responses, slice(None)
    if len(rows) > kkt.n:  # more active rows than that are dependent, and fail the check
        chosen = jnp.argsort(~active)[: kkt.n]
    used = active[chosen]
    identity = jnp.eye(used.size, dtype=b.dtype)
    block = jnp.where(used[:, None] & used[None, :], coupling[chosen][:, chosen], identity)
    solve_block = rough_solver(block)

    def approximate(side: Array) -> Array:
        x_side, p_side = kkt.split(jnp.where(fixed, 0.0, side))
        free = inverse @ x_side
        excess = (rows @ free).at[: kkt.m].add(p_side)
        forces = jnp.where(used, solve_block(excess[chosen]), 0.0)
        forces = jnp.zeros_like(excess).at[chosen].set(forces)
        return jnp.where(fixed, side, jnp.append(free - responses @ forces, forces[: kkt.m]))

    def scaled(y: Array) -> Array:
        return jnp.where(fixed, y, scale * matvec(scale * y))

    side = jnp.where(fixed, 0.0, scale * b)
    size, cutoff = max_norm(side), jnp.asarray(by_precision(b, *_CUTOFF), b.dtype)
    y, accurate = checked.by_refinement(scaled, approximate, divide(side, size), cutoff)
    return size * scale * y, accurate
