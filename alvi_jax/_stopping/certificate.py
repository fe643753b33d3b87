"""Farkas certificates of infeasibility, for affine constraints."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._common.numerics import (
    by_precision,
    divide,
    eps_of,
    finite_or,
    max_norm,
    maxima,
    probe,
    sums,
)
from .._jax.control import run_if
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
    # Where a variable has little effect on the constraints, it must be allowed to travel further.
    leverage = jnp.maximum(*(jnp.abs(pullback(probe(y, seed))) for seed in (0, 1)))
    terms = jnp.abs(point.theta) + jnp.abs(jax.jvp(kkt.theta, (x,), (probe(x) * x,))[1])
    g, (margin, rounding) = pullback(y), sums(y * point.theta, jnp.abs(y) * terms)
    reach = 1 + jnp.abs(x) + divide(jnp.abs(margin), leverage)
    length = 10 * radius * divide(jnp.sum(reach**2), jnp.abs(margin))
    move = kkt.domain.prox(x - length * g) - x
    doubt = jnp.abs(move) * (divide(radius, length) * reach + 100 * eps_of(x) * jnp.abs(g))
    return (margin > 0) & (margin + jnp.sum(g * move - doubt) > 100 * eps_of(x) * rounding)


class Search(NamedTuple):
    """Looks for a certificate ever more seldom. Infeasibility drives the multipliers along one."""

    certificate: Array  # of unit max-norm, or zeros
    found: Array
    checked_p: Array
    check_at: Array

    @classmethod
    def create(cls, p: Array) -> "Search":
        return cls(jnp.zeros_like(p), jnp.zeros((), bool), p, jnp.ones((), jnp.int32))

    def updated(
        self, kkt: KKT, point: Point, steps: Array, wanted: Array, urgent: Array
    ) -> "Search":
        usable, (size, earlier) = (
            affine_rows(kkt),
            maxima(jnp.abs(point.p), jnp.abs(self.checked_p)),
        )

        def attempt(candidate: Array) -> tuple[Array, Array]:
            y = jnp.where(usable, kkt.dual.prox(finite_or(candidate)), 0.0)
            y = divide(y, max_norm(y))
            return y, _refutes(kkt, point, y)

        def search(_: Search) -> Search:
            candidates = jnp.stack([point.p - self.checked_p, point.p, point.theta])
            ys, refuting = jax.lax.map(attempt, candidates)
            found = refuting[0] | refuting[1] | refuting[2]
            y = jnp.where(refuting[0], ys[0], jnp.where(refuting[1], ys[1], ys[2]))
            return Search(jnp.where(found, y, 0.0), found, point.p, steps + steps // 2 + 1)

        due = wanted & (urgent | (steps >= self.check_at) | (size > 4 * earlier))
        return run_if(due, search, self)
