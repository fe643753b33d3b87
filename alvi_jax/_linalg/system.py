"""The matrix K = (Ĵ + δ I) P + I - P, and ways to solve with it.

Ĵ is the scaled Jacobian of the lifted operator, and P the symmetric derivative of the prox. K is
the Jacobian of the normal map. Built on the transpose of Ĵ, it is the transposed Jacobian of the
natural map, which is how the adjoint uses it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import finite_or
from .._jax.lapack import serial
from .._jax.one_kernel import in_one_kernel, matmul
from .._model.blocks import Block
from .._model.kkt import KKT
from .elimination import eliminate
from .jacobian import DenseJacobian, Linear, can_eliminate, materialize, times
from .scaling import Scaling

_SMALL_INVERSE = 32


def _prox_derivative(block: Block, z: Array, step: Array, mu: Any) -> Linear:
    if block.separable:
        diagonal = block.spectral(z, step, mu, lambda d: d, jnp.ones_like(z))
        return lambda v: diagonal * v
    if block.has_spectrum:
        return lambda v: block.spectral(z, step, mu, lambda d: d, v)
    return block.slope(z, step, mu)


def lu_solver(matrix: Array) -> Linear:
    factors, _, permutation = serial(jax.lax.linalg.lu, matrix)

    def solve(b: Array) -> Array:
        triangular = functools.partial(jax.lax.linalg.triangular_solve, factors, left_side=True)
        permuted = b.at[permutation].get(unique_indices=True, mode="promise_in_bounds")
        return triangular(triangular(permuted[:, None], lower=True, unit_diagonal=True))[:, 0]

    return functools.partial(serial, solve)


def row_echelon(wide: Array) -> Array:
    """The U of a wide matrix's LU, with L below it. Accelerators batch only square factorisations,
    while a CPU is spared XLA's slow loop that turns pivots into a permutation."""

    def by_square(wide: Array) -> Array:
        square, rest = jnp.split(wide, [len(wide)], axis=1)
        factors, _, permutation = jax.lax.linalg.lu(square)
        rest = jax.lax.linalg.triangular_solve(
            factors, rest[permutation], left_side=True, lower=True, unit_diagonal=True
        )
        return jnp.hstack([factors, rest])

    def at_once(wide: Array) -> Array:
        return serial(jax.lax.linalg.lu, wide)[0]

    return jax.lax.platform_dependent(wide, cpu=at_once, default=by_square)


def _solve_columns(matrix: Array, sides: Array) -> Array:
    """The right-hand sides are reduced along with the matrix."""
    upper, reduced = jnp.split(row_echelon(jnp.hstack([matrix, sides])), [len(matrix)], axis=1)
    return serial(
        functools.partial(jax.lax.linalg.triangular_solve, left_side=True), upper, reduced
    )


def inverse_of(matrix: Array) -> Array:
    return _solve_columns(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


def solve_once(matrix: Array) -> Linear:
    if in_one_kernel():
        return functools.partial(eliminate, matrix)
    return lambda b: _solve_columns(matrix, b[:, None])[:, 0]


def rough_solver(matrix: Array) -> Linear:
    """For solves that are refined. A small inverse takes fewer kernels than its factors do."""
    return inverse_of(matrix).__matmul__ if len(matrix) <= _SMALL_INVERSE else lu_solver(matrix)


@dataclasses.dataclass
class System:
    """K at the prox argument `z`, with smoothing `mu`, in scaled variables."""

    kkt: KKT
    scaling: Scaling
    z: Array
    mu: Array | None

    def __post_init__(self) -> None:
        kkt = self.kkt
        self._primal_at, self._dual_at = zip(
            kkt.split(self.z), kkt.split(self.scaling.step), kkt.split(self.mu), strict=True
        )
        self._primal = _prox_derivative(kkt.primal, *self._primal_at)
        self._dual = _prox_derivative(kkt.dual, *self._dual_at)

    def project(self, v: Array) -> Array:
        """P v."""
        x, p = self.kkt.split(v)
        return jnp.concatenate([self._primal(x), self._dual(p)])

    def matvec(self, jacobian: Linear, delta: Any, v: Array) -> Array:
        moved = self.project(v)
        scaled = self.scaling.row * jacobian(self.scaling.column * moved)
        return scaled + delta * moved + (v - moved)

    def factor(self, jacobian: DenseJacobian, delta: Any) -> Linear:
        """Factorise K. The result is a linear function, so it can be transposed."""
        return self._inverse(jacobian, delta, lu_solver)

    def solve(self, jacobian: DenseJacobian, delta: Any, b: Array) -> Array:
        return self._inverse(jacobian, delta, solve_once)(b)

    def _inverse(
        self, jacobian: DenseJacobian, delta: Any, invert: Callable[[Array], Linear]
    ) -> Linear:
        if not can_eliminate(self.kkt):
            return invert(materialize(functools.partial(self.matvec, jacobian, delta), self.z))
        kkt, rows, pushes = self.kkt, jacobian.rows, jacobian.pushes
        (x_row, p_row), (x_column, p_column) = map(
            kkt.split, (self.scaling.row, self.scaling.column)
        )

        def dual_function(fn: Any, v: Array) -> Array:
            return kkt.dual.spectral(*self._dual_at, fn, v)

        def weigh(v: Array) -> Array:
            return dual_function(lambda d: d / (delta * d + (1 - d)), v)

        # The rows of p give (δ P + I - P) y_p = b_p + Â P y_x. Put that in the rows of x.
        schur = jacobian.hessian
        if kkt.m:
            schur += matmul(
                jax.vmap(lambda column: p_row * p_column * weigh(column))(pushes.T), rows
            )
        identity = jnp.eye(kkt.n, dtype=schur.dtype)
        scaled = x_row[:, None] * schur * x_column[None, :]
        moved, projector = (jax.vmap(self._primal)(m) for m in (scaled, identity))
        solve_x = invert(moved + delta * projector + (identity - projector))
        if not kkt.m:
            return solve_x

        def solve(b: Array) -> Array:
            b_x, b_p = kkt.split(b)
            y_x = solve_x(b_x - x_row * times(pushes.T, p_column * weigh(b_p)))
            pushed = b_p + p_row * times(rows, x_column * self._primal(y_x))
            return jnp.concatenate(
                [y_x, dual_function(lambda d: 1 / (delta * d + (1 - d)), pushed)]
            )

        return solve

    def free_entries(self) -> Array:
        """Where the diagonal P of a separable problem is not zero."""
        return self.project(jnp.ones_like(self.z)) != 0

    def solve_on_free(self, jacobian: Linear, delta: Any, b: Array, capacity: int) -> Array:
        """Solve with at most `capacity` free entries: elsewhere the columns of K are those of I."""
        order = self.z.size
        free = jnp.nonzero(self.free_entries(), size=capacity, fill_value=order)[0]
        basis = (free[:, None] == jnp.arange(order, dtype=free.dtype)[None, :]).astype(b.dtype)
        columns = finite_or(jax.vmap(functools.partial(self.matvec, jacobian, delta))(basis))
        padding = jnp.diag((free == order).astype(b.dtype))
        block = columns.at[:, free].get(mode="fill", fill_value=0).T + padding
        y = solve_once(block)(b.at[free].get(mode="fill", fill_value=0))
        return (b - y @ columns).at[free].set(y, mode="drop")
