"""Products of sets."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._common.checks import require_instance
from ._base import AbstractSet, AbstractTerm, Spectrum
from ._box import Everything


def _is_member(node: Any) -> bool:
    return node is None or isinstance(node, AbstractTerm)


def _by_member(name: str) -> Callable[..., Any]:
    """The method of that name, applied by each member of a product to its own part."""

    def method(self: "AbstractProduct", *trees: Any) -> Any:
        return self._join(self._each(lambda term, *parts: getattr(term, name)(*parts), *trees))

    return method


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
        return type(self)(_by_member("_bind")(self, u))

    def _traced(self, u: Any) -> Any:
        return type(self)(_by_member("_traced")(self, u))

    _prox = _by_member("_prox")
    _pool = _by_member("_pool")
    _distance_to_bound = _by_member("_distance_to_bound")
    _residual = _by_member("_residual")
    _reach = _by_member("_reach")
    _doubt = _by_member("_doubt")
    _perturbed = _by_member("_perturbed")
    _errors = _by_member("_errors")
    _face_steps = _by_member("_face_steps")
    _derivative_steps = _by_member("_derivative_steps")
    _weighted_steps = _by_member("_weighted_steps")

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
