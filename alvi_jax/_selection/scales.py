"""The local sizes of G and H, which make the regularisation free of their units."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._analysis.rounding import Perturbation, Perturbed
from .._common.numerics import eps_of, finite_or, max_norm, probe, sizes
from .._linalg.estimates import spectral_norm
from .bilevel import Bilevel

EVALS = 2  # of G, for one measurement
_REACH = 0.1  # of a probe, relative to the point: far enough to see past a flat spot
_SHAKE = 1e-3  # far above rounding, and small enough to act linearly


class Scales(eqx.Module):
    """How large the terms of each operator get near a point, for each unit of the variables."""

    inner: Array  # the largest row of G
    outer: Array  # each row of H, positive


def length(x: Array) -> Array:
    """What outer errors are relative to."""
    return jnp.max(sizes(x))


def positive_or(x: Array, default: Array | float) -> Array:
    return jnp.where((x > 0) & (x < jnp.inf), x, default)


def nearby(bilevel: Bilevel, x: Array) -> Array:
    """Two points on either side of `x`, inside the domain: slopes may be infinite on its edge."""
    domain = bilevel.inner.domain
    reach = _REACH * domain.pool(sizes(x))
    points = jnp.stack([x + reach * probe(x), x - reach * probe(x)])
    return jax.vmap(lambda z: domain.prox(z, 1.0, _REACH * reach))(points)


def measure_scales(bilevel: Bilevel, x: Array) -> Scales:
    points = nearby(bilevel, x)

    def terms(values: Array) -> Array:
        change = jnp.abs(finite_or(values[0] - values[1])) / (2 * _REACH)
        return (jnp.max(jnp.abs(finite_or(values)), axis=0) + change) / sizes(x)

    inner = jnp.max(terms(jax.lax.map(bilevel.inner.operator, points)))
    if bilevel.regularizer is not None:
        step = eps_of(x) ** 0.25 / positive_or(inner, 1.0)
        shift = points[0] - bilevel.regularizer.prox(points[0], step)
        inner += max_norm(finite_or(shift)) / (step * length(x))

    # A row whose terms cancel holds only their rounding, which must not pass for a weak force.
    def perturbed(pair: tuple[Array, Array]) -> Array:
        at, rounding = pair
        by = Perturbation(rounding, limit=rounding + jnp.inf, least=0 * rounding, seed=0)
        return Perturbed(bilevel.outer, at)((at,), by)

    roundings = jnp.array([0, 0, _SHAKE], x.dtype)
    values = jax.lax.map(perturbed, (jnp.concatenate([points, points[:1]]), roundings))
    outer = terms(values[:2]) + jnp.abs(finite_or(values[2] - values[0])) / (_SHAKE * sizes(x))
    # An entry to which H is indifferent must not hold back the weakest one that it is tied to.
    weakest = positive_or(jnp.min(positive_or(outer, jnp.inf)), 1.0)
    return Scales(inner=inner, outer=positive_or(outer, weakest))


def least_curvature(fn: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """The least eigenvalue of the symmetric part of ∇fn(x), from above, and that part's norm."""
    pullback = jax.vjp(fn, x)[1]

    def shifted_norm(shift: Array, _: None) -> tuple[Array, Array]:
        def shifted(v: Array) -> Array:
            forward = jax.linear_transpose(lambda u: pullback(u)[0], x)(v)[0]
            return shift * v - (pullback(v)[0] + forward) / 2

        spread = finite_or(spectral_norm(shifted, x, iterations=30))
        return spread, spread

    top, spread = jax.lax.scan(shifted_norm, jnp.zeros((), x.dtype), length=2)[1]
    return top - spread, top
