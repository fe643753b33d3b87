"""The size of the terms in each row of the KKT conditions, which makes errors free of units.

A row's error is a componentwise backward error, after Oettli and Prager: about the relative change
in its own terms that would make it exact. No row lends scale to another.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._analysis.rounding import SEEDS, Perturbation, Perturbed
from .._common.numerics import by_precision, divide, finite_or, max_norm, pick, probe, tiny_of
from .._jax.control import run_if
from .._model.kkt import KKT
from ..sets._row_test import resolution, rounding_weight, secant_length
from .tolerance import default_rtol

_TERMS, _DOUBT, _AHEAD, _BEHIND, _TRAVEL = range(5)  # the kinds of sample
_FAR = _AHEAD, _BEHIND
_ONWARD = 0.618  # of the way from the start; a whole multiple could land on the next solution
_FADED = 1e3  # the fall along that way
_BEND = 32  # the ratio of a secant to the slope, beyond which the secant is ignored
_FLOOR = 0.1  # the share of the allowance for an entry's rounding that no polishing removes
_NOISY_CONSTANT = 1e-13  # the rounding of data that were computed in float64
_SPREADS = 6
_HEADROOM = 1e5  # so a row is met to 1e-4 of the way from the start,
_LEAST_SHARE = 2e-4  # or to 2e-13 of its terms. In float32 the tolerance is near rounding already.
_ROUNDING = 3e-14


class Scale(NamedTuple):
    """Measured at one point. It serves for its neighbours, but no verdict rests on that."""

    terms: Array  # NaN in a row that can only fade away
    floor: Array  # the relative error that the rounding of w leaves

    @classmethod
    def unknown(cls, w: Array) -> "Scale":
        tiny = jnp.full_like(w, tiny_of(w) ** 0.8)
        return cls(tiny, tiny)


def measure(
    kkt: KKT, w: Array, start: Array, stalled: Array, by_travel: bool = False
) -> tuple[Array, Scale, int]:
    """Perturb each free entry, inside the domain, and see what each row does. Returns F(w), the
    scale, and the evaluations of G that this took.

    The first samples move an entry by a fraction of itself, but a difference such as u - origin
    only by that fraction of the difference. The next ones move it by what its rounding leaves in
    doubt. So neither depends on the origin, beyond that rounding. Constants and active entries are
    exact, so they count only for the rounding that they cause.
    """
    (x, p), x0 = kkt.split(w), kkt.split(start)[0]
    length, weight, rtol = secant_length(x), rounding_weight(x), default_rtol(x)

    def values(x: Array, p: Array) -> tuple[Array, Array]:
        point = kkt.evaluate(x, p)
        return point.field, jnp.concatenate([point.g, point.theta])

    fn = Perturbed(values, x, p)
    field, constants = fn.value
    x_reach = jnp.where(kkt.domain.is_active(x, kkt.split(field)[0]), 0.0, kkt.domain.reach(x))
    x_doubt, p_reach = jnp.minimum(x_reach, kkt.domain.doubt(x)), kkt.dual.reach(p)
    onward = kkt.domain.prox(x + _ONWARD * (x - x0)) - x
    back = jnp.where(jnp.abs(onward) > 0.5 * jnp.abs(x - x0), x0 - x, -onward)
    travel = jnp.minimum(x_reach, jnp.abs(x - x0))
    used = [_TERMS] + [_DOUBT] * (not fn.is_plain) + [_AHEAD, _BEHIND] * fn.may_fade
    used += [_TRAVEL] * (by_travel and x.dtype == np.float64 and (kkt.m > 0 or not fn.is_opaque))
    rounding, tiny = rtol * min(weight, resolution(x)), 1e6 * tiny_of(x)
    settings = {  # the move of x, the share of p that moves, and the perturbation
        _TERMS: (length * x_reach, length, length * weight, length, 0),
        _DOUBT: (rtol * x_doubt, rtol * resolution(x), rounding, np.inf, 0),
        _AHEAD: (onward, 0, rounding, np.inf, tiny),
        _BEHIND: (back, 0, rounding, np.inf, 0),
        _TRAVEL: (length * travel, 10 * length / _HEADROOM, length * weight / _HEADROOM, length, 0),
    }
    moves = jnp.stack([settings[kind][0] for kind in used])
    # The first direction scales the point, which terms of one sign cannot cancel.
    probes = (probe(w, seed) for seed in range(1, SEEDS))
    directions = jnp.stack([-jnp.sign(w), *probes, *[jnp.ones_like(w)] * fn.may_fade])

    def sample(row: tuple[Array, Array]) -> Array:
        (slot, direction, seed), (share, error, limit, least) = row
        dx, dp = kkt.split(pick(directions, direction))
        near = kkt.domain.perturbed(x, dx * pick(moves, slot)), p + share * dp * p_reach
        return fn(near, Perturbation(error, limit, least, seed))[0]

    samples = [(k, seed) for k in used for seed in (range(SEEDS) if k <= _DOUBT else [1])]
    indices = [(used.index(k), SEEDS if k in _FAR else seed, seed) for k, seed in samples]
    scalars = [settings[kind][1:] for kind, _ in samples]
    fields = jax.lax.map(sample, (np.array(indices, np.int32), np.array(scalars, x.dtype)))
    found: dict[int, Array] = {}
    for (kind, _), new in zip(samples, fields, strict=True):
        size = jnp.abs(new) if kind in _FAR else finite_or(jnp.abs(new - field))
        found[kind] = jnp.maximum(found[kind], size) if kind in found else size
    terms = found[_TERMS] * (1 / length)
    doubt = terms * (0.0 if kkt.domain.is_everything else resolution(x))  # projections round
    if not fn.is_plain:
        # Within a loop or a callback nothing is limited, and a secant may dwarf the slope.
        doubt = found[_DOUBT] * (1 / rtol)
        terms = jnp.where(terms * resolution(x) > _BEND * doubt, 0.0, terms)
    # In float32 the default tolerance is 80 roundings, and a conflict can hide in so many.
    terms *= np.where(np.arange(w.size) < kkt.n, 1, by_precision(x, 1.0, 0.1)).astype(x.dtype)
    terms = jnp.maximum(terms, doubt) + weight * jnp.abs(constants) + tiny_of(x) ** 0.8
    uncounted = jnp.zeros_like(w)
    if _TRAVEL in found:
        # A row such as A u - b may hold a far origin in b, where no trace shows it. So its terms
        # count only as far as the run has changed them. A loop or a callback may be too noisy.
        least = np.where((np.arange(w.size) < kkt.n) & fn.is_opaque, 1.0, _LEAST_SHARE) * terms
        changed = found[_TRAVEL] * (_HEADROOM / length) + weight * jnp.abs(constants)
        counted = jnp.maximum(jnp.clip(changed, least, terms), doubt)
        terms, uncounted = counted, terms - counted
    if kkt.m and not kkt.domain.is_everything:
        terms = run_if(stalled, lambda terms: _with_noisy_constants(kkt, w, field, terms), terms)
    if fn.may_fade:
        here = jnp.abs(field) + 4 * rtol * (terms + uncounted)
        terms = jnp.where(_fades(here, found[_AHEAD], found[_BEHIND]), jnp.nan, terms)
    floor = (_FLOOR * rtol * kkt.primal.separable * doubt + uncounted * _ROUNDING) / terms
    return field, Scale(terms, floor), len(samples) + 1


def _fades(here: Array, ahead: Array, behind: Array) -> Array:
    """The rows that only tend to zero: they have fallen along the way, yet nothing pushes back
    further on. An exact zero there is a plateau of true solutions."""
    small = ahead <= here + tiny_of(here) ** 0.4 * behind
    return small & (ahead != 0) & (behind > _FADED * here)


def _with_noisy_constants(kkt: KKT, w: Array, field: Array, terms: Array) -> Array:
    """A row whose entries are all zero has no terms but its constant, which may be the rounding of
    a zero, like 0.1 + 0.2 - 0.3. It is allowed the rounding of the sizes that its entries would
    need in order to matter in the other active rows. Those sizes spread a row at a time."""
    (x, p), slack, (x_terms, p_terms) = kkt.split(w), kkt.split(field)[1], kkt.split(terms)
    inactive = (p == 0) & (kkt.dual.distance_to_bound(p, slack) <= 0)
    bare = p_terms <= 2 * rounding_weight(x) * jnp.abs(slack) + tiny_of(x) ** 0.7
    pullback, largest = kkt.pullback(x)[1], max_norm(x)

    def spread(seed: Array, terms: Array) -> Array:
        felt = jnp.abs(pullback(divide(probe(terms, seed), jnp.where(inactive, 0.0, terms))))
        sizes = jnp.where(x == 0, jnp.minimum(divide(1.0, felt), largest), 0.0)
        reached = jax.jvp(kkt.theta, (x,), (probe(x, seed) * sizes,))[1]
        return jnp.where(bare, jnp.maximum(terms, finite_or(jnp.abs(reached))), terms)

    reached = jax.lax.fori_loop(0, _SPREADS, spread, jnp.where(bare, 0.0, p_terms))
    allowance = jnp.where(bare, _NOISY_CONSTANT / default_rtol(x) * reached, 0.0)
    return jnp.concatenate([x_terms, p_terms + allowance])
