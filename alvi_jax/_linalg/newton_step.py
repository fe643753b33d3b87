"""The linear solve of a Newton step, by whichever method suits the problem's size and structure."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import divide, finite_or, norms, probe
from .._jax.control import run_if
from .._model.kkt import KKT, Point
from .._sparse.jacobian import SparseJacobians, plan_for
from .._sparse.system import factor_sparse
from . import jacobian as jac
from .krylov import basis_size, gmres
from .scaling import SAMPLED_COST, Scaling, balance, equilibrate_dense, equilibrate_sampled
from .system import System

_PROBES = 4  # with fewer, the terms of too many rows cancel by chance


class Direction(NamedTuple):
    y: Array
    error: Array  # the relative residual, where a larger δ would lessen it
    products: Array | int  # with the Jacobian of G
    krylov_failed: Array


def linear_solver_name(kkt: KKT, method: str) -> str:
    """What the option `method` comes to: "dense", "sparse", "banded" or "krylov"."""
    if (plan := plan_for(kkt, method)) is not None:
        return plan.solver.name
    if method == "auto":
        return "dense" if jac.is_small(kkt) else "krylov"
    return method


def is_dense(kkt: KKT, method: str) -> bool:
    return linear_solver_name(kkt, method) == "dense"


def footprint(kkt: KKT, method: str) -> int:
    """Roughly how many numbers one solve touches."""
    order = kkt.n + kkt.m
    if (plan := plan_for(kkt, method)) is not None:
        return 32 * order + 4 * plan.pattern.size
    if is_dense(kkt, method) or (method == "auto" and jac.fits_fallback(kkt)):
        return order * (2 * jac.factor_order(kkt) + 32)
    return order * (basis_size(order) + 32)


def _free_capacity(kkt: KKT) -> int:
    """How many free entries a reduced solve makes room for; 0 where it does not apply."""
    order = kkt.n + kkt.m
    capacity = min(max(128, 3 * kkt.m), order // 4)
    return capacity if kkt.primal.separable and kkt.dual.separable and capacity * order < 2e6 else 0


class StepSolver:
    """Build this outside the loop: it does the work that all steps share."""

    def __init__(self, kkt: KKT, method: str) -> None:
        self.kkt, self.method, self.dense = kkt, method, is_dense(kkt, method)
        self.jacobians = jac.Jacobians(kkt, hoist=self.dense)
        plan = plan_for(kkt, method)
        self.sparse = None if plan is None else SparseJacobians(plan, kkt)

    def jacobian(self, point: Point) -> jac.Linear:
        """A matrix or a product, in which infinite slopes count as zero."""
        if self.dense:
            return self.jacobians.dense(point)
        exact = self.jacobians.product(point)
        return lambda v: finite_or(exact(v))

    def scaling(self, point: Point) -> tuple[Scaling, int]:
        """Scales that suit the point, and the products they took."""
        if self.dense:
            matrix = self.jacobians.dense(point)
            return balance(self.kkt, equilibrate_dense(self.kkt, matrix), point, matrix), self.kkt.n
        product = self.jacobians.product(point)
        scaling = equilibrate_sampled(self.kkt, product)
        return balance(self.kkt, scaling, point, product), SAMPLED_COST + 1

    def solve(
        self,
        system: System,
        point: Point,
        product: jac.Linear,
        delta: Array,
        b: Array,
        forcing: Array,
        skip_krylov: Array,
    ) -> Direction:
        """`forcing` is the accuracy asked of GMRES; `skip_krylov` says it has failed before."""
        kkt, matvec = self.kkt, functools.partial(system.matvec, product, delta)

        def with_error(y: Array) -> tuple[Array, Array]:
            return y, divide(*norms(b - matvec(y), b))

        if isinstance(product, jac.DenseJacobian):
            y = system.solve(product, delta, b)
            return Direction(*with_error(y), self.jacobians.dense_cost, skip_krylov)
        if self.sparse is not None:
            y = factor_sparse(system, self.sparse.at(point), delta).solve(b)
            return Direction(*with_error(y), self.sparse.cost + 2 + _PROBES, skip_krylov)

        y, cost, pending = jnp.zeros_like(b), jnp.int32(1 + _PROBES), jnp.ones((), bool)
        if self.method == "auto" and (capacity := _free_capacity(kkt)):
            few = jnp.sum(system.free_entries()) <= capacity
            y = run_if(few, lambda _: system.solve_on_free(product, delta, b, capacity), y)
            cost, pending = jnp.where(few, cost + capacity, cost), ~few

        rescue = self.method == "auto" and jac.fits_fallback(kkt)
        y, error, products = run_if(
            pending & ~(skip_krylov & rescue),
            lambda _: gmres(matvec, b, forcing, max_cycles=5 if rescue else 30),
            (y, jnp.ones_like(forcing), jnp.zeros_like(cost)),
        )
        failed = pending & (error > 0.1)
        error = jnp.where(failed, error, 0.0)  # GMRES is inexact on purpose
        if rescue:

            def factorise(_: object) -> tuple[Array, Array]:
                return with_error(system.solve(self.jacobians.dense(point), delta, b))

            y, error = run_if(failed, factorise, (y, error))
            cost = jnp.where(failed, cost + kkt.n, cost)
        return Direction(y, error, cost + products, failed)


def term_sizes(jacobian: jac.Linear, point: Point) -> Array:
    """Roughly, the size of the terms in each row of F, whose rounding the row holds."""
    w, constants = point.w, jnp.abs(jnp.concatenate([point.g, point.theta]))
    if isinstance(jacobian, jac.DenseJacobian):
        return jacobian.largest(jnp.abs(w)) + constants
    slopes = jax.vmap(jacobian)(jnp.stack([probe(w, seed) * w for seed in range(_PROBES)]))
    return jnp.max(jnp.abs(slopes), axis=0) + constants
