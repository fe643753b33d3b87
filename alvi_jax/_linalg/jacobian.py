"""The Jacobian of the lifted operator, [[H, Bᵀ], [-A, 0]], as matrices or as products.

B is A, but for the zeros of private constraints.
"""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._common.numerics import finite_or, indices
from .._jax.one_kernel import in_one_kernel, map_rows
from .._model.kkt import KKT, Point

Linear = Callable[[Array], Array]

_DIRECT_ORDER = 500  # up to here a factorisation beats Krylov steps
FALLBACK_ORDER = 3000  # up to here a factorisation may rescue a Krylov solve that fails
_FUSED_ENTRIES = 1024
_BATCH_ENTRIES = 2**22  # bounds the intermediates of a Jacobian's columns


def can_eliminate(kkt: KKT) -> bool:
    """Whether the multipliers can be removed, which leaves a system of order n."""
    return kkt.dual.has_spectrum


def factor_order(kkt: KKT) -> int:
    return kkt.n if can_eliminate(kkt) else kkt.n + kkt.m


def is_small(kkt: KKT) -> bool:
    return factor_order(kkt) <= _DIRECT_ORDER and fits_fallback(kkt)


def fits_fallback(kkt: KKT) -> bool:
    return factor_order(kkt) * (kkt.n + kkt.m) <= FALLBACK_ORDER**2


def require_dense_fits(kkt: KKT, name: str, advice: str) -> None:
    order = kkt.n + kkt.m
    needed = 4 * order * factor_order(kkt) * kkt.primal.layout.dtype.itemsize
    available = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if available is None and hasattr(os, "sysconf"):
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if available is not None and needed > available:
        raise ValueError(
            f"`{name}` asks for a dense {order} x {order} system, which needs about "
            f"{needed / 1e9:,.0f} GB, but the device has {available / 1e9:,.0f} GB. {advice}"
        )


def materialize(linear: Linear, like: Array) -> Array:
    """The matrix of a linear map, built a bounded number of columns at a time."""
    index = indices(like.size)
    # The barrier keeps XLA from folding products with closed-over matrices at compile time.
    basis = jax.lax.optimization_barrier((index[:, None] == index[None]).astype(like.dtype))
    batch = max(_BATCH_ENTRIES // max(like.size, 1), 1)
    if in_one_kernel():
        return map_rows(linear, basis).T
    if batch >= like.size:
        return jax.vmap(linear, out_axes=1)(basis)
    return jax.lax.map(linear, basis, batch_size=batch).T


def times(matrix: Array, v: Array) -> Array:
    """`matrix @ v`. A small one is written as a sum, which XLA fuses with its neighbours."""
    return jnp.sum(matrix * v[None], axis=1) if matrix.size <= _FUSED_ENTRIES else matrix @ v


def along_rows(reduce: Callable[..., Array], hessian: Array, rows: Array, v: Array) -> Array:
    """The sum or the maximum of each row of |[[hessian, rowsᵀ], [rows, 0]]| diag(v)."""
    hessian, rows = jnp.abs(hessian), jnp.abs(rows)
    if rows.size == 0:
        return reduce(hessian * v[None], axis=1)
    x, p = jnp.split(v, [len(hessian)])
    parts = reduce(hessian * x[None], axis=1), reduce(rows * p[:, None], axis=0)
    top = jnp.add(*parts) if reduce is jnp.sum else jnp.maximum(*parts)
    return jnp.concatenate([top, reduce(rows * x[None], axis=1)])


@dataclasses.dataclass(frozen=True)
class DenseJacobian:
    hessian: Array  # H, the derivative of G + ∇Θᵀp in x
    rows: Array  # A = ∇Θ
    pushes: Array  # B

    @classmethod
    def of(cls, kkt: KKT, hessian: Array, rows: Array) -> "DenseJacobian":
        if not kkt.structure.private:
            return cls(hessian, rows, rows)
        return cls(hessian, rows, jnp.where(kkt.pushes(*np.ogrid[: kkt.m, : kkt.n]), rows, 0.0))

    def __call__(self, v: Array) -> Array:
        if self.rows.size == 0:
            return times(self.hessian, v)
        x, p = jnp.split(v, [self.hessian.shape[0]])
        return jnp.concatenate(
            [times(self.hessian, x) + times(self.pushes.T, p), -times(self.rows, x)]
        )

    def largest(self, column: Array) -> Array:
        """The largest entry in each row of |J| diag(column)."""
        return along_rows(jnp.max, self.hessian, self.rows, column)

    def transposed(self) -> "DenseJacobian":
        return DenseJacobian(self.hessian.T, -self.pushes, -self.rows)


def _linear(fn: Linear, x: Array) -> Linear:
    return lambda v: jax.jvp(fn, (x,), (v,))[1]


class Jacobians:
    """Builds the Jacobian at any point, reusing the blocks that are the same at all of them."""

    def __init__(self, kkt: KKT, hoist: bool) -> None:
        """With `hoist`, constant blocks are formed now: outside the loop, and once for all the
        lanes of a `vmap` that share them."""
        self.kkt = kkt
        structure, origin = kkt.structure, kkt.primal.layout.zeros()
        self._hessian: Any = None
        self._rows: Any = None
        if hoist and structure.affine:
            self._hessian = materialize(_linear(kkt.operator, origin), origin)
        if hoist and structure.affine_constraints:
            self._rows = self._constraint_rows(origin)

    def _constraint_rows(self, x: Array) -> Array:
        kkt = self.kkt
        if kkt.m < kkt.n:
            return materialize(kkt.pullback(x)[1], kkt.dual.layout.zeros()).T
        return materialize(_linear(kkt.theta, x), x)

    def constant(self) -> DenseJacobian:
        """The hoisted Jacobian of an affine problem."""
        return DenseJacobian.of(self.kkt, self._hessian, self._rows)

    def dense(self, point: Point) -> DenseJacobian:
        """Without the infinite slopes that terms such as √u have on the boundary."""
        hessian, rows = self._hessian, self._rows
        if hessian is None:
            force = functools.partial(_force, self.kkt, point.p)
            hessian = finite_or(materialize(_linear(force, point.x), point.x))
        rows = finite_or(self._constraint_rows(point.x)) if rows is None else rows
        return DenseJacobian.of(self.kkt, hessian, rows)

    @property
    def dense_cost(self) -> int:
        """The products with the Jacobian of G that `dense` takes."""
        return self.kkt.n if self._hessian is None else 0

    def product(self, point: Point) -> Linear:
        return jax.linearize(lambda w: self.kkt.at(w).field, point.w)[1]


def _force(kkt: KKT, p: Array, x: Array) -> Array:
    if kkt.structure.affine_constraints:
        return kkt.operator(x)
    return kkt.evaluate(x, p).force
