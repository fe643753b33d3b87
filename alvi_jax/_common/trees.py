"""Pytrees: flattening to one vector, matching parameters to leaves, holding functions."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.workarounds import pieces


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of a pytree lies in a flat vector."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: Any

    @classmethod
    def of(cls, tree: Any, dtype: Any) -> "Layout":
        leaves, treedef = jax.tree.flatten(tree)
        return cls(treedef, tuple(np.shape(leaf) for leaf in leaves), np.dtype(dtype))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def zeros(self) -> Array:
        return jnp.zeros(self.size, self.dtype)

    def abstract(self) -> Any:
        return self.treedef.unflatten([jax.ShapeDtypeStruct(s, self.dtype) for s in self.shapes])

    def flatten(self, tree: Any) -> Array:
        leaves = [jnp.ravel(jnp.asarray(leaf, self.dtype)) for leaf in jax.tree.leaves(tree)]
        if len(leaves) == 1:
            return leaves[0]
        return jnp.concatenate(leaves) if leaves else self.zeros()

    def unflatten(self, vector: Array) -> Any:
        if len(self.shapes) == 1:
            return self.treedef.unflatten([vector.reshape(self.shapes[0])])
        parts = pieces(vector, [math.prod(shape) for shape in self.shapes])
        return self.treedef.unflatten(
            [piece.reshape(shape) for piece, shape in zip(parts, self.shapes, strict=True)]
        )

    def require_match(self, tree: Any, subject: str, reference: str) -> None:
        found = Layout.of(tree, self.dtype)
        if found != self:
            raise ValueError(f"{subject} must be shaped like {reference}, {self}, got {found}.")

    def __str__(self) -> str:
        return str(self.treedef.unflatten([_ShapeLabel(shape) for shape in self.shapes]))


@dataclasses.dataclass(frozen=True)
class _ShapeLabel:
    shape: tuple[int, ...]

    def __repr__(self) -> str:
        return f"shape {self.shape}"


def as_floats(tree: Any) -> Any:
    """Turn every leaf into a floating-point JAX array."""

    def convert(leaf: Any) -> Array:
        array = jnp.asarray(leaf)
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)

    return jax.tree.map(convert, tree)


def has_dtype(tree: Any, kind: Any) -> bool:
    """Whether some leaf is a number or an array of this kind."""
    leaves = filter(eqx.is_array_like, jax.tree.leaves(tree))
    return any(jnp.issubdtype(jnp.result_type(leaf), kind) for leaf in leaves)


def match_parameter(name: str, parameter: Any, u: Any, drop_axes: int = 0) -> Any:
    """Broadcast a scalar, array or pytree to every leaf of `u`, less its last `drop_axes` axes."""

    def fit(leaf: Array, value: Any) -> Array:
        value = jnp.asarray(value, leaf.dtype)
        shape = leaf.shape[: leaf.ndim - drop_axes]
        if drop_axes and value.shape == shape + (1,) * drop_axes:
            return value.reshape(shape)
        try:
            return jnp.broadcast_to(value, shape)
        except ValueError:
            raise ValueError(
                f"`{name}` has shape {value.shape}, but must broadcast to {shape} "
                f"for a variable of shape {leaf.shape}."
            ) from None

    leaves, treedef = jax.tree.flatten(u)
    try:
        values = treedef.flatten_up_to(parameter)
    except (ValueError, TypeError):
        try:
            values = jax.tree.leaves(jax.tree.broadcast(parameter, u))
        except (ValueError, TypeError):
            raise ValueError(
                f"`{name}` must be a scalar, an array or a pytree that matches {treedef}, "
                f"got {jax.tree.structure(parameter)}."
            ) from None
    return treedef.unflatten([fit(leaf, value) for leaf, value in zip(leaves, values, strict=True)])


class StaticFunction(eqx.Module):
    """A plain function as a pytree with no leaves, so its owner can pass through `jax.jit`."""

    fn: Callable[..., Any] = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        return self.fn(*args)


def as_pytree_function(name: str, fn: Any) -> Callable[..., Any]:
    if not callable(fn):
        raise TypeError(f"`{name}` must be callable, got {fn!r}.")
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(fn)) and jax.tree.leaves(fn)
    return StaticFunction(fn) if is_leaf else fn


def stop_gradient(tree: Any) -> Any:
    """`lax.stop_gradient` for a pytree that also holds things other than arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def split_leaves(leaves: list[Any], test: Callable[[Any], bool]) -> tuple[list[Any], list[Any]]:
    """The leaves that pass, and all of them with None in place of those."""
    return list(filter(test, leaves)), [None if test(leaf) else leaf for leaf in leaves]


def join_leaves(passed: Any, others: list[Any]) -> list[Any]:
    remaining = iter(passed)
    return [next(remaining) if leaf is None else leaf for leaf in others]
