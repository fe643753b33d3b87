"""A forward mode for functions that have only a reverse one, such as those with a `custom_vjp`."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero


class ViaReverse(eqx.Module):
    """`fn`, whose Jacobian in x is built row by row. Its own arrays keep reverse mode alone."""

    fn: Callable[[Array], Array]

    def __call__(self, x: Array) -> Array:
        arrays, treedef = jax.tree.flatten(self.fn)
        return _call(lambda arrays, x: treedef.unflatten(arrays)(x), arrays, x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _call(fn: Callable[[Any, Array], Array], arrays: list[Array], x: Array) -> Array:
    return fn(arrays, x)


@functools.partial(_call.defjvp, symbolic_zeros=True)
def _call_jvp(
    fn: Callable[[Any, Array], Array], primals: Any, tangents: Any
) -> tuple[Array, Array]:
    (arrays, x), (changes, move) = primals, tangents
    value = _call(fn, arrays, x)
    tangent = jnp.zeros_like(value)
    if not isinstance(move, SymbolicZero):
        tangent += _call(jax.jacrev(fn, argnums=1), arrays, x) @ move
    moving = {i: t for i, t in enumerate(changes) if not isinstance(t, SymbolicZero)}
    if moving:
        tangent += jax.jvp(
            lambda varied: fn([varied.get(i, array) for i, array in enumerate(arrays)], x),
            ({i: arrays[i] for i in moving},),
            (moving,),
        )[1]
    return value, tangent
