"""The second-order cone, through the spectral values t ± |x| of a point (t, x)."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from .._common.numerics import divide, safe_norm
from ._base import AbstractSet, Spectrum, map_leaves, per_vector
from ._smoothing import positive_part


class AbstractSymmetricCone(AbstractSet):
    """A self-dual cone whose projection takes the positive part of each spectral value."""

    _self_dual: ClassVar[bool] = True

    @property
    def _has_spectrum(self) -> bool:
        return True

    @property
    def _is_flat_at_origin(self) -> bool:
        return True


def divided_difference(a: Array, b: Array, mu: Array | None) -> Array:
    """The slope of `positive_part` between a and b, also where they coincide."""
    kept = positive_part(a, mu) + positive_part(b, mu)
    return divide(kept, kept + positive_part(-a, mu) + positive_part(-b, mu))


class SecondOrderCone(AbstractSymmetricCone):
    """The vectors (t, x) with |x| <= t."""

    _coupled_axes: ClassVar[int] = 1

    def _prox(self, z: Any, step: Any, mu: Any) -> Any:
        def project(z: Array, mu: Array | None) -> Array:
            t, x, mu = z[..., :1], z[..., 1:], per_vector(mu)
            high, low = t + safe_norm(x), t - safe_norm(x)
            height = (positive_part(high, mu) + positive_part(low, mu)) / 2
            image = jnp.concatenate([height, x * divided_difference(high, low, mu)], axis=-1)
            return jnp.where(low > 0, z, image) if mu is None else image

        return map_leaves(project, z, mu)

    def _spectral(self, z: Any, step: Any, mu: Any, fn: Spectrum, v: Any) -> Any:
        def apply(z: Array, mu: Array | None, v: Array) -> Array:
            t, x, mu = z[..., :1], z[..., 1:], per_vector(mu)
            length = safe_norm(x)
            across = fn(divided_difference(t + length, t - length, mu))
            result = across * v
            for sign in (1.0, -1.0):
                value = t + sign * length
                axis = jnp.concatenate([jnp.ones_like(t), sign * divide(x, length)], axis=-1)
                weight = (fn(divided_difference(value, value, mu)) - across) / 2
                result += weight * axis * jnp.sum(axis * v, axis=-1, keepdims=True)
            return result

        return map_leaves(apply, z, mu, v)
