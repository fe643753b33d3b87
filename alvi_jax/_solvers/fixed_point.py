"""Fixed-point iteration, as a solver."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from .._common.checks import require_count
from .._common.numerics import by_precision
from .._jax.control import replace
from .._linalg import relaxation
from .._linalg.jacobian import Jacobians
from .._model.kkt import KKT, Point
from .._stopping.tolerance import Tolerance
from .base import AbstractPreset, AbstractSolver, Request, Traits, count
from .direct import AbstractDirect, State

_LARGEST_INVERSE = 1024
_MARGIN = 0.03  # by which each pass aims below the tolerance, since the test is row by row


class FixedPoint(AbstractPreset):
    """Fixed-point iteration, for a well-conditioned problem with no constraints, such as a network.

    It takes projected steps with safeguarded Anderson acceleration, which need no matrix and no
    derivative. If G is affine and small enough to invert, it takes Peaceman-Rachford steps. It has
    no fallback, so it compiles faster than the default, and an instance beyond it ends as
    `stalled`. An unfinished solve returns its best iterate.

    Args:
        memory: How many earlier steps the acceleration mixes; 0 turns it off.
    """

    memory: int = eqx.field(default=relaxation.MEMORY, static=True)

    def __check_init__(self) -> None:
        require_count("memory", self.memory)

    def _prepare(self, kkt: KKT, request: Request) -> AbstractSolver:
        if kkt.m:
            raise ValueError(
                "`FixedPoint` cannot move multipliers, which constraints need, and so does a "
                "regularizer other than `L1` on a box. Use the default solver."
            )
        return Iteration.of(kkt, request, self.memory)


class Iteration(AbstractDirect):
    tolerance: Tolerance
    matrix: Array | None  # that of an affine G
    resolvent: tuple[Array, Array] | None
    memory: int | None = eqx.field(static=True)  # None in a chain, where it gives up unless fast

    @property
    def persists(self) -> bool:
        return self.memory is not None

    @classmethod
    def of(cls, kkt: KKT, request: Request, memory: int | None = None) -> "Iteration":
        matrix, resolvent, structure = None, None, kkt.structure
        inverts = kkt.n <= _LARGEST_INVERSE or structure.strongly_monotone
        if structure.affine and inverts and not relaxation.contracts(kkt):
            matrix = Jacobians(kkt, hoist=True).constant().hessian
            resolvent = relaxation.reflected_resolvent(matrix)
        return cls(request.max_steps, request.tolerance, matrix, resolvent, memory)

    def collapsed(self, kkt: KKT) -> KKT:
        """A `MonotoneOperator` as one product with its matrix, in place of five. A function of the
        user's is always judged as it is written."""
        if self.matrix is None or not kkt.structure.strongly_monotone:
            return kkt
        offset = kkt.operator(kkt.primal.layout.zeros())
        return replace(kkt, operator=Partial(lambda A, b, x: A @ x + b, self.matrix, offset))

    def _traits(self, kkt: KKT) -> Traits:
        stages = (("FixedPoint", None),)
        return Traits(stages, 16 * kkt.n, is_direct=True, is_vectorised=True, needs_lapack=True)

    def _passes(self, start: Point) -> int:
        return 4 if self.persists else 2

    def _pass(self, kkt: KKT, state: State) -> tuple[Array, Array, Array, Array, Any]:
        x, p, force = state.point.x, state.point.p, state.point.force
        margin = _MARGIN ** (self._passes(state.point) + 1 - state.passes).astype(x.dtype)
        rtol = 0.0 if self.tolerance.rtol is None else self.tolerance.threshold(x)
        floor = by_precision(x, 1e-14, 5e-7)
        if self.resolvent is None and self.persists:  # mixing leaves noise in the small rows
            floor *= margin**0.3
        until = relaxation.Until(
            rtol=jnp.maximum(margin * rtol, floor),
            atol=margin * jnp.asarray(self.tolerance.atol, x.dtype),
            max_steps=state.remaining,
            persists=self.persists,
        )
        problem = kkt.bounded_operator, kkt.primal.prox, x, force, until
        if self.resolvent is None and self.memory is not None:
            x, steps = relaxation.accelerate(*problem, kkt.structure.strongly_monotone, self.memory)
            return x, p, steps, steps + 3, True
        if self.resolvent is None:
            x, steps = relaxation.descend(*problem)
            return x, p, steps, steps + 1, True
        step, reflection = self.resolvent
        x, steps = relaxation.split(
            step, reflection, lambda z: kkt.primal.prox(z, step), x, force, until
        )
        return x, p, steps, jnp.where(state.evals == 0, count(kkt.n), 0), True
