"""Judging a point afresh, and ranking the points of a run."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import divide, max_norm, tiny_of, worst
from .._jax.control import run_if, select
from .._model.kkt import KKT, Point
from .scale import Scale, drift, measure, snapped, with_noisy_constants
from .tolerance import Tolerance

PASSED = -1000.0  # scores below this belong to points that pass in every row
_SNAPS = 4  # zeroing the entries of one row can show up the next
_NOISE = 1e-4  # a residual is noise at this share of the first one, or of the largest term
_VANISHING = 1e-3  # near a solution, only a row that vanishes there has an error above this


class Quality(eqx.Module):
    residual: Array
    error: Array  # relative; infinite if the tolerance has no relative part
    score: Array  # a logarithm that ranks points: the lower, the better


def grade(kkt: KKT, tolerance: Tolerance, scale: Scale | None, point: Point) -> Quality:
    """A point's score is its largest residual among the rows that fail, so that rounding in rows
    of large units does not hide progress in the others."""
    parts = kkt.natural_parts(point)
    residual = kkt.residual_of(point, parts)
    if scale is None:
        return Quality(residual, jnp.full_like(residual, jnp.inf), _log(residual))
    errors = scale.errors(kkt, point)
    error, threshold = worst(*errors), tolerance.threshold(residual)
    failing = worst(*(jnp.where(e <= threshold, 0, r) for e, r in zip(errors, parts, strict=True)))
    score = jnp.where(error <= threshold, 2 * PASSED + _log(error), _log(failing))
    return Quality(residual, error, jnp.where(residual < jnp.inf, score, jnp.inf))


def _log(value: Array) -> Array:
    return jnp.log(value + tiny_of(value))


class Verdict(eqx.Module):
    point: Point
    scale: Scale
    quality: Quality
    evals: Array


class _Snap(NamedTuple):
    point: Point
    going: Array
    passes: Array  # by the scale of the point that it came from
    done: Array


def _fresh_scale(kkt: KKT, point: Point, start: Point, stuck: Array) -> tuple[Scale, int]:
    scale, cost = measure(kkt, point, start)
    if kkt.m and not kkt.domain.is_everything:
        scale = run_if(stuck, lambda scale: with_noisy_constants(kkt, scale, point), scale)
    errors = scale.errors(kkt, point)
    excess = divide(drift(kkt, scale, point, start, jnp.concatenate(errors)), worst(*errors))
    return jax.tree.map(lambda t: jnp.where(excess > 1, t / excess + tiny_of(t), t), scale), cost


def judge(
    kkt: KKT, tolerance: Tolerance, point: Point, start: Point, near: Array, stuck: Array
) -> Verdict:
    """Measure the scale at `point` and grade it there.

    If it fails, and the run is `near` its end or `stuck`, the same point with exact zeros in place
    of its noise is tried too, and is returned if it passes.
    """
    threshold = tolerance.threshold(point.x)

    def snap(scale: Scale, point: Point) -> _Snap:
        def once(old: _Snap) -> _Snap:
            failing = ~(jnp.concatenate(scale.errors(kkt, old.point)) <= threshold)
            going = jnp.any(failing) & (old.done <= 2 * _SNAPS)
            # A second try begins with the tiny entries alone, and spares the large ones.
            largest = jnp.where(old.done < _SNAPS, jnp.inf, _NOISE * max_norm(point.w))
            again = going & (old.done == _SNAPS)
            zeroed = functools.partial(
                snapped, kkt, scale, failing=failing & ~again, largest=largest
            )
            new = run_if(going, zeroed, select(again, point, old.point))
            return _Snap(new, going, ~jnp.any(failing), old.done + going.astype(jnp.int32))

        return jax.lax.while_loop(lambda s: s.going, once, _Snap(point, yes, ~yes, zero))

    def attempt(carry: tuple[Verdict, Point, Array]) -> tuple[Verdict, Point, Array]:
        old, point, _ = carry
        first, (scale, cost) = old.evals == 0, _fresh_scale(kkt, point, start, stuck)
        quality = grade(kkt, tolerance, scale, point)
        passed = tolerance.accepts(quality.residual, quality.error)
        quiet = quality.residual <= _NOISE * jnp.maximum(kkt.residual(start), max_norm(scale.terms))
        wanted = first & ~passed & (stuck | (near & quiet & (quality.error > _VANISHING)))
        trial = run_if(wanted, lambda _: snap(scale, point), _Snap(point, yes, ~yes, zero))
        # Zeroing what is not noise could jump to another solution, such as a trivial one.
        slight = max_norm(trial.point.x - point.x) <= _NOISE * max_norm(point.x)
        kept = select(first | passed, (point, scale, quality), (old.point, old.scale, old.quality))
        verdict = Verdict(*kept, old.evals + cost + 2 * trial.done)
        # At rest it is worth measuring the zeros afresh, even if the old scale fails them.
        return verdict, trial.point, (trial.passes | (wanted & stuck)) & (quiet | slight)

    yes, zero = jnp.ones((), bool), jnp.zeros((), jnp.int32)
    nothing = Quality(*[jnp.zeros((), point.x.dtype)] * 3)
    empty = Verdict(point, Scale(point.x, point.p), nothing, zero)
    return jax.lax.while_loop(lambda carry: carry[2], attempt, (empty, point, yes))[0]
