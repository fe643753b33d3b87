"""Sets whose projection subtracts one threshold from every entry."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._common.checks import require, require_nonnegative
from .._common.numerics import divide, eps_of
from .._common.trees import match_parameter
from .._jax.unstopping import as_constant
from ._base import AbstractSet, any_negative, map_leaves, per_vector
from ._smoothing import clip, positive_part

_MAX_THRESHOLD_STEPS = 100


def _newton_update(threshold: Array, z: Array, total: Array, mu: Array | None) -> Array:
    parts, slopes = jax.jvp(lambda a: positive_part(a, mu), (z - threshold,), (jnp.ones_like(z),))
    surplus = jnp.sum(parts, axis=-1, keepdims=True) - total
    return threshold + divide(surplus, jnp.sum(slopes, axis=-1, keepdims=True))


def _threshold(z: Array, total: Array, mu: Array | None) -> Array:
    """The t with sum(positive_part(z - t)) = total, for a `z` whose largest entry is zero.

    The sum is convex in t, so Newton's method climbs to the root from the left. Unsmoothed, that
    is Michelot's algorithm, which beats a sort on every XLA backend for short rows.
    """
    frozen = jax.lax.stop_gradient((z, total, mu))

    def climb(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        threshold, _, count = carry
        raised = jnp.maximum(threshold, _newton_update(threshold, *frozen))
        return raised, jnp.any(raised - threshold > 4 * eps_of(z) * jnp.abs(raised)), count + 1

    threshold = jax.lax.while_loop(
        lambda carry: carry[1] & (carry[2] < _MAX_THRESHOLD_STEPS),
        climb,
        (-frozen[1], jnp.ones((), bool), jnp.zeros((), jnp.int32)),
    )[0]
    threshold = as_constant(threshold)
    # Updates outside the loop carry the derivatives: one is exact without smoothing, and two are
    # exact to third order with it.
    for _ in range(1 if mu is None else 2):
        threshold = _newton_update(threshold, z, total, mu)
    return threshold


def _largest(z: Array) -> Array:
    return jax.lax.stop_gradient(jnp.max(z, axis=-1, keepdims=True))


def _grown(largest: Array, total: Array) -> Array:
    """A set that has shrunk to the origin grows along the largest entries."""
    vertex = largest.astype(total.dtype)
    return total * divide(vertex, jnp.sum(vertex, axis=-1, keepdims=True))


def _capped(mu: Array | None, total: Array) -> Array | None:
    """Smoothing wider than the set would push the threshold out to infinity."""
    return None if mu is None else jnp.minimum(mu[..., :1], total)


class Simplex(AbstractSet):
    """u >= 0 with sum(u) = total. `total` may hold one value for each vector."""

    total: Any = 1.0
    _coupled_axes: ClassVar[int] = 1

    def __check_init__(self) -> None:
        require("total", self.total, lambda a: np.isfinite(a) & (a >= 0), "finite and non-negative")

    def _prox(self, z: Any, step: Any, mu: Any) -> Any:
        def project(z: Array, mu: Array | None, total: Array) -> Array:
            z, total = z - _largest(z), total[..., None]
            mu = _capped(mu, total)
            corner = _grown(z == 0, total)
            return jnp.where(total == 0, corner, positive_part(z - _threshold(z, total, mu), mu))

        return map_leaves(project, z, mu, match_parameter("total", self.total, z, drop_axes=1))

    def _room(self, x: Any, force: Any) -> Any:
        return jax.tree.map(lambda x, force: jnp.where(force > 0, x, jnp.inf), x, force)

    def _is_empty(self, u: Any) -> Array:
        return any_negative(match_parameter("total", self.total, u, drop_axes=1))


class L1Ball(AbstractSet):
    """sum(|u|) <= radius. `radius` may hold one value for each vector."""

    radius: Any = 1.0
    _coupled_axes: ClassVar[int] = 1

    def __check_init__(self) -> None:
        require_nonnegative("radius", self.radius)

    def _prox(self, z: Any, step: Any, mu: Any) -> Any:
        def project(z: Array, mu: Array | None, radius: Array) -> Array:
            unbounded = jnp.isinf(radius)[..., None]
            radius = jnp.where(unbounded, 1.0, radius[..., None])
            mu = _capped(per_vector(mu), radius)
            signed = jnp.concatenate([z, -z], axis=-1)
            top = _largest(signed)
            threshold = positive_part(top + _threshold(signed - top, radius, mu), mu)
            shrunk = z - clip(z, -threshold, threshold, mu)
            if mu is None:  # exact inside, where the threshold is zero but for rounding
                unbounded |= jnp.sum(jnp.abs(z), axis=-1, keepdims=True) < radius
            point = jnp.sign(z) * _grown(jnp.abs(z) == top, radius)
            return jnp.where(unbounded, z, jnp.where(radius == 0, point, shrunk))

        return map_leaves(project, z, mu, match_parameter("radius", self.radius, z, drop_axes=1))

    def _is_empty(self, u: Any) -> Array:
        return any_negative(match_parameter("radius", self.radius, u, drop_axes=1))
