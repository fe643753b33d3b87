"""Row and column scales that balance the lifted Jacobian J, after Ruiz.

Entries that a set couples share one scale, where the closed form of its prox needs that. The
problem itself is never rescaled: the scales act through the steps of the proxes and the norms.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import divide, finite_or, probe, rms, tiny_of, typical
from .._model.kkt import KKT, Point
from .forces import without_masks
from .jacobian import DenseJacobian, Linear

_UNIT_SWEEPS = 12
_DENSE_SWEEPS = 4
_COARSENESS = 8.0
_SAMPLED_SWEEPS = 5
_SAMPLES = 3
SAMPLED_COST = 2 * _SAMPLED_SWEEPS * _SAMPLES  # products with J


class Scaling(eqx.Module):
    """diag(row) J diag(column) has rows and columns of about unit size."""

    row: Array
    column: Array

    @property
    def step(self) -> Array:
        return self.row * self.column

    def transposed(self) -> "Scaling":
        return Scaling(self.column, self.row)


class Support(NamedTuple):
    """Which entries to scale, and how."""

    live: Array  # 1 or 0; the others are left out, and get scales of zero
    pool: Linear  # gives coupled entries a common scale
    steps: Array | None = None  # where positive, what the product of the two scales must be
    ratio_pool: Linear | None = (
        None  # weighted entries share only row / column, to keep P symmetric
    )

    @classmethod
    def of(cls, kkt: KKT, live: Array, pool: Linear, steps: Array | None = None) -> "Support":
        if not kkt.primal.is_weighted:
            return cls(live, pool, steps)
        return cls(live, lambda scale: jnp.where(kkt.weighted(), scale, pool(scale)), steps, pool)

    @classmethod
    def whole(cls, kkt: KKT) -> "Support":
        return cls.of(kkt, jnp.ones(kkt.n + kkt.m, kkt.primal.layout.dtype), kkt.pool)

    def tied(self, scaling: Scaling) -> Scaling:
        if self.ratio_pool is not None:
            ratio = jnp.sqrt(divide(scaling.row, scaling.column))
            factor = divide(self.ratio_pool(ratio), ratio, 1.0)
            scaling = Scaling(scaling.row * factor, scaling.column / factor)
        if self.steps is None:
            return scaling
        factor = jnp.where(self.steps > 0, jnp.sqrt(divide(self.steps, scaling.step)), 1.0)
        return Scaling(scaling.row * factor, scaling.column * factor)


Norms = Callable[[Scaling], tuple[Array, Array]]  # of the scaled rows and columns


def _ruiz(support: Support, norms: Norms, sweeps: int, start: Scaling) -> Scaling:
    def sweep(_: Array, old: Scaling) -> Scaling:
        rows, columns = (support.pool(finite_or(size)) for size in norms(old))
        row, column = (divide(1.0, jnp.sqrt(size), 1.0) for size in (rows, columns))
        return support.tied(Scaling(old.row * row, old.column * column))

    return jax.lax.fori_loop(0, sweeps, sweep, start)


def _without_units(kkt: KKT, support: Support, hessian: Array, rows: Array) -> Scaling:
    """Scales that bring a low power mean of each row and column to 1, after Sinkhorn.

    Ruiz's sweeps are content once each row has one large entry, so they leave much of the units in
    place. Every nonzero counts here, yet one that is only rounding counts for little.
    """
    hessian, rows, live = jnp.sqrt(jnp.sqrt(hessian)), jnp.sqrt(jnp.sqrt(rows)), support.live

    def sums(hessian: Array, rows: Array, v: Array) -> Array:
        x, p = kkt.split(v)
        return jnp.concatenate([hessian @ x + p @ rows, rows @ x]) if kkt.m else hessian @ x

    pattern = jnp.sign(hessian), jnp.sign(rows)
    counts = sums(*pattern, live), sums(pattern[0].T, pattern[1], live)

    def sweep(_: Array, old: Scaling) -> Scaling:
        row = old.row * sums(hessian, rows, old.column)
        column = old.column * sums(hessian.T, rows, old.row)
        means = (support.pool(divide(*pair)) for pair in zip((row, column), counts, strict=True))
        row, column = (divide(1.0, jnp.sqrt(mean), 1.0) for mean in means)
        return Scaling(old.row * row, old.column * column)

    roots = jax.lax.fori_loop(0, _UNIT_SWEEPS, sweep, Scaling(live, live))
    limit = tiny_of(live) ** -0.1
    return jax.tree.map(lambda root: live * jnp.clip(root, 1 / limit, limit) ** 4, roots)


def equilibrate_dense(kkt: KKT, jacobian: DenseJacobian, support: Support | None = None) -> Scaling:
    hessian, rows = jnp.abs(jacobian.hessian), jnp.abs(jacobian.rows)
    support = support or Support.whole(kkt)

    def largest(hessian: Array, outer: Array, inner: Array) -> Array:
        x, p = kkt.split(inner)
        top = jnp.maximum(
            jnp.max(hessian * x[None, :], axis=1), jnp.max(rows * p[:, None], axis=0, initial=0.0)
        )
        return outer * jnp.concatenate([top, jnp.max(rows * x[None, :], axis=1)])

    return _ruiz(
        support,
        lambda s: (largest(hessian, s.row, s.column), largest(hessian.T, s.column, s.row)),
        _DENSE_SWEEPS,
        _coarsened(kkt, _without_units(kkt, support, hessian, rows)),
    )


def equilibrate_sampled(kkt: KKT, product: Linear, support: Support | None = None) -> Scaling:
    """From random products alone."""
    whole, support = support is None, support or Support.whole(kkt)
    live, zeros = support.live, jnp.zeros_like(support.live)
    # Without a reverse mode, the columns are taken to be of the size of the rows.
    reverse = kkt.structure.reverse_mode
    transposed = jax.linear_transpose(product, live) if reverse else lambda v: (product(v),)

    def norms(scaling: Scaling) -> tuple[Array, Array]:
        def add(seed: Array, tops: tuple[Array, Array]) -> tuple[Array, Array]:
            v = probe(live, seed)
            rows = scaling.row * product(scaling.column * v)
            columns = scaling.column * transposed(scaling.row * v)[0]
            return jnp.hypot(tops[0], rows), jnp.hypot(tops[1], columns)

        rows, columns = jax.lax.fori_loop(0, _SAMPLES, add, (zeros, zeros))
        return rows / _SAMPLES**0.5, columns / _SAMPLES**0.5

    start = Scaling(live, live)
    if kkt.m and not whole:
        # Once ∇Θ has unit size the sweeps are content with an H of any smaller one.
        on_x = jnp.where(jnp.arange(live.size) < kkt.n, live, 0.0)
        slopes, rows = kkt.split(support.pool(finite_or(norms(Scaling(live, on_x))[0])))
        slope = typical(jnp.where(slopes > tiny_of(live) ** 0.5, slopes, 0.0))
        x = divide(1.0, jnp.sqrt(slope), 1.0)
        scale = live * jnp.concatenate([jnp.full_like(slopes, x), divide(1.0, rows, 1.0) / x])
        start = Scaling(scale, scale)
    return support.tied(_coarsened(kkt, _ruiz(support, norms, _SAMPLED_SWEEPS, start)))


def _coarsened(kkt: KKT, scaling: Scaling) -> Scaling:
    """Make scales equal within x, and within p, unless they are far off the mean. That keeps the
    noise of an estimate out of a tidy problem."""

    def snap(scale: Array) -> Array:
        mean = typical(scale)
        powers = jnp.trunc(jnp.log(divide(scale, mean, 1.0)) / math.log(_COARSENESS))
        return jnp.where(scale > 0, mean * _COARSENESS**powers, 0.0)

    return jax.tree.map(lambda s: jnp.concatenate([snap(part) for part in kkt.split(s)]), scaling)


def _slope(kkt: KKT, scaling: Scaling, point: Point, product: Linear) -> Array:
    """The size of the scaled H."""
    x_row, x_column = kkt.split(scaling.row)[0], kkt.split(scaling.column)[0]
    along = jnp.concatenate([x_column * probe(point.x), jnp.zeros_like(point.p)])
    return rms(finite_or(x_row * kkt.split(product(along))[0]))


def _traded(scaling: Scaling, point: Point, stiffness: Array) -> Scaling:
    """Divide the scaled H by `stiffness`, and leave the scaled ∇Θ as it is."""
    factor = divide(1.0, jnp.sqrt(stiffness), 1.0)
    factors = jnp.concatenate([jnp.full_like(point.x, factor), jnp.full_like(point.p, 1 / factor)])
    return Scaling(scaling.row * factors, scaling.column * factors)


def balance(kkt: KKT, scaling: Scaling, point: Point, product: Linear) -> Scaling:
    """Trade the scale of x against that of p, for steps from `point`.

    Equilibration cannot see the units of G in a linear program, where G has no slope.
    """
    if kkt.m == 0:
        return scaling
    (x_row, p_row), x_column = kkt.split(scaling.row), kkt.split(scaling.column)[0]
    g = without_masks(x_row * point.g, kkt.domain.distance_to_bound(point.x, point.g))
    theta = without_masks(p_row * point.theta, kkt.dual.distance_to_bound(point.p, -point.theta))
    stiffness = _slope(kkt, scaling, point, product)
    stiffness += divide(rms(g), rms(point.x / x_column) + rms(theta))
    return _traded(scaling, point, stiffness)
