"""The Jacobian as a sparse matrix, and when to use it."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg.jacobian import Linear, fits_fallback
from .._model.kkt import KKT, Point
from .detection import SparseStructure, sparse_structure
from .groups import Groups
from .indexing import accumulate, take
from .pattern import Pattern
from .solver import SparseSolver

_LEAST_ORDER = 300  # a smaller system is solved as fast as a dense one, with no host to call
_MOST_DENSITY = 0.2
_MOST_DENSE_ROWS = 16  # of constraints; with more, products beat factors that change at each step
_MOST_OPERATIONS = 2e12  # in a factorisation, which then takes minutes
_DENSE_SPEED = 8  # how many times as fast a dense factorisation does its operations


class SparsePlan:
    """All that is fixed about a problem's sparse solves."""

    def __init__(self, structure: SparseStructure, groups: Groups) -> None:
        self.structure, self.groups = structure, groups
        self.pattern: Pattern = groups.closed_pattern(*structure.positions, structure.signs)
        self.solver = SparseSolver(self.pattern)

    @functools.cached_property
    def _assembly(self) -> np.ndarray:
        return self.structure.assembly(self.pattern)

    def jacobian(self, hessian: Array, rows: Array) -> "SparseJacobian":
        """From the compressed H and A. Infinite slopes, as of √u at 0, count as zero."""
        return SparseJacobian(self, take(self.structure.lined_up(hessian, rows), self._assembly))

    def at(self, kkt: KKT, x: Array, p: Array) -> "SparseJacobian":
        parts = self.structure.hessian, self.structure.rows
        return self.jacobian(*(part.compressed(kkt, x, p) for part in parts))

    @property
    def products(self) -> int:
        """The products with the Jacobian of G that forming it takes."""
        return self.structure.hessian.colouring.products


def sparse_plan(kkt: KKT) -> SparsePlan | None:
    """None if the Jacobian is dense, or a set couples too many entries."""
    groups = Groups.of(kkt)
    if groups is None or (structure := sparse_structure(kkt)) is None:
        return None
    findings, key = kkt.structure.sparsity.findings, ("plan", groups.key)
    if key not in findings:
        findings[key] = SparsePlan(structure, groups.extended(structure.totals))
    return findings[key]


def _preferred_plan(kkt: KKT) -> SparsePlan | None:
    """The plan, if it fits in memory and promises to beat both dense and matrix-free solves."""
    order = kkt.n + kkt.m
    if order < _LEAST_ORDER or Groups.of(kkt) is None:
        return None
    structure = sparse_structure(kkt)
    if structure is None or structure.density > _MOST_DENSITY or (plan := sparse_plan(kkt)) is None:
        return None
    dense_rows = np.sum(np.bincount(plan.pattern.rows)[kkt.n : order] > kkt.n / 2)
    if dense_rows > _MOST_DENSE_ROWS and fits_fallback(kkt) and not kkt.structure.affine:
        return None
    most = min(_MOST_OPERATIONS, order**3 / 3 / _DENSE_SPEED)
    return plan if plan.solver.fits and plan.solver.operations <= most else None


def _required_plan(kkt: KKT) -> SparsePlan:
    """The plan for `linear_solver="sparse"`, or an error that says why there is none."""
    if Groups.of(kkt) is None:
        reason = "a set or a regularizer of this problem couples too many entries"
    elif (plan := sparse_plan(kkt)) is None:
        reason = (
            "the traced problem shows a dense Jacobian. If it is sparse, pass its pattern as "
            "`VI(..., sparsity=)`"
        )
    elif not plan.solver.fits:
        reason = f"its factors would need about {plan.solver.bytes_needed / 1e9:,.0f} GB"
    else:
        return plan
    raise ValueError(f'`linear_solver` is "sparse", but {reason}. Otherwise use "auto".')


def plan_for(kkt: KKT, method: str) -> SparsePlan | None:
    """The plan that a solver's `linear_solver` option leads to, if any."""
    if method == "sparse":
        return _required_plan(kkt)
    return _preferred_plan(kkt) if method == "auto" else None


@functools.partial(jax.tree_util.register_dataclass, data_fields=["values"], meta_fields=["plan"])
@dataclasses.dataclass(frozen=True)
class SparseJacobian:
    """J, bordered by the rows and columns of any totals. Vectors include those."""

    plan: SparsePlan
    values: Array

    @property
    def order(self) -> int:
        return self.plan.pattern.order

    def transposed(self) -> "SparseJacobian":
        return SparseJacobian(self.plan, take(self.values, self.plan.pattern.mirror))

    def _by_row(self, scatter: Callable[..., Array], terms: Array) -> Array:
        return accumulate(
            scatter, jnp.zeros(self.order, terms.dtype), self.plan.pattern.rows, terms
        )

    def product(self, v: Array) -> Array:
        return self._by_row(jax.lax.scatter_add, self.values * take(v, self.plan.pattern.columns))

    def largest(self, column: Array) -> Array:
        """The largest entry in each row of |J| diag(column)."""
        terms = jnp.abs(self.values) * take(column, self.plan.pattern.columns)
        return self._by_row(jax.lax.scatter_max, terms)

    def shifted(self, row: Array, column: Array, diagonal: Array) -> Array:
        """The values of diag(row) J diag(column) + diag(diagonal)."""
        rows, columns = self.plan.pattern.rows, self.plan.pattern.columns
        scaled = self.values * take(row, rows) * take(column, columns)
        return scaled + jnp.where(rows == columns, take(diagonal, rows), 0.0)

    def factor(self, scale: Array, diagonal: Array) -> Linear:
        """The solve with diag(scale) J diag(scale) + diag(diagonal)."""
        return self.plan.solver.factor(self.shifted(scale, scale, diagonal))


class SparseJacobians:
    """Builds the Jacobian at any point. What is the same at all of them is formed at once."""

    def __init__(self, plan: SparsePlan, kkt: KKT) -> None:
        self.plan, self._kkt = plan, kkt
        origin = kkt.primal.layout.zeros(), kkt.dual.layout.zeros()
        self._constant = plan.at(kkt, *origin) if kkt.structure.affine else None
        fixed_rows = kkt.structure.affine_constraints and self._constant is None
        self._rows = plan.structure.rows.compressed(kkt, *origin) if fixed_rows else None

    def at(self, point: Point) -> SparseJacobian:
        if self._constant is not None:
            return self._constant
        if self._rows is None:
            return self.plan.at(self._kkt, point.x, point.p)
        hessian = self.plan.structure.hessian.compressed(self._kkt, point.x, point.p)
        return self.plan.jacobian(hessian, self._rows)

    @property
    def cost(self) -> int:
        return self.plan.products if self._constant is None else 0
