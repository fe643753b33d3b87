"""The Jacobian as one dense matrix, with the methods of a sparse one."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._sparse.jacobian import SparseJacobian
from .jacobian import DenseJacobian, Linear
from .system import lu_solver


class WholeJacobian(eqx.Module):
    values: Array

    @classmethod
    def of(cls, jacobian: DenseJacobian) -> "WholeJacobian":
        rows = jacobian.rows
        bottom = jnp.pad(-rows, ((0, 0), (0, len(rows))))
        return cls(jnp.vstack([jnp.hstack([jacobian.hessian, jacobian.pushes.T]), bottom]))

    @property
    def order(self) -> int:
        return len(self.values)

    def largest(self, column: Array) -> Array:
        return jnp.max(jnp.abs(self.values) * column[None, :], axis=1)

    def factor(self, scale: Array, diagonal: Array) -> Linear:
        return lu_solver(scale[:, None] * self.values * scale[None, :] + jnp.diag(diagonal))


Matrix = WholeJacobian | SparseJacobian
