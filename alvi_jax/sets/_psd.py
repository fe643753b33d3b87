"""The cone of positive semidefinite matrices."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import divide, finite_or
from .._jax.control import full_precision
from .._jax.lapack import serial
from ._base import Spectrum, map_leaves, with_pooled
from ._second_order import AbstractSymmetricCone, divided_difference
from ._smoothing import positive_part


def _symmetric(z: Array) -> Array:
    return (z + z.mT) / 2


def _eigh(z: Array) -> tuple[Array, Array]:
    # LAPACK may fail or spin on non-finite input; the values pass the fault on instead.
    values, vectors = serial(lambda: jnp.linalg.eigh(finite_or(z), symmetrize_input=False))
    return jnp.where(jnp.all(jnp.isfinite(z), axis=-1), values, jnp.nan), vectors


def _weigh(vectors: Array, weights: Array, v: Array) -> Array:
    """Multiply `v` entrywise by `weights` in the eigenbasis."""
    return vectors @ (weights * (vectors.mT @ v @ vectors)) @ vectors.mT


def _slopes(values: Array, mu: Array) -> Array:
    return divided_difference(values[..., :, None], values[..., None, :], mu)


@jax.custom_jvp
def _project(z: Array, mu: Array) -> Array:
    with full_precision():
        values, vectors = _eigh(z)
        return _symmetric((vectors * positive_part(values[..., None, :], mu)) @ vectors.mT)


@_project.defjvp
def _project_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """A derivative that stays finite, to every order, at repeated eigenvalues.

    With S = 2 X - Z, the projection X has S dX + dX S = X dZ + dZ X + 4 mu dmu I. The eigenbasis
    solves this at the present point. A second term, zero in value, is the change in that solution
    as the point moves, so that higher derivatives never pass through `eigh`.
    """
    (z, mu), (dz, dmu) = primals, tangents
    frozen = jax.lax.stop_gradient

    def jordan(a: Array, b: Array) -> Array:
        return a @ b + b @ a

    with full_precision():
        x = _project(z, mu)
        s = 2 * x - z
        values, vectors = _eigh(frozen(z))
        row = values[..., None, :]
        roots = positive_part(row, frozen(mu)) + positive_part(-row, frozen(mu))
        inverse = divide(1.0, roots + roots.mT)
        identity = jnp.broadcast_to(jnp.eye(z.shape[-1], dtype=z.dtype), z.shape)
        dx = _weigh(vectors, _slopes(values, frozen(mu)), dz)
        dx += ((vectors * divide(2 * frozen(mu), roots)) @ vectors.mT) * dmu
        drift = jordan(x - frozen(x), dz) - jordan(s - frozen(s), dx)
        drift += (4 * (mu - frozen(mu)) * identity) * dmu
        dx += jax.lax.custom_linear_solve(
            lambda v: jordan(s, v), drift, lambda _, b: _weigh(vectors, inverse, b), symmetric=True
        )
    return x, dx


def _level(z: Array, mu: Array | None) -> Array:
    return jnp.zeros_like(z[..., :1, :1]) if mu is None else mu[..., :1, :1]


class PSDCone(AbstractSymmetricCone):
    """Symmetric positive semidefinite matrices. In `InCone` it constrains the symmetric part."""

    _coupled_axes: ClassVar[int] = 2

    def _sizes(self, x: Any, weight: Any) -> Any:
        return with_pooled(self, x, weight)

    def _bind(self, u: Any) -> Any:
        for leaf in jax.tree.leaves(u):
            if leaf.ndim < 2 or leaf.shape[-1] != leaf.shape[-2]:
                raise ValueError(f"`PSDCone` needs square matrices, got shape {leaf.shape}.")
        return self

    def _prox(self, z: Any, step: Any, mu: Any) -> Any:
        return map_leaves(lambda z, mu: _project(_symmetric(z), _level(z, mu)), z, mu)

    def _spectral(self, z: Any, step: Any, mu: Any, fn: Spectrum, v: Any) -> Any:
        def apply(z: Array, mu: Array | None, v: Array) -> Array:
            values, vectors = _eigh(_symmetric(z))
            even = _weigh(vectors, fn(_slopes(values, _level(z, mu))), _symmetric(v))
            return even + fn(jnp.zeros_like(v)) * (v - v.mT) / 2

        return map_leaves(apply, z, mu, v)
