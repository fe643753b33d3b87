"""Sets with one smooth face."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._common.checks import require, require_nonnegative
from .._common.numerics import divide, safe_norm, tiny_of
from .._common.trees import match_parameter
from ._base import AbstractSet, any_negative, map_leaves, per_vector
from ._row_test import coarse_resolution, step_ratio
from ._smoothing import positive_part, shrink_to_ball


class Ball(AbstractSet):
    """|u - center| <= radius in the Euclidean norm. `radius` may hold one value for each vector."""

    radius: Any = 1.0
    center: Any = 0.0
    _coupled_axes: ClassVar[int] = 1

    def __check_init__(self) -> None:
        require_nonnegative("radius", self.radius)
        require("center", self.center, np.isfinite, "finite")

    def _prox(self, z: Any, step: Any, mu: Any) -> Any:
        def project(z: Array, mu: Array | None, radius: Array, center: Array) -> Array:
            offset = z - center
            shrunk = shrink_to_ball(offset, radius[..., None], per_vector(mu))
            if mu is not None:
                return center + shrunk
            return jnp.where(safe_norm(offset) < radius[..., None], z, center + shrunk)

        radius = match_parameter("radius", self.radius, z, drop_axes=1)
        return map_leaves(project, z, mu, radius, self._center(z))

    def _center(self, u: Any) -> Any:
        return match_parameter("center", self.center, u)

    def _offsets(self, x: Any) -> Any:
        return jax.tree.map(jnp.subtract, x, self._center(x))

    def _sizes(self, x: Any, weight: Any) -> Any:
        def size(x: Array, center: Array) -> Array:
            return jnp.abs(x - center) + coarse_resolution(x) * jnp.abs(center)

        return jax.tree.map(size, x, self._center(x))

    def _is_empty(self, u: Any) -> Array:
        return any_negative(match_parameter("radius", self.radius, u, drop_axes=1))


class Halfspace(AbstractSet):
    """normal · u <= offset. `offset` may hold one value for each vector."""

    normal: Any
    offset: Any
    _coupled_axes: ClassVar[int] = 1

    def __check_init__(self) -> None:
        require("normal", self.normal, np.isfinite, "finite")
        require("offset", self.offset, lambda a: a > -np.inf, "a number above -inf")

    def _parameters(self, u: Any) -> tuple[Any, Any]:
        offset = match_parameter("offset", self.offset, u, drop_axes=1)
        return match_parameter("normal", self.normal, u), offset

    @property
    def _is_weighted(self) -> bool:
        return True

    def _prox(self, z: Any, step: Any, mu: Any) -> Any:
        def project(z: Array, mu: Array | None, step: Array, normal: Array, offset: Array) -> Array:
            weight = jnp.sqrt(divide(step, jnp.max(step, axis=-1, keepdims=True), 1.0))
            length = safe_norm(weight * normal)
            mu = None if mu is None else safe_norm(mu * normal)
            excess = jnp.sum(normal * z, axis=-1, keepdims=True) - offset[..., None]
            return z - weight**2 * normal * divide(positive_part(excess, mu), length**2)

        return map_leaves(project, z, mu, jax.lax.stop_gradient(step), *self._parameters(z))

    def _is_empty(self, u: Any) -> Array:
        return any_negative(
            jax.tree.map(
                lambda normal, offset: jnp.where(jnp.any(normal != 0, axis=-1), 0.0, offset),
                *self._parameters(u),
            )
        )

    @property
    def _is_flat_at_origin(self) -> bool:
        return True

    def _doubt(self, x: Any) -> Any:
        return jax.tree.map(lambda x: coarse_resolution(x) * jnp.abs(x), x)

    def _errors(self, x: Any, force: Any, terms: Any) -> Any:
        return jax.tree.map(_halfspace_error, x, force, terms, *self._parameters(x))

    def _face_steps(self, x: Any, terms: Any) -> Any:
        def step(normal: Array, *vectors: Array) -> Array:
            across = (jnp.sum(jnp.abs(normal * v), -1, keepdims=True) for v in vectors)
            return jnp.broadcast_to(step_ratio(*across), normal.shape)

        return jax.tree.map(step, self._parameters(x)[0], x, terms)

    def _weighted_steps(self, x: Any, steps: Any, shape: Any) -> Any:
        def weighted(x: Array, normal: Array, step: Array, shape: Array) -> Array:
            old, new = (safe_norm(normal * jnp.sqrt(v)) for v in (step, shape))
            away = jnp.any(normal * x != 0, -1, keepdims=True)  # else any length shows the face
            return shape * jnp.where(away, divide(old, new, 1.0), 1.0) ** 2

        return jax.tree.map(weighted, x, self._parameters(x)[0], steps, shape)


def _halfspace_error(x: Array, force: Array, terms: Array, normal: Array, offset: Array) -> Array:
    """The face has one multiplier, which the row that knows it best supplies."""
    grip = jnp.abs(normal) / terms
    surest = grip == jnp.max(grip, axis=-1, keepdims=True)
    price, noise = (
        jnp.max(jnp.where(surest, divide(v, by), 0.0), axis=-1, keepdims=True)
        for v, by in ((-force, normal), (terms, jnp.abs(normal)))
    )
    slack = offset[..., None] - jnp.sum(normal * x, axis=-1, keepdims=True)
    gap = slack / (
        coarse_resolution(x) * jnp.sum(jnp.abs(normal * x), axis=-1, keepdims=True) + tiny_of(x)
    )
    on_face = jnp.abs(force + price * normal) / (terms + noise * jnp.abs(normal))
    inside = jnp.maximum(jnp.abs(force) / terms, -gap)
    on_face = jnp.maximum(on_face, jnp.abs(gap))
    better = jnp.max(on_face, axis=-1, keepdims=True) < jnp.max(inside, axis=-1, keepdims=True)
    return jnp.where(better, on_face, inside)
