"""The first point of a run."""

import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import huge_of, sizes
from .._jax.control import placeholder
from .._model.kkt import KKT, Point
from .._solvers.base import count

_INSET = 0.1  # how far inside the domain a start moves, relative to its size
_ATTEMPTS = 4


def first_point(kkt: KKT, x0: Array, p0: Array, retry: bool = True) -> tuple[Point, Array]:
    """The start, moved into the domain, and the evaluations it took.

    Entries that a mask pushes with a vast force go to their bounds. Where G is not finite on the
    boundary, as with a logarithm, the start moves further inside.
    """
    p = kkt.dual.prox(p0)
    if not retry or kkt.domain.is_everything:
        return kkt.evaluate(kkt.domain.prox(x0), p), count(1)
    limit = huge_of(x0)

    def attempt(carry: tuple[Point, Array, Array, Array]) -> tuple[Point, Array, Array, Array]:
        old, push, inset, done = carry
        masked = (jnp.abs(old.g) > limit) & (kkt.domain.distance_to_bound(old.x, old.g) < jnp.inf)
        inward = (done > 0) & ~jnp.any(masked)
        push = jnp.where(masked, jnp.where(old.g > 0, -limit, limit).astype(push.dtype), push)
        inset = jnp.where(inward, _INSET * kkt.domain.pool(sizes(x0)), inset)
        return kkt.evaluate(kkt.domain.prox(x0 + push, 1.0, inset), p), push, inset, done + 1

    def unsettled(carry: tuple[Point, Array, Array, Array]) -> Array:
        point, _, inset, done = carry
        loose = jnp.any(
            (jnp.abs(point.g) > limit) & (kkt.domain.distance_to_bound(point.x, point.g) < jnp.inf)
        )
        hopeful = loose | (~point.finite & (inset[0] == 0))
        return (done == 0) | (hopeful & (done < _ATTEMPTS))

    zeros = jnp.zeros_like(x0)
    first = placeholder(lambda: kkt.evaluate(x0, p)), zeros, zeros, count(0)
    point, _, _, evals = jax.lax.while_loop(unsettled, attempt, first)
    return point, evals
