"""The proxes of the KKT map's two blocks, u and p, on flat vectors."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._analysis.structure import is_entrywise
from .._common.trees import Layout, match_parameter
from ..regularizers import L1
from ..sets import AbstractSet, Box, Product
from ..sets._base import AbstractTerm, Spectrum, fill_like, map_leaves, per_vector
from ..sets._box import Everything, box_error
from ..sets._composite import AbstractProduct, by_member
from ..sets._opaque import AbstractOpaque, measured_errors
from ..sets._smoothing import clip, shrink_to_ball


class Terms(AbstractProduct):
    """A product of sets and other terms."""


class L1OnBox(AbstractTerm):
    """The one pairing in which clipping the prox is right."""

    regularizer: L1
    box: AbstractSet

    def _prox(self, z: Any, step: Any, mu: Any) -> Any:
        return self.box._prox(self.regularizer._prox(z, step, mu), step, mu)

    def _residual(self, x: Any, move: Any, step: Any) -> Any:
        return self.box._residual(x, self.regularizer._signed_residual(x, move, step), step)

    def _errors(self, x: Any, force: Any, terms: Any) -> Any:
        shares = self.regularizer._shares(x, force, terms)
        return jax.tree.map(box_error, x, shares, *self.box._bounds(x))

    def _face_steps(self, x: Any, terms: Any) -> Any:
        return self.regularizer._face_steps(x, terms)

    def _is_empty(self, u: Any) -> Array:
        return self.box._is_empty(u)


class Conjugate(AbstractTerm):
    """The convex conjugate of u ↦ term(sign u), by Moreau's identity.

    With a cone and sign -1, that is the dual cone.
    """

    term: AbstractTerm
    sign: int = eqx.field(static=True)

    @property
    def _separable(self) -> bool:
        return self.term._separable

    def _pool(self, scale: Any) -> Any:
        return self.term._pool(scale)

    def _sizes(self, x: Any, weight: Any) -> Any:
        return self.term._sizes(x, weight)

    def _errors(self, x: Any, force: Any, terms: Any) -> Any:
        if isinstance(self.term, AbstractOpaque):
            return measured_errors(self, x, force, terms)
        return super()._errors(x, force, terms)

    def _prox(self, z: Any, step: Any, mu: Any) -> Any:
        inner = self.term._prox(
            jax.tree.map(lambda z, step: self.sign * z / step, z, step),
            jax.tree.map(jnp.reciprocal, step),
            None if mu is None else jax.tree.map(jnp.divide, mu, step),
        )
        return jax.tree.map(lambda z, step, x: step * (z / step - self.sign * x), z, step, inner)


def dual_cone(cone: AbstractSet | None) -> AbstractTerm:
    """C*, for a cone C that is already bound; None stands for C = {0}."""
    if cone is None:
        return Everything()
    if isinstance(cone, Product):
        return Terms(cone._join([dual_cone(member) for member in cone._members]))
    return cone if cone._self_dual else Conjugate(cone, -1)


class BoundedDual(Conjugate):
    """The points of a coupled cone's dual whose norm is at most `radius`.

    Attributes:
        radius: Shaped like the point, and equal within each cone.
    """

    radius: Any

    def _prox(self, z: Any, step: Any, mu: Any) -> Any:
        # Only the ball is smoothed: with the cone too, the derivative would not be symmetric.
        cone: Any = self.term
        y = dual_cone(cone)._prox(z, step, None)
        if not isinstance(cone, AbstractOpaque):
            return map_leaves(self._shrunk, y, mu, self.radius)
        if is_entrywise(cone.fn, y):
            return map_leaves(lambda y, mu, top: clip(y, -top, top, mu), y, mu, self.radius)
        layout = Layout.of(y, jax.tree.leaves(y)[0].dtype)
        radius, mu = layout.flatten(self.radius)[:1], None if mu is None else layout.flatten(mu)[:1]
        return layout.unflatten(shrink_to_ball(layout.flatten(y), radius, mu))

    def _shrunk(self, y: Array, mu: Array | None, radius: Array) -> Array:
        shape = (*y.shape[: y.ndim - self.term._coupled_axes], -1)
        mu = None if mu is None else per_vector(mu.reshape(shape))
        return shrink_to_ball(y.reshape(shape), radius.reshape(shape)[..., :1], mu).reshape(y.shape)


def bounded_dual(cone: AbstractSet | None, value: Any, weight: Any) -> AbstractTerm:
    """The part of C* in which the multiplier of a soft constraint lies."""
    if isinstance(cone, Product):
        return Terms(cone._join(cone._each(bounded_dual, value, jax.tree.broadcast(weight, value))))
    axes = 0 if cone is None else cone._coupled_axes
    if isinstance(cone, AbstractOpaque) and not is_entrywise(cone.fn, value):
        if not eqx.is_array_like(weight) or jnp.ndim(weight):
            raise ValueError("`weight` must be a scalar for a cone that couples all its entries.")

    def spread(weight: Array, leaf: Array) -> Array:
        valid = jnp.where(weight >= 0, weight, jnp.nan)  # no constructor can check a traced one
        return jnp.broadcast_to(valid.reshape(valid.shape + (1,) * axes), leaf.shape)

    top = jax.tree.map(spread, match_parameter("weight", weight, value, axes), value)
    if cone is not None and not cone._separable:
        return BoundedDual(cone, -1, top)
    lower, upper = (cone or Box(0.0, 0.0))._bounds(value)
    return Box(
        jax.tree.map(lambda top, upper: jnp.where(upper > 0, 0 * top, -top), top, upper),
        jax.tree.map(lambda top, lower: jnp.where(lower < 0, 0 * top, top), top, lower),
    )


def with_weights(fn: Callable[[Array], Array], term: Any) -> AbstractTerm:
    """A `bounded_dual`, with `fn` of each of its bounds."""
    if isinstance(term, Terms):
        return Terms(term._join([with_weights(fn, member) for member in term._members]))
    if isinstance(term, BoundedDual):
        return BoundedDual(term.term, term.sign, jax.tree.map(fn, term.radius))
    return jax.tree.map(fn, term)


def _on_vectors(name: str) -> Callable[..., Array]:
    """The term's method of that name, from and to flat vectors."""
    return lambda block, *vectors: block.map(lambda term, *x: getattr(term, name)(*x), *vectors)


