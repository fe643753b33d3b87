"""Fixed-point iterations for a well-conditioned operator with dense weights, as a network has.

A step is a matrix product and a prox, with nothing to factorise for one instance. Under `vmap`,
instances that share their weights share each product. Both give up unless they converge fast.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import by_precision, divide, max_norm, norm, probe
from .._jax.control import in_any_lane
from .._jax.lapack import serial
from .._model.kkt import KKT
from .jacobian import Linear

_SIZES = range(64, 1025)  # smaller problems are quick anyway, and larger ones costly to invert
_ROUND = 4  # steps between checks
_SHRINK = 0.6  # what a round must do to the length of a step
_MAX_ROUNDS = 80


def applies(kkt: KKT) -> bool:
    dense = kkt.structure.work >= kkt.n**2
    return kkt.m == 0 and kkt.n in _SIZES and dense and kkt.primal.separable


def _iterate(
    step: Callable[[Any], tuple[Any, Array, Array]], first: Any, like: Array
) -> tuple[Any, Array]:
    """`step` returns the next state, the move and the point. Returns the last and the steps."""
    tolerance = by_precision(like, 1e-13, 5e-7)

    def one_round(carry: tuple[Any, Array, Array, Array]) -> tuple[Any, Array, Array, Array]:
        state, before, going, rounds = carry
        for _ in range(_ROUND - 1):
            state = step(state)[0]
        state, move, point = step(state)
        length = norm(move)
        going &= (length < _SHRINK * before) & (max_norm(move) > tolerance * max_norm(point))
        return state, length, going, rounds + 1

    # Instances that have finished go on with the rest, which is cheaper than holding them.
    start = first, jnp.full((), jnp.inf, like.dtype), jnp.ones((), bool), jnp.zeros((), jnp.int32)
    state, _, _, rounds = jax.lax.while_loop(
        lambda carry: in_any_lane(carry[2]) & (carry[3] < _MAX_ROUNDS), one_round, start
    )
    return state, _ROUND * rounds


def resolvent(matrix: Array) -> tuple[Array, Array]:
    """A step s that suits H, and (I + s H)⁻¹."""
    step = divide(len(matrix) ** 0.5, norm(matrix), 1.0)
    return step, serial(jnp.linalg.inv, jnp.eye(len(matrix), dtype=matrix.dtype) + step * matrix)


def split(step: Array, inverse: Array, prox: Linear, x: Array, force: Array) -> tuple[Array, Array]:
    """Peaceman and Rachford's method for an affine operator whose value at `x` is `force`, as in
    Winston and Kolter, "Monotone Operator Equilibrium Networks". `prox` must take `step`."""
    pull = x + step * force

    def advance(z: Array) -> tuple[Array, Array, Array]:
        point = prox(z)
        move = 2 * (x + inverse @ (2 * point - z - pull) - point)
        return z + move, move, z

    z, steps = _iterate(advance, prox(x - step * force), x)
    return prox(z), steps


def descend(
    field: Linear, prox: Callable[[Array, Array], Array], x: Array, force: Array
) -> tuple[Array, Array]:
    """Projected steps against `field`, each of the length that would have suited the last."""

    def advance(old: tuple[Array, Array, Array]) -> tuple[Any, Array, Array]:
        x, force, step = old
        point = prox(x - step * force, step)
        move, new = point - x, field(point)
        change = jnp.where(move == 0, 0.0, new - force)
        suited = divide(jnp.sum(move * change), jnp.sum(change * change))
        return (point, new, jnp.where(suited > 0, suited, step)), move, point

    slope = jax.jvp(field, (x,), (probe(x),))[1]
    first = divide(jnp.abs(jnp.sum(probe(x) * slope)), jnp.sum(slope * slope), 1.0)
    (x, _, _), steps = _iterate(advance, (x, force, first), x)
    return x, steps
