"""Fixed-point iterations for a well-conditioned operator with dense weights, as a network has.

A step is a matrix product and a prox, with nothing to factorise for one instance. Under `vmap`,
instances that share their weights share each product.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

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
_MAX_STEPS = 320
_NONMONOTONE_ROUNDS = 16  # over which projected steps of varying length must make progress


def applies(kkt: KKT) -> bool:
    dense = kkt.structure.work >= kkt.n**2
    return kkt.m == 0 and kkt.n in _SIZES and dense and kkt.primal.separable


class Until(NamedTuple):
    """When an iteration ends."""

    rtol: Any  # on the move, relative to the point
    atol: Any = 0.0  # on the move over the step length
    max_steps: Any = _MAX_STEPS
    persists: bool = False  # whether it goes on however slowly it converges


def _iterate(
    step: Callable[[Any], Any], first: Any, like: Array, until: Until | None, patience: int
) -> tuple[Any, Array]:
    """Returns the last state and the steps. A state begins with the point, the move that led to it
    and the step length. `patience` is the rounds without progress that persistence allows."""
    until = until or Until(by_precision(like, 1e-13, 5e-7))
    shrink, patience = (1.0, patience) if until.persists else (_SHRINK, 1)
    limit = until.max_steps if until.persists else jnp.minimum(until.max_steps, _MAX_STEPS)

    def one_round(carry: tuple[Any, Array, Array, Array]) -> tuple[Any, Array, Array, Array]:
        state, least, idle, steps = carry
        end = jnp.minimum(steps + _ROUND, limit)
        state = jax.lax.fori_loop(steps, end, lambda _, state: step(state), state)
        point, move, length = state[:3]
        small = max_norm(move) <= until.rtol * max_norm(point) + until.atol * jnp.minimum(length, 1)
        distance = norm(move) / length
        idle = jnp.where(distance < shrink * least, 0, idle + 1)
        return state, jnp.minimum(distance, least), jnp.where(small, patience, idle), end

    # Instances that have finished go on with the rest, which is cheaper than holding them.
    zero = jnp.zeros((), jnp.int32)
    state, _, _, steps = jax.lax.while_loop(
        lambda carry: in_any_lane((carry[2] < patience) & (carry[3] < limit)),
        one_round,
        (first, jnp.full((), jnp.inf, like.dtype), zero, zero),
    )
    return state, steps


def resolvent(matrix: Array) -> tuple[Array, Array]:
    """A step s that suits H, and (I + s H)⁻¹."""
    step = divide(len(matrix) ** 0.5, norm(matrix), 1.0)
    return step, serial(jnp.linalg.inv, jnp.eye(len(matrix), dtype=matrix.dtype) + step * matrix)


def split(
    step: Array, inverse: Array, prox: Linear, x: Array, force: Array, until: Until | None = None
) -> tuple[Array, Array]:
    """Peaceman and Rachford's method for an affine operator whose value at `x` is `force`, as in
    Winston and Kolter, "Monotone Operator Equilibrium Networks". `prox` must take `step`."""
    pull = x + step * force

    def advance(old: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point = prox(old[0])
        move = 2 * (x + inverse @ (2 * point - old[0] - pull) - point)
        return old[0] + move, move, step

    (z, _, _), steps = _iterate(advance, (prox(x - step * force), x, step), x, until, patience=1)
    return prox(z), steps


def descend(
    field: Linear,
    prox: Callable[[Array, Array], Array],
    x: Array,
    force: Array,
    until: Until | None = None,
) -> tuple[Array, Array]:
    """Projected steps against `field`, each of the length that would have suited the last."""

    def advance(old: tuple[Array, ...]) -> tuple[Array, ...]:
        x, _, _, force, step = old
        point = prox(x - step * force, step)
        move, new = point - x, field(point)
        change = jnp.where(move == 0, 0.0, new - force)
        suited = divide(jnp.sum(move * change), jnp.sum(change * change))
        return point, move, step, new, jnp.where(suited > 0, suited, step)

    slope = jax.jvp(field, (x,), (probe(x),))[1]
    step = divide(jnp.abs(jnp.sum(probe(x) * slope)), jnp.sum(slope * slope), 1.0)
    (x, *_), steps = _iterate(advance, (x, x, step, force, step), x, until, _NONMONOTONE_ROUNDS)
    return x, steps
