"""The scale on which solutions are told apart. The region of a search would not do, since a start
or a bound need not be in the solutions' units."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._common.numerics import by_precision, divide, eps_of, finite_or, probe
from .._model.kkt import KKT
from .._run.driver import Outcome
from .._stopping.scale import measure

SAME = 1e-5, 1e-3  # solutions this close, beside their scale, are one; in float64 and in float32
_ROUNDINGS = 100  # and so are those that are this many units in the last place apart
_DECADES = 14  # below the region's width, in which to look for a bend
_BENT = 0.1  # the share by which a row then leaves its tangent


def own_scale(kkt: KKT, outcome: Outcome, width: Array) -> Array:
    """How far each entry must move to matter beside the terms of some row, up to `width`."""
    x, w = outcome.x, jnp.concatenate([outcome.x, outcome.p])
    same = by_precision(w, *SAME)
    rounding = _ROUNDINGS * eps_of(w) / same * jnp.abs(x)
    if not (kkt.structure.forward_mode and kkt.structure.reverse_mode):
        return width + rounding
    field, scale, _ = measure(kkt, w, w, jnp.zeros((), bool))
    point = kkt.with_field(w, field)
    # A loose solve leaves its entries in doubt by as much as its errors.
    terms = scale.terms * (1 + 10 * kkt.errors(point, scale.terms) / same)

    def rows(x: Array) -> Array:
        return jnp.where(kkt.is_active(point), 0.0, kkt.evaluate(x, outcome.p).field)

    here, slope = jax.linearize(rows, x)
    felt = jnp.abs(jax.linear_transpose(slope, x)(probe(w) / terms)[0])
    matters = finite_or(divide(1.0, felt, jnp.inf), jnp.inf)
    # An entry whose rows all vanish with it has only the distance at which they bend.
    bare = kkt.domain.pool(jnp.maximum(matters, jnp.abs(x))) <= eps_of(w) ** 2 * width
    reach = jnp.minimum(jnp.abs(x), width)

    def bends(move: Array) -> Array:
        there = kkt.domain.prox(x + move * jnp.abs(probe(x)))
        linear = slope(there - x)
        missed = jnp.abs(rows(there) - here - linear)
        return jnp.any((linear != 0) & (missed > _BENT * jnp.abs(linear) + same * terms))

    def straight(move: Array) -> Array:
        """The share of a move at which the rows first bend."""
        shares = jnp.asarray(0.1 ** np.arange(_DECADES), w.dtype)
        return jnp.min(jnp.where(jax.lax.map(lambda s: bends(s * move), shares), shares, 1.0))

    of_bare, of_reach = jax.lax.map(straight, jnp.stack([jnp.where(bare, width, 0.0), reach]))
    # An entry's own size counts only as far as its rows are straight, since its origin may be far.
    own = jnp.minimum(kkt.domain.pool(jnp.maximum(matters, of_reach * reach)), width)
    return jnp.where(bare, of_bare * width, own) + rounding
