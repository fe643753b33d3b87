"""The size of the terms in each row of the KKT conditions, which makes errors free of units.

A row's error is a componentwise backward error, after Oettli and Prager: about the relative change
in its own terms that would make it exact. No row lends scale to another.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._analysis.rounding import Perturbation, Perturbed
from .._common.numerics import by_precision, divide, finite_or, max_norm, probe, tiny_of, worst
from .._model.kkt import KKT, Point
from ..sets._row_test import resolution, rounding_weight, secant_length
from .tolerance import default_rtol

PROBES = 4  # directions of each kind
_ONWARD = 0.618  # of the way from the start; a whole multiple could land on the next solution
_FADED = 1e3  # the fall along that way
_BEND = 32  # the ratio of a secant to the slope, beyond which the secant is ignored
_NOISY_CONSTANT = 1e-13  # the rounding of data that were computed in float64
_SPREADS = 6
_FIRM = 1e-3  # a force of this share of its row's terms is no rounding error


class Scale(eqx.Module):
    """Terms measured at one point. They serve for its neighbours, but no verdict rests on that."""

    force: Array  # of G + ∇Θᵀp
    theta: Array  # of Θ

    def errors(self, kkt: KKT, point: Point) -> tuple[Array, Array]:
        return (
            kkt.primal.errors(point.x, point.force, self.force),
            kkt.dual.errors(point.p, -point.theta, self.theta),
        )

    def error(self, kkt: KKT, point: Point) -> Array:
        return worst(*self.errors(kkt, point))

    @property
    def terms(self) -> Array:
        return jnp.concatenate([self.force, self.theta])


def measure(kkt: KKT, point: Point, start: Point) -> tuple[Scale, int]:
    """Perturb each free entry, inside the domain, and see what each row does. Also gives the
    evaluations of G that this took.

    The first samples move an entry by a fraction of itself, but a difference such as u - origin
    only by that fraction of the difference. The next ones move it by what its rounding leaves in
    doubt. So neither depends on the origin, beyond that rounding. Constants and held entries are
    exact, so they count only for the rounding that they cause.
    """
    x, p = point.x, point.p
    length, weight, rtol = secant_length(x), rounding_weight(x), default_rtol(x)
    free = ~kkt.domain.is_active(x, point.force)
    x_reach, p_reach = (
        jnp.where(free, kkt.domain.reach(x), 0.0),
        kkt.dual.reach(p),
    )
    x_doubt = jnp.minimum(x_reach, kkt.domain.doubt(x))
    field = Perturbed(lambda x, p: kkt.evaluate(x, p).field, x, p)
    kinds = 1 if field.is_plain else 4 if field.may_fade else 2
    samples = PROBES * min(kinds, 2) + 2 * field.may_fade
    onward = kkt.domain.prox(x + _ONWARD * (x - start.x)) - x
    back = jnp.where(jnp.abs(onward) > 0.5 * jnp.abs(x - start.x), start.x - x, -onward)

    def sample(index: Array, found: Array) -> Array:
        seed, kind = index % PROBES, index // PROBES + jnp.asarray(index > 2 * PROBES, index.dtype)

        def chosen(*options: Any) -> Array:
            values = [jnp.asarray(option, x.dtype) for option in options[:kinds]]
            return jax.lax.select_n(kind.astype(jnp.int32), *values) if kinds > 1 else values[0]

        # The first direction scales the point, which terms of one sign cannot cancel.
        dx, dp = (
            jnp.where(seed == 0, -jnp.sign(v), probe(v, seed + i)) for i, v in ((0, x), (8, p))
        )
        moves = length * dx * x_reach, rtol * dx * x_doubt, onward, back
        near = kkt.domain.perturbed(x, chosen(*moves))
        by = Perturbation(
            rounding=chosen(length * weight, *[rtol * min(weight, resolution(x))] * 3),
            limit=chosen(length, jnp.inf, jnp.inf, jnp.inf),
            least=chosen(0.0, 0.0, 1e6 * tiny_of(x), 0.0),
            seed=seed,
        )
        new = field((near, p + chosen(length, rtol, 0.0, 0.0) * dp * p_reach), by)
        size = jnp.where(kind < 2, finite_or(jnp.abs(new - point.field)), jnp.abs(new))
        return jnp.maximum(
            found, jnp.where(jnp.arange(len(found))[:, None] == kind, size[None], 0.0)
        )

    found = jax.lax.fori_loop(0, samples, sample, jnp.zeros((kinds, kkt.n + kkt.m), x.dtype))
    # In float32 the default tolerance is 80 roundings, and a conflict can hide in so many.
    strictness = jnp.where(jnp.arange(kkt.n + kkt.m) < kkt.n, 1.0, by_precision(x, 1.0, 0.1))
    terms = found[0] / length
    if not field.is_plain:
        # Within a loop or a callback nothing is limited, and a secant may dwarf the slope.
        doubt = found[1] / rtol
        terms = jnp.where(terms * resolution(x) > _BEND * doubt, 0.0, terms)
    terms = strictness.astype(x.dtype) * terms
    if not field.is_plain:
        terms = jnp.maximum(terms, doubt)
    terms += weight * jnp.abs(jnp.concatenate([point.g, point.theta])) + tiny_of(x) ** 0.8
    if field.may_fade:
        terms = jnp.where(
            _fades(jnp.abs(point.field) + 4 * rtol * terms, *found[2:]), jnp.nan, terms
        )
    return Scale(*kkt.split(terms)), samples


def _fades(here: Array, ahead: Array, behind: Array) -> Array:
    """The rows that only tend to zero: they have fallen along the way, yet nothing pushes back
    further on. An exact zero there is a plateau of true solutions."""
    small = ahead <= here + tiny_of(here) ** 0.4 * behind
    return small & (ahead != 0) & (behind > _FADED * here)


def with_noisy_constants(kkt: KKT, scale: Scale, point: Point) -> Scale:
    """A row whose entries are all zero has no terms but its constant, which may be the rounding of
    a zero, like 0.1 + 0.2 - 0.3. It is allowed the rounding of the sizes that its entries would
    need in order to matter in the other active rows. Those sizes spread a row at a time."""
    x, pullback = point.x, kkt.pullback(point.x)[1]
    slack = (point.p == 0) & (kkt.dual.distance_to_bound(point.p, -point.theta) <= 0)
    bare = scale.theta <= 2 * rounding_weight(x) * jnp.abs(point.theta) + tiny_of(x) ** 0.7

    def spread(seed: Array, terms: Array) -> Array:
        felt = jnp.abs(pullback(divide(probe(terms, seed), jnp.where(slack, 0.0, terms))))
        sizes = jnp.where(x == 0, jnp.minimum(divide(1.0, felt), max_norm(x)), 0.0)
        reached = jax.jvp(kkt.theta, (x,), (probe(x, seed) * sizes,))[1]
        return jnp.where(bare, jnp.maximum(terms, finite_or(jnp.abs(reached))), terms)

    terms = jax.lax.fori_loop(0, _SPREADS, spread, jnp.where(bare, 0.0, scale.theta))
    allowance = _NOISY_CONSTANT / default_rtol(x) * terms
    return Scale(scale.force, scale.theta + jnp.where(bare, allowance, 0.0))


def drift(kkt: KKT, scale: Scale, point: Point, start: Point, errors: Array) -> Array:
    """The error, against the terms as they were at the start.

    Terms grow with an iterate that runs away, until any force looks like rounding. So the work of
    the unbalanced forces must also be small beside that of the forces at the start.
    """
    size, terms = jnp.abs(point.w), scale.terms
    weights = jnp.where(kkt.is_active(point), 0.0, size)
    weights = divide(weights, jnp.max(weights))
    earlier = jnp.abs(start.field) + terms * jnp.minimum(divide(jnp.abs(start.w), size), 1.0)
    unbalanced = errors * terms
    headroom = by_precision(size, 1e5, 1e3)
    return divide(weights @ unbalanced, headroom * (weights @ earlier))


def snapped(kkt: KKT, scale: Scale, point: Point, failing: Array, largest: Array) -> Point:
    """The point with zeros for the entries that make up its failing rows.

    A row whose terms all vanish at the solution has a large relative error until they do so
    exactly, which rounding in other rows may never allow. An entry whose own row pushes it to a
    bound of zero goes there instead, if it is smaller than `largest`.
    """
    w = point.w
    held = (kkt.prox(-point.field) == 0) & (jnp.abs(point.field) > _FIRM * scale.terms)
    held &= jnp.abs(w) < largest
    visible = failing
    if kkt.structure.reverse_mode:
        weights = jnp.where(failing & ~held, probe(w) / scale.terms, 0.0)
        pulled = jax.vjp(lambda w: kkt.at(w).field, w)[1](weights)[0]
        visible = (failing & held) | (pulled != 0)
    # Noise can run through a long chain of rows, so a limit also clears it all at once.
    visible |= (jnp.abs(w) < by_precision(w, 1e-8, 1e-3) * largest) & (largest < jnp.inf)
    dx, dp = kkt.split(jnp.where(visible, -w, 0.0))
    return kkt.evaluate(kkt.domain.perturbed(point.x, dx), kkt.dual.prox(point.p + dp))
