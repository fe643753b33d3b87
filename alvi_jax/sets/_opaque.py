"""Sets and regularizers that are known only through a function of the user's."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._analysis.closing import closed
from .._analysis.structure import is_entrywise
from .._common.numerics import probe, tiny_of
from .._common.trees import Layout, as_pytree_function
from .._jax.tracing import Traced
from ._base import AbstractSet, AbstractTerm
from ._row_test import coarse_resolution, coupling_weight, fill_like, secant_length, step_ratio

_LEVELS = 5  # step lengths at which the function is tried


def measured_errors(term: AbstractTerm, x: Any, force: Any, terms: Any) -> Any:
    """Nothing says which entries a user's function couples, so that is measured: each entry is
    judged at about its own step, and forgiven only what perturbing the others does to it."""
    layout = Layout.of(x, jax.tree.leaves(x)[0].dtype)
    flat, tree = layout.flatten, layout.unflatten
    at, force, terms = map(flat, (x, force, terms))
    loads, size, length = terms + jnp.abs(force), jnp.abs(at), secant_length(at)
    own = jnp.log(step_ratio(size, loads))
    # A row that is exactly zero may have no terms, and so a step at which the others overflow.
    loaded = (size > 0) & (force != 0)
    own = jnp.where((size > 0) & ~loaded, jnp.min(jnp.where(loaded, own, jnp.max(own))), own)
    anywhere = jnp.any(size > 0)
    # At the origin a short step may be lost in the function's rounding, so long ones are tried too.
    low = jnp.where(anywhere, jnp.min(jnp.where(size > 0, own, jnp.inf)), jnp.min(own))
    high = jnp.where(anywhere, jnp.max(jnp.where(size > 0, own, -jnp.inf)), -jnp.log(loads.max()))

    def at_level(level: Array) -> Array:
        step = jnp.exp(level)
        z = at - step * force
        move = length * (size + step * loads)
        near = jnp.stack([z, z + probe(at, 1) * move, z + probe(at, 2) * move])
        images = jax.lax.map(lambda z: flat(term._prox(tree(z), fill_like(x, step), None)), near)
        noise = jnp.max(jnp.abs(images[1:] - images[:1]), axis=0) / length
        allowed = jnp.minimum(step * terms, size) + coupling_weight(at) * noise + tiny_of(at)
        return jnp.where(images[0] == z, jnp.abs(force) / terms, jnp.abs(at - images[0]) / allowed)

    levels = jnp.linspace(low, high, _LEVELS)
    errors = jax.lax.map(at_level, levels)
    nearest = jnp.argmin(jnp.abs(levels[:, None] - own[None, :]), axis=0)
    chosen = jnp.take_along_axis(errors, nearest[None, :], axis=0)[0]
    return tree(jnp.where(size > 0, chosen, jnp.max(errors, axis=0)))


class AbstractOpaque(AbstractTerm):
    """A term given as the user's function, which may couple every entry and is not smoothed."""

    fn: Callable[..., Any]

    @property
    def _separable(self) -> bool:
        return False

    def _pool(self, scale: Any) -> Any:
        tops = [jnp.max(leaf, initial=0.0) for leaf in jax.tree.leaves(scale)]
        return fill_like(scale, jnp.max(jnp.stack(tops)))

    def _doubt(self, x: Any) -> Any:
        return jax.tree.map(lambda x: coarse_resolution(x) * jnp.abs(x), x)

    def _errors(self, x: Any, force: Any, terms: Any) -> Any:
        return measured_errors(self, x, force, terms)

    def _with_closure_exposed(self, u: Any, *rest: Any) -> Any:
        def checked(u: Any, *rest: Any) -> Any:
            result = self.fn(u, *rest)
            expected, found = jax.tree.map(jnp.shape, u), jax.tree.map(jnp.shape, result)
            if expected != found:
                raise ValueError(
                    f"`fn` of `{type(self).__name__}` must return its input's shape, "
                    f"{expected}, got {found}."
                )
            return jax.tree.map(lambda out, leaf: jnp.asarray(out, leaf.dtype), result, u)

        return eqx.tree_at(lambda t: t.fn, self, closed(checked, u, *rest))


class Projection(AbstractOpaque, AbstractSet):
    """The closed convex set on which `fn(u)` is the Euclidean projection.

    Derivatives come from autodiff of `fn`, without smoothing. In `InCone`, it must be a cone.
    """

    def __init__(self, fn: Callable[[Any], Any]) -> None:
        self.fn = as_pytree_function("fn", fn)

    def _traced(self, u: Any) -> Any:
        return Projection(Traced(self.fn, (u,)))

    def _bind(self, u: Any) -> Any:
        return self._with_closure_exposed(u)

    def _pool(self, scale: Any) -> Any:
        # Entries that are projected one by one may differ in units by any amount.
        return scale if is_entrywise(self.fn, scale) else super()._pool(scale)

    def _prox(self, z: Any, step: Any, mu: Any) -> Any:
        return self.fn(z)

    @property
    def _is_cone(self) -> bool:
        return True
