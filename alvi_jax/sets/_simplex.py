"""Sets whose projection subtracts one threshold from every entry."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._analysis.stop_gradients import as_constant
from .._common.checks import require, require_nonnegative
from .._common.numerics import by_precision, divide, eps_of
from .._common.trees import match_parameter
from ._base import AbstractSet, any_negative, map_leaves, per_vector, with_pooled
from ._row_test import secant_length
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


def _reduced_cost_and_share(x: Array, force: Array, terms: Array) -> tuple[Array, Array]:
    """On a simplex, an entry must be as cheap as the one that is most surely cheap, or empty."""
    surely = force + by_precision(x, 1e-9, 1e-5) * terms
    cheapest = surely == jnp.min(surely, axis=-1, keepdims=True)
    price, noise = (
        jnp.min(jnp.where(cheapest, v, jnp.inf), axis=-1, keepdims=True) for v in (force, terms)
    )
    share = divide(x, jnp.sum(x, axis=-1, keepdims=True))
    return jnp.maximum(force - price, 0.0) / (terms + noise), share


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

    def _distance_to_bound(self, x: Any, force: Any) -> Any:
        return jax.tree.map(lambda x, force: jnp.where(force > 0, x, jnp.inf), x, force)

    @property
    def _is_flat_at_origin(self) -> bool:
        return True

    def _sizes(self, x: Any, weight: Any) -> Any:
        return with_pooled(self, x, weight)

    def _reach(self, x: Any) -> Any:
        def limited(size: Array, x: Array) -> Array:  # at zero, a logarithm would be infinite
            return jnp.minimum(size, 0.5 * x / secant_length(x))

        return jax.tree.map(limited, super()._reach(x), x)

    def _perturbed(self, x: Any, move: Any) -> Any:
        def rescaled(x: Array, move: Array) -> Array:  # so that zeros stay zero
            before, after = (jnp.sum(v, axis=-1, keepdims=True) for v in (x, x + move))
            return jnp.where(after > 0, (x + move) * divide(before, after), x)

        return jax.tree.map(rescaled, x, move)

    def _errors(self, x: Any, force: Any, terms: Any) -> Any:
        return jax.tree.map(
            lambda *row: jnp.minimum(*_reduced_cost_and_share(*row)), x, force, terms
        )

    def _derivative_steps(self, x: Any, force: Any, terms: Any, slopes: Any) -> Any:
        def cleared(x: Array, *row: Array) -> Array:  # of the traces that smoothing leaves
            return jnp.where(jnp.greater(*_reduced_cost_and_share(x, *row)), 0.0, x)

        return self._face_steps(jax.tree.map(cleared, x, force, terms), terms)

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
