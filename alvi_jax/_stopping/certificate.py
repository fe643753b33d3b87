"""Farkas certificates of infeasibility, for affine constraints."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._common.numerics import by_precision, divide, eps_of, finite_or, max_norm, probe
from .._model.kkt import KKT, Point


def affine_rows(kkt: KKT) -> np.ndarray:
    """Which entries of Θ belong to the user's affine constraints."""
    layout = kkt.dual.layout
    shapes = iter(layout.shapes)
    flags = (*kkt.structure.affine_rows, False)  # the hidden constraint restricts nothing
    counts = [
        sum(math.prod(next(shapes)) for _ in range(child.num_leaves))
        for child in layout.treedef.children()
    ]
    return np.repeat(flags[: len(counts)], counts).astype(bool)


def _refutes(kkt: KKT, point: Point, y: Array) -> Array:
    """Whether y · Θ(u) > 0 for every u of the domain within a vast radius of the point.

    With g = ∇Θᵀy and c the projection of x - λ g, every u of the domain has
    y · Θ(u) >= y · Θ(c) + e · (u - c), where e = (x - c) / λ is what the domain cannot absorb of g.
    """
    x, radius = point.x, by_precision(point.x, 1e7, 1e4)
    pullback = kkt.pullback(x)[1]
    g, margin = pullback(y), y @ point.theta
    # Where a variable has little effect on the constraints, it must be allowed to travel further.
    leverage = jnp.maximum(*(jnp.abs(pullback(probe(y, seed))) for seed in (0, 1)))
    reach = 1 + jnp.abs(x) + divide(jnp.abs(margin), leverage)
    extent = jnp.sqrt(jnp.sum(reach**2))
    length = 10 * radius * extent * divide(extent, jnp.abs(margin))
    closest = kkt.domain.prox(x - length * g)
    lowest = margin + g @ (closest - x)
    escape = radius * (divide(jnp.abs(x - closest), length) @ reach)
    terms = jnp.abs(point.theta) + jnp.abs(jax.jvp(kkt.theta, (x,), (probe(x) * x,))[1])
    rounding = 100 * eps_of(x) * (jnp.abs(y) @ terms + jnp.abs(g) @ jnp.abs(closest - x))
    return (margin > 0) & (lowest > escape + rounding)


def find_certificate(kkt: KKT, point: Point, earlier_p: Array) -> Array:
    """A certificate of unit max-norm, or zeros. Infeasibility drives the multipliers along one."""
    usable = affine_rows(kkt)

    def attempt(found: Array, candidate: Array) -> tuple[Array, None]:
        y = jnp.where(usable, kkt.dual.prox(finite_or(candidate)), 0.0)
        y = divide(y, max_norm(y))
        return jnp.where(_refutes(kkt, point, y), y, found), None

    candidates = jnp.stack([point.theta, point.p, point.p - earlier_p])
    return jax.lax.scan(attempt, jnp.zeros_like(point.p), candidates)[0]
