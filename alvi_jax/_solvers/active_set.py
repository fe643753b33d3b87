"""The active-set method, as a solver."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .._jax.control import replace
from .._linalg import pivoting
from .._model.kkt import KKT, Point
from .base import AbstractPreset, AbstractSolver, Request, Traits, count
from .direct import AbstractDirect, State


class ActiveSet(AbstractPreset):
    """A dual active-set method after Goldfarb and Idnani, for small affine problems on polyhedra.

    A step is one change of the active set. The matrix of G is inverted once for the instances that
    share it. The method is sure to end if that matrix is symmetric and positive definite. It has no
    fallback, so it compiles faster than the default, and an instance beyond it ends as `stalled`.
    Constraints may be `Soft`. Hard ones that conflict end as `infeasible`.
    """

    def _prepare(self, kkt: KKT, request: Request) -> AbstractSolver:
        if not pivoting.suits(kkt):
            raise ValueError(
                "`ActiveSet` needs an affine operator, linear constraints, no regularizer, and a "
                "domain made of boxes and simplices. No private constraint may read another "
                "player's strategy. Use the default solver."
            )
        return Exchanges(request.max_steps, pivoting.Pivoting.of(kkt), is_stage=False)


class Exchanges(AbstractDirect):
    pivoting: pivoting.Pivoting
    is_stage: bool = eqx.field(static=True)

    def _traits(self, kkt: KKT) -> Traits:
        footprint = 2 * len(self.pivoting.rows) ** 2 + 32 * (kkt.n + kkt.m)
        return Traits((("ActiveSet", "tableau"),), footprint, is_direct=True)

    def _passes(self, start: Point) -> Any:
        if not self.is_stage:
            return 3
        # With several solutions, pivoting may leave the one that a warm start is near.
        return jnp.where(self.pivoting.monotone | jnp.all(start.x == 0), 2, 0)

    def _init(self, kkt: KKT, start: Point) -> State:
        return replace(super()._init(kkt, start), ray=jnp.zeros_like(start.p))

    def _pass(self, kkt: KKT, state: State) -> tuple[Any, ...]:
        x, p, changes, ended, ray = self.pivoting.solve(kkt, state.point, state.remaining)
        return x, p, changes, jnp.where(state.evals == 0, count(kkt.n), 0), ended, ray
