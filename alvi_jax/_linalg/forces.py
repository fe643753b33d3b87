"""The forces that will drive a solve, for choosing its first scales."""

import math

import jax.numpy as jnp
from jax import Array

from .._common.numerics import divide

_MASK_RATIO = 1e4  # a force so far above the others is a mask, if a bound can stop it


def mean_where(values: Array, chosen: Array) -> Array:
    """The mean of the chosen entries along the last axis, which is kept. One reduction finds both
    the sum and the count."""
    pair = jnp.stack([jnp.where(chosen, values, 0.0), chosen.astype(values.dtype)])
    return divide(*jnp.sum(pair, axis=-1, keepdims=True))


def without_masks(force: Array, distance_to_bound: Array, cap: float = math.inf) -> Array:
    """`force`, with zeros for forbidden costs and for the slack of rows that never bind. What
    a bound can stop is also cut down to `cap` times the ordinary forces."""
    size, stoppable = jnp.abs(force), distance_to_bound < jnp.inf
    logs, suspect = jnp.log(size), stoppable & (size > 0)
    # Masks may be most of the entries, so the typical size is taken from the lower part.
    usual = mean_where(logs, suspect & (logs <= mean_where(logs, suspect) + math.log(2)))
    certain = jnp.max(logs, axis=-1, keepdims=True, where=~stoppable, initial=-jnp.inf)
    limit = jnp.where(certain > -jnp.inf, certain, usual) + math.log(_MASK_RATIO)
    most = cap * jnp.exp(jnp.maximum(certain, usual))
    kept = jnp.where((logs > limit) | (size == jnp.inf), 0.0, jnp.clip(force, -most, most))
    return jnp.where(stoppable, kept, force)
