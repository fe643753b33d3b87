"""Grading a point by a scale, and clearing it of noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import by_precision, divide, maxima, probe, sums, tiny_of
from .._model.kkt import KKT, Point
from .scale import Scale
from .tolerance import Tolerance

PASSED = -1000.0  # scores below this belong to points that pass in every row
_FIRM = 1e-3  # a force of this share of its row's terms is no rounding error


class Quality(NamedTuple):
    residual: Array
    error: Array  # relative; infinite if the tolerance has no relative part
    excess: Array  # the part of that which polishing could remove
    score: Array  # a logarithm that ranks points: the lower, the better


def grade_by_residual(kkt: KKT, point: Point) -> Quality:
    """A point's quality under a tolerance with no relative part."""
    residual = kkt.residual(point)
    infinity = jnp.full_like(residual, jnp.inf)
    return Quality(residual, infinity, infinity, _log(residual))


def grade(
    kkt: KKT, tolerance: Tolerance, scale: Scale, point: Point, start: Point
) -> tuple[Quality, Array]:
    """A point's quality, and its failing rows.

    Its score is its largest residual among those, so that rounding in rows of large units does not
    hide progress in the others.
    """
    # A bound can hide an infinite field, but f - f is NaN there.
    residuals = kkt.natural_map(point) + (point.field - point.field)
    errors, threshold = kkt.errors(point, scale.terms), tolerance.threshold(residuals)
    failing, weights = (
        ~(errors <= threshold),
        jnp.where(kkt.is_active(point), 0.0, jnp.abs(point.w)),
    )
    residual, error, excess, of_failing, heaviest = maxima(
        residuals, errors, errors - scale.floor, jnp.where(failing, residuals, 0.0), weights
    )
    drift = _drift(point, start, scale.terms, errors, divide(weights, heaviest))
    of_failing = jnp.where(error <= threshold, residual, of_failing)
    error = jnp.maximum(error, drift)
    passes = error <= threshold
    score = _log(jnp.where(passes, error, of_failing)) + jnp.where(passes, 2 * PASSED, 0.0)
    return Quality(residual, error, excess, jnp.where(residual < jnp.inf, score, jnp.inf)), failing


def _log(value: Array) -> Array:
    return jnp.log(value + tiny_of(value))


def _drift(point: Point, start: Point, terms: Array, errors: Array, weights: Array) -> Array:
    """The error, against the terms as they were at the start.

    Terms grow with an iterate that runs away, until any force looks like rounding. So the work of
    the unbalanced forces must also be small beside that of the forces at the start.
    """
    shrunk = jnp.minimum(divide(jnp.abs(start.w), jnp.abs(point.w)), 1.0)
    now, earlier = sums(weights * errors * terms, weights * (jnp.abs(start.field) + terms * shrunk))
    return divide(now, by_precision(now, 1e5, 1e3) * earlier)


def snapped(
    kkt: KKT, scale: Scale, w: Array, field: Array, failing: Array, largest: Array
) -> Array:
    """`w`, with zeros for the entries that make up its failing rows.

    A row whose terms all vanish at the solution has a large relative error until they do so
    exactly, which rounding in other rows may never allow. An entry whose own row pushes it to a
    bound of zero goes there instead, if it is smaller than `largest`.
    """
    active = (kkt.prox(-field) == 0) & (jnp.abs(field) > _FIRM * scale.terms)
    active &= jnp.abs(w) < largest
    visible = failing
    if kkt.structure.reverse_mode:
        weights = jnp.where(failing & ~active, probe(w) / scale.terms, 0.0)
        pulled = jax.vjp(lambda w: kkt.at(w).field, w)[1](weights)[0]
        visible = (failing & active) | (pulled != 0)
    # Noise can run through a long chain of rows, so a limit also clears it all at once.
    visible |= (jnp.abs(w) < by_precision(w, 1e-8, 1e-3) * largest) & (largest < jnp.inf)
    (x, p), (dx, dp) = kkt.split(w), kkt.split(jnp.where(visible, -w, 0.0))
    return jnp.concatenate([kkt.domain.perturbed(x, dx), kkt.dual.prox(p + dp)])
