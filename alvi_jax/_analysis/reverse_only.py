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
    """`fn`, whose Jacobian is built row by row."""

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

        def of_some(varied: dict[int, Array], arrays: list[Array], x: Array) -> Array:
            return fn([varied.get(i, array) for i, array in enumerate(arrays)], x)

        tangent += _pushed(of_some, arrays, x, moving, jnp.zeros_like(value))
    return value, tangent


def _pushed(
    fn: Any, arrays: list[Array], x: Array, moving: dict[int, Array], zeros: Array
) -> Array:
    """J `moving`, for the Jacobian J of `fn` in those arrays. Its transpose is one pullback.

    JAX cannot batch the tangent of a `custom_vjp`. It can batch a linear solve with a transpose of
    its own, so this solves (t, y - J t) = (`moving`, 0).
    """

    def product(tangents: dict[int, Array]) -> Array:
        def rows(arrays: list[Array], x: Array) -> Array:
            blocks = jax.jacrev(fn)({i: arrays[i] for i in moving}, arrays, x)
            return jnp.hstack([blocks[i].reshape(zeros.size, -1).astype(x.dtype) for i in moving])

        flat = jnp.concatenate([tangents[i].ravel().astype(x.dtype) for i in moving])
        return (_call(rows, arrays, x) @ flat).reshape(zeros.shape)

    def pull(_: Any, side: Any) -> Any:
        pulled = jax.vjp(lambda varied: fn(varied, arrays, x), {i: arrays[i] for i in moving})[1]
        return jax.tree.map(jnp.add, side[0], pulled(side[1])[0]), side[1]

    # JAX transposes the solve only if all of its right-hand side is made from tangents.
    nothing = jnp.where(zeros > 0, jnp.sum(moving[min(moving)]).astype(x.dtype), zeros)
    return jax.lax.custom_linear_solve(
        lambda pair: (pair[0], pair[1] - product(pair[0])),
        (moving, nothing),
        lambda _, side: (side[0], side[1] + product(side[0])),
        pull,
    )[1]
