"""A shortcut for affine problems whose variables are free: eliminate x rather than p.

H is inverted once, outside the loop and for all the lanes that share it. A step then factorises a
matrix of order m and forms no product of matrices.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._kkt import KKT
from .._numerics import by_precision
from ..sets._box import Everything
from .jacobian import DenseJacobian
from .system import System, solve_once


def applies(kkt: KKT) -> bool:
    free = isinstance(kkt.primal.term, Everything)
    return free and kkt.structure.affine and kkt.dual.separable and 0 < kkt.m <= kkt.n


@dataclasses.dataclass(frozen=True)
class RangeSpace:
    rows: Array  # A
    inverse: Array  # H⁻¹
    response: Array  # H⁻¹ Aᵀ
    coupling: Array  # A H⁻¹ Aᵀ
    usable: Array  # whether H is far enough from singular

    @classmethod
    def of(cls, jacobian: DenseJacobian) -> "RangeSpace":
        inverse = jnp.linalg.inv(jacobian.hessian)
        response = inverse @ jacobian.rows.T
        condition = jnp.linalg.norm(jacobian.hessian, 1) * jnp.linalg.norm(inverse, 1)
        usable = condition < by_precision(inverse, 1e7, 1e3)
        return cls(jacobian.rows, inverse, response, jacobian.rows @ response, usable)

    def solve(self, system: System, delta: Any, b: Array) -> Array:
        """`system.solve`, with δ on the multipliers alone."""
        split = system.kkt.split
        (x_row, p_row), (x_column, p_column) = map(
            split, (system.scaling.row, system.scaling.column)
        )
        (b_x, b_p), slopes = split(b), split(system.project(jnp.ones_like(b)))[1]
        free_move = self.inverse @ (b_x / x_row)
        matrix = p_row[:, None] * self.coupling * (p_column * slopes)[None, :]
        matrix += jnp.diag(delta * slopes + (1 - slopes))
        y_p = solve_once(matrix)(b_p + p_row * (self.rows @ free_move))
        y_x = (free_move - self.response @ (p_column * slopes * y_p)) / x_column
        return jnp.concatenate([y_x, y_p])
