"""The forces that will drive a solve, for choosing its first scales."""

import math

import jax.numpy as jnp
from jax import Array

from .._common.numerics import divide, reduced, sums

_MASK_RATIO = 1e4  # a force so far above the others is a mask, if a bound can stop it


def mean_where(values: Array, chosen: Array) -> Array:
    """The mean of the chosen entries along the last axis, which is kept."""
    return divide(*sums(jnp.where(chosen, values, 0.0), chosen.astype(values.dtype)))[..., None]


def without_masks(force: Array, distance_to_bound: Array, cap: float | None = None) -> Array:
    """`force`, with zeros for forbidden costs and for the slack of rows that never bind. What
    a bound can stop is also cut down to `cap` times the ordinary forces."""
    size, stoppable = jnp.abs(force), distance_to_bound < jnp.inf
    logs, suspect = jnp.log(size), stoppable & (size > 0)
    added = jnp.where(suspect, logs, 0.0), suspect.astype(logs.dtype)
    found = reduced(added, [jnp.where(stoppable, -jnp.inf, logs)], -jnp.inf)
    total, count, certain = (part[..., None] for part in found)
    # Masks may be most of the entries, so the typical size is taken from the lower part.
    usual = mean_where(logs, suspect & (count * (logs - math.log(2)) <= total))
    limit = jnp.where(certain > -jnp.inf, certain, usual) + math.log(_MASK_RATIO)
    most = jnp.inf if cap is None else cap * jnp.exp(jnp.maximum(certain, usual))
    kept = jnp.where((logs > limit) | (size == jnp.inf), 0.0, jnp.clip(force, -most, most))
    return jnp.where(stoppable, kept, force)
