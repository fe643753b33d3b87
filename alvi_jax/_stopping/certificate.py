"""Farkas certificates of infeasibility, for affine constraints."""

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

_PRUNED = 1e-7, 1e-4, 1e-2  # shares of its largest entry below which a certificate is cleared


def certifiable_rows(kkt: KKT) -> np.ndarray:
    """Which entries of Θ belong to constraints that are affine and hard."""
    return kkt.rows_of(kkt.structure.affine_rows) & ~kkt.rows_of(kkt.structure.soft_rows)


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
    rate = jnp.abs(margin) / (10 * jnp.sum(reach**2))  # the radius over λ
    move = kkt.domain.prox(x - divide(radius, rate) * g) - x
    doubt = jnp.abs(move) * (rate * reach + 100 * eps_of(x) * jnp.abs(g))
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
        self, kkt: KKT, point: Point, guesses: list[Array], steps: Array, wanted: Array, now: Array
    ) -> "Search":
        """Try each of the `guesses` until one refutes. Then clear its small entries, as far as it
        still does, so that it marks only the rows that conflict."""
        size, earlier = maxima(jnp.abs(point.p), jnp.abs(self.checked_p))
        usable, count = certifiable_rows(kkt), len(guesses)
        levels = jnp.asarray([0.0] * count + list(_PRUNED), point.p.dtype)

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            best, found, index = carry
            y = jax.lax.select_n(jnp.minimum(index, count), *guesses, best)
            y = jnp.where(jnp.abs(y) > levels[index], finite_or(y), 0.0)
            y = jnp.where(usable, kkt.dual.prox(y), 0.0)
            y = divide(y, max_norm(y))
            refutes = _refutes(kkt, point, y)
            index = jnp.maximum(index + 1, jnp.where(refutes, count, 0).astype(index.dtype))
            return jnp.where(refutes, y, best), found | refutes, index

        def search(old: Search) -> Search:
            first = old.certificate, old.found, jnp.zeros((), jnp.int32)
            y, found, _ = jax.lax.while_loop(
                lambda carry: (carry[2] < count) | (carry[1] & (carry[2] < levels.size)),
                attempt,
                first,
            )
            return Search(y, found, point.p, steps + (steps >> 1) + 1)

        return run_if(
            wanted & (now | (steps >= self.check_at) | (size > 4 * earlier)), search, self
        )
