"""What the KKT map needs from a set or a regularizer."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from .._common.checks import require_nonnegative
from .._common.numerics import eps_of
from .._common.trees import as_floats
from .._jax.control import full_precision
from ._row_test import AbstractRowTest, fill_like, resolution

Spectrum = Callable[[Array], Array]


def map_leaves(fn: Callable[..., Array], z: Any, mu: Any, *rest: Any) -> Any:
    """Map `fn(z, mu, *rest)` over leaves, where `mu` may be None."""
    if mu is None:
        return jax.tree.map(lambda leaf, *others: fn(leaf, None, *others), z, *rest)
    return jax.tree.map(fn, z, mu, *rest)


def per_vector(mu: Array | None) -> Array | None:
    """The one value that a pooled array holds along its last axis."""
    return None if mu is None else mu[..., :1]


class AbstractTerm(AbstractRowTest):
    """A closed convex function known through its prox; a set stands for its indicator.

    Steps and smoothing levels are pytrees shaped like the point. They may vary between entries,
    but not within a group that `_pool` ties together, unless the term `_is_weighted`.
    """

    _coupled_axes: ClassVar[int] = 0  # trailing axes of each leaf on which the term acts jointly

    @property
    def _separable(self) -> bool:
        return self._coupled_axes == 0

    @property
    def _has_spectrum(self) -> bool:
        return self._separable

    @property
    def _is_weighted(self) -> bool:
        """Whether coupled entries may have steps of their own, which weight the distance."""
        return False

    @property
    def _is_flat_at_origin(self) -> bool:
        return self._separable

    def _doubt(self, x: Any) -> Any:
        if self._separable:
            return jax.tree.map(lambda x: resolution(x) * jnp.abs(x), x)
        return self._reach(x)

    def _bind(self, u: Any) -> Any:
        """Check the term against a point, and expose any arrays that its functions close over."""
        for leaf in jax.tree.leaves(u):
            if leaf.ndim < self._coupled_axes:
                raise ValueError(
                    f"`{type(self).__name__}` needs arrays with at least {self._coupled_axes} "
                    f"axes, got shape {leaf.shape}."
                )
        return self

    def _traced(self, u: Any) -> Any:
        """The term with its user's functions traced for points like `u`."""
        return self

    def _pool(self, scale: Any) -> Any:
        axes = tuple(range(-self._coupled_axes, 0))
        if not axes:
            return scale
        return jax.tree.map(
            lambda s: jnp.broadcast_to(jnp.max(s, axes, keepdims=True, initial=0.0), s.shape), scale
        )

    def _distance_to_bound(self, x: Any, force: Any) -> Any:
        """How far each entry can yield to a force before a bound of its own stops it."""
        return fill_like(x, jnp.inf)

    def _residual(self, x: Any, move: Any, step: Any) -> Any:
        """|x - prox(x - move)|, never less than the part of `move` that rounding swallowed."""
        z = jax.tree.map(jnp.subtract, x, move)

        def distance(x: Array, move: Array, z: Array, image: Array) -> Array:
            lost = jnp.minimum(jnp.abs((x - z) - move), eps_of(x) * jnp.abs(x))
            return jnp.maximum(jnp.abs(x - image), lost)

        return jax.tree.map(distance, x, move, z, self._prox(z, step, None))

    def _spectral(self, z: Any, step: Any, mu: Any, fn: Spectrum, v: Any) -> Any:
        """fn(P) v, for the symmetric derivative P of the prox. Only where `_has_spectrum`."""
        diagonal = jax.jvp(lambda at: self._prox(at, step, mu), (z,), (fill_like(z, 1),))[1]
        return jax.tree.map(lambda d, leaf: fn(d) * leaf, diagonal, v)

    def _is_empty(self, u: Any) -> Array:
        """Whether traced parameters, which no constructor could check, admit no point."""
        return jnp.zeros((), bool)

    def _apply(self, u: Any, step: Any, smoothing: Any) -> Any:
        require_nonnegative("smoothing", smoothing)
        u = as_floats(u)
        exact = isinstance(smoothing, int | float) and smoothing == 0
        with full_precision():
            mu = None if exact else fill_like(u, smoothing)
            return self._bind(u)._prox(u, fill_like(u, step), mu)


class AbstractSet(AbstractTerm):
    """The type of every set. To use a set of your own, see `Projection`."""

    _self_dual: ClassVar[bool] = False

    def project(self, u: Any, smoothing: Any = 0.0) -> Any:
        """The nearest point of the set; with `smoothing > 0`, a smooth map into the set."""
        return self._apply(u, 1.0, smoothing)

    @property
    def _is_cone(self) -> bool:
        return self._self_dual

    def _bounds(self, u: Any) -> tuple[Any, Any]:
        """The lower and upper bounds of a separable set, shaped like `u`."""
        raise TypeError(f"`{type(self).__name__}` is not a box.")


def any_negative(tree: Any) -> Array:
    return jnp.any(jnp.array([jnp.any(leaf < 0) for leaf in jax.tree.leaves(tree)], bool))


def with_pooled(term: AbstractTerm, x: Any, weight: Callable[[Array], float]) -> Any:
    """`_sizes` for a prox that rounds each entry against the largest of its group."""
    size = jax.tree.map(jnp.abs, x)
    return jax.tree.map(lambda own, other: own + weight(own) * other, size, term._pool(size))
