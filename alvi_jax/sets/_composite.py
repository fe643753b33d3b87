"""Sets made from other sets, or from the user's own projection."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.checks import require_instance
from .._common.trees import as_pytree_function
from .._jax.closing import closed
from .._jax.structure import is_entrywise
from .._jax.tracing import Traced
from ._base import AbstractSet, AbstractTerm, Spectrum, fill_like
from ._box import Everything


def _is_member(node: Any) -> bool:
    return node is None or isinstance(node, AbstractTerm)


class AbstractProduct(AbstractTerm):
    """A pytree of terms, each acting on its own part of the point."""

    sets: Any

    @property
    def _members(self) -> list[Any]:
        members = jax.tree.leaves(self.sets, is_leaf=_is_member)
        return [Everything() if member is None else member for member in members]

    def _each(self, fn: Callable[..., Any], *trees: Any) -> list[Any]:
        """Call `fn(member, *parts)` for every member. A tree that is None gives None parts."""
        treedef: Any = jax.tree.structure(self.sets, is_leaf=_is_member)
        try:
            parts = [
                [None] * treedef.num_leaves if tree is None else treedef.flatten_up_to(tree)
                for tree in trees
            ]
        except (ValueError, TypeError):
            raise ValueError(
                f"`sets` of a `Product` must match the variable's structure, "
                f"{jax.tree.structure(trees[0])}, got {treedef}."
            ) from None
        return [fn(*row) for row in zip(self._members, *parts, strict=True)]

    def _join(self, parts: list[Any]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self.sets, is_leaf=_is_member), parts)

    @property
    def _separable(self) -> bool:
        return all(member._separable for member in self._members)

    @property
    def _has_spectrum(self) -> bool:
        return all(member._has_spectrum for member in self._members)

    @property
    def _is_weighted(self) -> bool:
        return any(member._is_weighted for member in self._members)

    def _bind(self, u: Any) -> Any:
        return type(self)(self._join(self._each(lambda term, part: term._bind(part), u)))

    def _traced(self, u: Any) -> Any:
        return type(self)(self._join(self._each(lambda term, part: term._traced(part), u)))

    def _prox(self, z: Any, step: Any, mu: Any) -> Any:
        return self._join(self._each(lambda term, *parts: term._prox(*parts), z, step, mu))

    def _pool(self, scale: Any) -> Any:
        return self._join(self._each(lambda term, part: term._pool(part), scale))

    def _room(self, x: Any, force: Any) -> Any:
        return self._join(self._each(lambda term, *parts: term._room(*parts), x, force))

    def _residual(self, x: Any, move: Any, step: Any) -> Any:
        return self._join(self._each(lambda term, *parts: term._residual(*parts), x, move, step))

    def _spectral(self, z: Any, step: Any, mu: Any, fn: Spectrum, v: Any) -> Any:
        def apply(term: AbstractTerm, z: Any, step: Any, mu: Any, v: Any) -> Any:
            return term._spectral(z, step, mu, fn, v)

        return self._join(self._each(apply, z, step, mu, v))

    def _is_empty(self, u: Any) -> Array:
        return jnp.any(jnp.array(self._each(lambda term, part: term._is_empty(part), u), bool))


def by_member(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Extend `fn(term, *trees)` to products of terms."""

    def mapped(term: AbstractTerm, *trees: Any) -> Any:
        if isinstance(term, AbstractProduct):
            return term._join(term._each(mapped, *trees))
        return fn(term, *trees)

    return mapped


class Product(AbstractProduct, AbstractSet):
    """A pytree of sets that matches `u`, one for each block. `None` leaves a block free."""

    def __check_init__(self) -> None:
        for member in self._members:
            require_instance("sets", member, AbstractSet, "a pytree of sets")

    @property
    def _is_cone(self) -> bool:
        return all(member._is_cone for member in self._members)

    def _bounds(self, u: Any) -> tuple[Any, Any]:
        pairs = self._each(lambda member, part: member._bounds(part), u)
        return self._join([pair[0] for pair in pairs]), self._join([pair[1] for pair in pairs])


class AbstractOpaque(AbstractTerm):
    """A term given as the user's function, which may couple every entry and is not smoothed."""

    fn: Callable[..., Any]

    @property
    def _separable(self) -> bool:
        return False

    def _pool(self, scale: Any) -> Any:
        tops = [jnp.max(leaf, initial=0.0) for leaf in jax.tree.leaves(scale)]
        return fill_like(scale, jnp.max(jnp.stack(tops)))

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
