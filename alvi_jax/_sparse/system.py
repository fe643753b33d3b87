"""Sparse factorisations of K = (Ĵ + δ I) P + I - P, the matrix of a `System`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._common.numerics import divide
from .._linalg.jacobian import Linear
from .._linalg.system import System
from .indexing import take
from .jacobian import SparseJacobian


class Inverse(NamedTuple):
    """Solves with K and with its transpose. Neither has a derivative."""

    solve: Linear
    solve_transposed: Linear


def factor_sparse(system: System, jacobian: SparseJacobian, delta: Any) -> Inverse:
    """Only the solve that is used is compiled, and only its matrix is factorised."""
    size, like = system.z.size, system.z

    def extended(v: Any, fill: float = 0.0) -> Array:
        """Totals are free, and have no δ."""
        v = jnp.broadcast_to(jnp.asarray(v, like.dtype), like.shape)
        return jnp.pad(v, (0, jacobian.order - size), constant_values=fill)

    def project(v: Array) -> Array:
        return jnp.concatenate([system.project(v[:size]), v[size:]])

    row, column = extended(system.scaling.row, 1.0), extended(system.scaling.column, 1.0)
    factor = _with_diagonal if jacobian.plan.groups.largest == 1 else _with_blocks
    solves = factor(jacobian, row, column, extended(delta), project)
    return Inverse(*(lambda b, solve=solve: solve(extended(b))[:size] for solve in solves))


def _with_blocks(
    jacobian: SparseJacobian, row: Array, column: Array, delta: Array, project: Linear
) -> Inverse:
    plan, pattern = jacobian.plan, jacobian.plan.pattern
    values = plan.groups.times_blocks(pattern, jacobian.shifted(row, column, delta - 1), project)
    values += (pattern.rows == pattern.columns).astype(values.dtype)
    return Inverse(plan.solver.factor(values), plan.solver.factor(take(values, pattern.mirror)))


def _with_diagonal(
    jacobian: SparseJacobian, row: Array, column: Array, delta: Array, project: Linear
) -> Inverse:
    """On the entries that P does not hold, a diagonal change of variables gives K the symmetry that
    J has. The held entries follow by substitution."""
    share = project(jnp.ones_like(row))
    held = (share == 0) | (row == 0) | (column == 0)
    diagonal = delta * share + (1 - share)
    left, right = jnp.where(held, 0.0, row), jnp.where(held, 0.0, column * share)
    scale = jnp.sqrt(left) * jnp.sqrt(right)
    change = divide(jnp.sqrt(right), jnp.sqrt(left))
    shift = jnp.where(held, 1.0, diagonal)
    transposed = jacobian.transposed()
    inverse, transposed_inverse = jacobian.factor(scale, shift), transposed.factor(scale, shift)

    def solve(b: Array) -> Array:
        y = divide(inverse(change * b), change)
        return jnp.where(held, (b - row * jacobian.product(right * y)) / diagonal, y)

    def solve_transposed(b: Array) -> Array:
        known = jnp.where(held, b / diagonal, 0.0)
        rest = b - right * transposed.product(row * known)
        return known + change * transposed_inverse(divide(rest, change))

    return Inverse(solve, solve_transposed)