class Block(eqx.Module):
    """A term acting on flat vectors. `step` and `mu` are scalars, or vectors that are pooled."""

    term: AbstractTerm
    layout: Layout = eqx.field(static=True)

    @property
    def separable(self) -> bool:
        return self.term._separable

    @property
    def is_everything(self) -> bool:
        return isinstance(self.term, Everything)

    @property
    def has_spectrum(self) -> bool:
        return self.term._has_spectrum

    @property
    def is_weighted(self) -> bool:
        return self.term._is_weighted

    def _tree(self, value: Any) -> Any:
        if value is None:
            return None
        vector = jax.lax.convert_element_type(value, self.layout.dtype)
        return self.layout.unflatten(jnp.broadcast_to(vector, (self.layout.size,)))

    def map(self, fn: Callable[..., Any], *vectors: Any) -> Array:
        """`fn(term, *trees)`, from and to flat vectors."""
        return self.layout.flatten(fn(self.term, *map(self._tree, vectors)))

    distance_to_bound = _on_vectors("_distance_to_bound")
    pool = _on_vectors("_pool")
    reach = _on_vectors("_reach")
    doubt = _on_vectors("_doubt")
    perturbed = _on_vectors("_perturbed")
    errors = _on_vectors("_errors")
    face_steps = _on_vectors("_face_steps")
    derivative_steps = _on_vectors("_derivative_steps")
    weighted_steps = _on_vectors("_weighted_steps")

    def is_active(self, x: Array, force: Array) -> Array:
        """Which entries rest on a bound that their force presses against."""
        return (self.distance_to_bound(x, force) <= 0) & (force != 0)

    def prox(self, z: Array, step: Any = 1.0, mu: Any = None) -> Array:
        return self.layout.flatten(self.term._prox(*map(self._tree, (z, step, mu))))

    def residual(self, x: Array, field: Array, step: Any = 1.0) -> Array:
        """The size of each entry of the natural map, x - prox(x - step field)."""
        return self.layout.flatten(self.term._residual(*map(self._tree, (x, step * field, step))))

    def weighted(self) -> Array:
        """The coupled entries that may have steps of their own all the same."""
        return self.map(by_member(lambda term, v: fill_like(v, term._is_weighted)), 0.0) > 0

    def slope(self, z: Array, step: Any, mu: Any) -> Callable[[Array], Array]:
        """The derivative P of the prox at `z`. With weighted entries it is taken in units of
        √step, in which it is symmetric."""
        linear = jax.linearize(lambda at: self.prox(at, step, mu), z)[1]
        if not self.is_weighted:
            return linear
        weighted = self.weighted()
        unit = jnp.where(weighted, jnp.sqrt(step), 1.0)

        def symmetric(v: Array) -> Array:
            image = linear(unit * v)
            return jnp.where(weighted, v - (unit * v - image) / unit, image)

        return symmetric

    def spectral(self, z: Array, step: Any, mu: Any, fn: Spectrum, v: Array) -> Array:
        """fn(P) v, for the derivative P of the prox at `z`."""
        z, step, mu, v = map(self._tree, (z, step, mu, v))
        return self.layout.flatten(self.term._spectral(z, step, mu, fn, v))

    def is_empty(self) -> Array:
        return self.term._is_empty(self._tree(0.0))
