"""The default solver: a list of stages, chosen for the problem."""

from typing import Any

import equinox as eqx

from .._common.checks import require_instance
from .._linalg import pivoting, relaxation
from .._linalg.jacobian import factor_order
from .._linalg.newton_step import is_dense
from .._model.kkt import KKT, Point
from .._sparse.jacobian import plan_for
from . import interior_point, policy_iteration
from .alavi import ALAVI
from .base import AbstractSolver
from .direct import ActiveSet, FixedPoint
from .newton import Newton
from .turn_takers import LONGEST_RUN, ALAVITurn, NewtonTurn
from .turns import Turns

_LARGEST_REVERSE_ONLY = 500  # each product with the Jacobian of such an operator forms all of it
_SHORTEST_RUN = 64
_CHEAP_NEWTON = 200  # ALAVI steps; a Newton solve that costs no more goes first


def _newton_cost(kkt: KKT, method: str) -> float:
    """A whole Newton solve, in ALAVI steps. A rough model of a CPU is enough to order the two."""
    order, work, plan = factor_order(kkt), kkt.structure.work, plan_for(kkt, method)
    if plan is not None:
        products = plan.products
        factorization = plan.solver.operations / 2000 + plan.pattern.size / 50
    elif is_dense(kkt, method):
        products = kkt.n
        factorization = order**2 * (order / 3 + kkt.m) / 10_000 + order**2 / 500
    else:
        return 400.0
    step = 3 + work / 2000  # microseconds
    jacobian = 0 if kkt.structure.affine else products * work / 8000
    return 10 * (3 * step + jacobian + factorization) / step


class Hybrid(AbstractSolver):
    """The default solver: methods that suit the problem's structure, then Newton and ALAVI in turn.

    A network with dense weights first gets fixed-point steps, and a small affine problem an
    active-set method. A large sparse affine problem on a box gets `InteriorPoint`, and before that
    policy iteration if it is tridiagonal. `Solution.stages` shows what ran.

    Newton and ALAVI then each take over when the other stalls. Newton goes first where its steps
    are cheap, or the start is near a solution. An operator with no derivative gets ALAVI alone.

    Args:
        newton: The Newton solver to use.
    """

    newton: Newton = eqx.field(default_factory=Newton)

    def __check_init__(self) -> None:
        require_instance("newton", self.newton, Newton, "an `alvi.Newton`")

    def _openers(self, kkt: KKT, max_steps: Any) -> tuple[AbstractSolver, ...]:
        stages: list[AbstractSolver] = []
        plan = plan_for(kkt, self.newton.linear_solver) if kkt.structure.affine else None
        if plan is None and relaxation.applies(kkt) and kkt.structure.forward_mode:
            stages.append(FixedPoint.of(kkt, max_steps))
        if pivoting.applies(kkt) and is_dense(kkt, self.newton.linear_solver):
            stages.append(ActiveSet(max_steps, pivoting.Pivoting.of(kkt)))
        if plan is not None and interior_point.applies(kkt):
            if policy_iteration.applies(kkt, plan):
                stages.append(policy_iteration.PolicyIteration(max_steps))
            stages.append(interior_point.InteriorPoint(self.newton.linear_solver))
        return tuple(stages)

    def _specialize(self, kkt: KKT) -> AbstractSolver:
        costly = kkt.structure.reverse_only and kkt.n > _LARGEST_REVERSE_ONLY
        if costly or not kkt.structure.forward_mode:
            return ALAVI()
        cost = _newton_cost(kkt, self.newton.linear_solver)
        run = int(min(max(cost / 2, _SHORTEST_RUN), LONGEST_RUN))
        members = NewtonTurn(self.newton.linear_solver), ALAVITurn(run)
        return Turns(members, cold_opener=int(cost > _CHEAP_NEWTON))

    def _init(self, kkt: KKT, start: Point) -> Any:
        return self._specialize(kkt)._init(kkt, start)

    def _step(self, kkt: KKT, state: Any) -> Any:
        return self._specialize(kkt)._step(kkt, state)
