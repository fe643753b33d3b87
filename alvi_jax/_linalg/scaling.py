"""Row and column scales that balance the lifted Jacobian J, after Ruiz.

Entries that a set couples share one scale, where the closed form of its prox needs that. The
problem itself is never rescaled: the scales act through the steps of the proxes and the norms.

The sweeps hold the row scales and the column scales as one array, which halves their kernels.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import divide, finite_or, probe, tiny_of, typical
from .._jax.one_kernel import LARGEST_REDUCTION, map_rows
from .._model.kkt import KKT, Point
from .forces import mean_where, without_masks
from .jacobian import DenseJacobian, Linear, along_rows

_UNIT_SWEEPS = 12
_DENSE_SWEEPS = 4
_COARSENESS = 8.0
_FORCE_CAP = 30.0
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

    def tied(self, scales: Array) -> Array:
        if self.ratio_pool is not None:
            ratio = jnp.sqrt(divide(*scales))
            factor = divide(self.ratio_pool(ratio), ratio, 1.0)
            scales *= jnp.stack([factor, 1 / factor])
        if self.steps is None:
            return scales
        factor = jnp.sqrt(divide(self.steps, scales[0] * scales[1]))
        return scales * jnp.where(self.steps > 0, factor, 1.0)[None]


def _sweeps(support: Support, norms: Linear, count: int, start: Array) -> Array:
    """Divide each scale by the root of the norm of its scaled row or column."""

    def sweep(_: Array, scales: Array) -> Array:
        sizes = jax.vmap(support.pool)(finite_or(norms(scales)))
        return support.tied(scales * jax.lax.rsqrt(jnp.where(sizes > 0, sizes, 1.0)))

    return jax.lax.fori_loop(0, count, sweep, start)


def equilibrate_dense(kkt: KKT, jacobian: DenseJacobian, support: Support | None = None) -> Scaling:
    """Ruiz's sweeps are content once each row has one large entry, so they leave much of the units
    in place. Sinkhorn's go first, and bring a low power mean of each row and column to 1. Every
    nonzero counts in that, yet one that is only rounding counts for little."""
    support = support or Support.whole(kkt)
    blocks = jnp.abs(jnp.stack([jacobian.hessian, jacobian.hessian.T])), jnp.abs(jacobian.rows)

    def norms(reduce: Callable[..., Array], hessians: Array, rows: Array, scales: Array) -> Array:
        pairs = hessians, scales[::-1]
        each = functools.partial(along_rows, reduce, rows=rows)
        if 2 * max(hessians[0].size, rows.size) <= LARGEST_REDUCTION:
            return scales * jax.vmap(each)(pairs[0], v=pairs[1])
        return scales * map_rows(lambda pair: each(pair[0], v=pair[1]), pairs)

    live, roots = jnp.stack([support.live] * 2), [jnp.sqrt(jnp.sqrt(block)) for block in blocks]
    counts = jnp.maximum(norms(jnp.sum, jnp.sign(blocks[0]), jnp.sign(blocks[1]), live), 1.0)
    untied, limit = Support(support.live, support.pool), tiny_of(live) ** -0.1
    scales = _sweeps(
        untied, lambda s: norms(jnp.sum, *roots, scales=s) / counts, _UNIT_SWEEPS, live
    )
    scales = _coarsened(kkt, live * jnp.clip(scales, 1 / limit, limit) ** 4)
    return Scaling(*_sweeps(support, lambda s: norms(jnp.max, *blocks, s), _DENSE_SWEEPS, scales))


def equilibrate_sampled(kkt: KKT, product: Linear, support: Support | None = None) -> Scaling:
    """From random products alone."""
    whole, support = support is None, support or Support.whole(kkt)
    live = support.live
    # Without a reverse mode, the columns are taken to be of the size of the rows.
    reverse = kkt.structure.reverse_mode
    transposed = jax.linear_transpose(product, live) if reverse else lambda v: (product(v),)

    def norms(scales: Array) -> Array:
        def add(seed: Array, total: Array) -> Array:
            row, column = scales * probe(live, seed)[None]
            return jnp.hypot(total, scales * jnp.stack([product(column), *transposed(row)]))

        return jax.lax.fori_loop(0, _SAMPLES, add, jnp.zeros_like(scales)) / _SAMPLES**0.5

    start = live
    if kkt.m and not whole:
        # Once ∇Θ has unit size the sweeps are content with an H of any smaller one.
        on_x = jnp.where(jnp.arange(live.size) < kkt.n, live, 0.0)
        slopes, rows = kkt.split(support.pool(finite_or(norms(jnp.stack([live, on_x]))[0])))
        slope = typical(jnp.where(slopes > tiny_of(live) ** 0.5, slopes, 0.0))
        x = divide(1.0, jnp.sqrt(slope), 1.0)
        start = live * jnp.concatenate([jnp.full_like(slopes, x), divide(1.0, rows, 1.0) / x])
    scales = _sweeps(support, norms, _SAMPLED_SWEEPS, jnp.stack([start] * 2))
    return Scaling(*support.tied(_coarsened(kkt, scales)))


def _parts(kkt: KKT) -> Array:
    """Two rows, which mark the entries of x and those of p."""
    return (jnp.arange(kkt.n + kkt.m) >= kkt.n)[None] == jnp.array([[False], [True]])


def _coarsened(kkt: KKT, scales: Array) -> Array:
    """Make scales equal within x, and within p, unless they are far off the mean. That keeps the
    noise of an estimate out of a tidy problem."""
    logs, parts, unit = jnp.log(scales), _parts(kkt)[:, None], math.log(_COARSENESS)
    mean = jnp.where(parts[0], *mean_where(logs[None], parts & (scales > 0)[None]))
    return jnp.exp(mean + unit * jnp.trunc((logs - mean) / unit))


def balance(kkt: KKT, scaling: Scaling, point: Point, product: Linear) -> Scaling:
    """Trade the scale of x against that of p, for steps from `point`. That divides the scaled H by
    a stiffness, and leaves the scaled ∇Θ as it is.

    Equilibration cannot see the units of G in a linear program, where G has no slope. There the
    stiffness is a force over the distance that x may have to go.
    """
    if kkt.m == 0:
        return scaling
    x, parts, row, column = point.x, _parts(kkt), scaling.row, scaling.column
    slope = finite_or(row * product(jnp.where(parts[0], column * probe(column), 0.0)))
    unloaded = Point(x, point.p, point.g, point.theta, point.g)
    forces = jnp.where(parts, (row * unloaded.field)[None], 0.0)
    forces = without_masks(forces, kkt.distance_to_bound(unloaded)[None], _FORCE_CAP)
    # A bound is a better origin than zero, which may be anywhere.
    below, above = (kkt.domain.distance_to_bound(x, jnp.full_like(x, sign)) for sign in (1, -1))
    extent = jnp.pad(jnp.minimum(jnp.abs(x), jnp.minimum(below, above)), (0, kkt.m)) / column
    vectors = jnp.stack([jnp.where(parts[0], slope, 0.0), extent, *forces])
    slope, extent, g, theta = jnp.sqrt(jnp.sum(vectors**2, axis=1) / kkt.n)
    stiffness = slope + divide(g, extent + theta * (kkt.n / kkt.m) ** 0.5)
    factors = jnp.where(stiffness > 0, stiffness, 1.0) ** jnp.where(parts[0], -0.5, 0.5)
    return Scaling(row * factors, column * factors)
