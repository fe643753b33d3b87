"""The default solver: a chain of stages, chosen for the problem."""

import equinox as eqx
import jax.numpy as jnp

from .._common.checks import require_instance
from .._linalg import pivoting, relaxation
from .._linalg.jacobian import factor_order
from .._linalg.newton_step import StepSolver, is_dense
from .._model.kkt import KKT
from .._sparse.jacobian import plan_for
from . import fixed_point, interior_point, policy_iteration
from .active_set import Exchanges
from .alavi import ALAVI
from .alavi_stage import LONGEST_RUN, ALAVIStage
from .base import ENDLESS, AbstractPreset, AbstractSolver, Request, count
from .chain import Chain
from .newton import Attempts, Newton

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


class Hybrid(AbstractPreset):
    """The default solver: one method that suits the problem, then Newton and ALAVI in turn.

    A network with dense weights first gets fixed-point steps, and a small affine problem an
    active-set method. A large sparse affine problem on a box gets `InteriorPoint`, or policy
    iteration if it is tridiagonal. `Solution.stages` shows what ran.

    Newton and ALAVI then each take over when the other stalls. Newton goes first where its steps
    are cheap, or the start is near a solution. An operator with no derivative gets ALAVI alone.

    Args:
        newton: The Newton solver to use.
    """

    newton: Newton = eqx.field(default_factory=Newton)

    def __check_init__(self) -> None:
        require_instance("newton", self.newton, Newton, "an `alvi.Newton`")

    def _specialist(self, kkt: KKT, request: Request) -> AbstractSolver | None:
        method = self.newton.linear_solver
        plan = plan_for(kkt, method) if kkt.structure.affine else None
        if plan is None and relaxation.applies(kkt) and kkt.structure.forward_mode:
            return fixed_point.Iteration.of(kkt, request)
        if pivoting.applies(kkt) and is_dense(kkt, method):
            return Exchanges(request.max_steps, pivoting.Pivoting.of(kkt), is_stage=True)
        if plan is None or not interior_point.applies(kkt):
            return None
        if policy_iteration.applies(kkt, plan):
            return policy_iteration.PolicyIteration(request.max_steps)
        return interior_point.InteriorPoint(method)._prepare(kkt, request)

    def _prepare(self, kkt: KKT, request: Request) -> AbstractSolver:
        if kkt.structure.strongly_monotone:  # its steps are then proved to converge
            return fixed_point.FixedPoint()._prepare(kkt, request)
        costly = kkt.structure.reverse_only and kkt.n > _LARGEST_REVERSE_ONLY
        if costly or not kkt.structure.forward_mode:
            return ALAVI()._prepare(kkt, request)
        method, specialist = self.newton.linear_solver, self._specialist(kkt, request)
        cost = _newton_cost(kkt, method)
        first_run = count(int(min(max(cost / 2, _SHORTEST_RUN), LONGEST_RUN)))
        if request.global_only is not None:
            first_run = jnp.where(request.global_only, ENDLESS, first_run)
        # Newton seldom runs after a specialist, so it is given only matrices that exist anyway.
        shared = StepSolver(kkt, method) if isinstance(specialist, Exchanges | None) else None
        general = Attempts(method, shared, is_stage=True), ALAVIStage(first_run)
        stages = (specialist, *general) if specialist else general
        return Chain(stages, cost > _CHEAP_NEWTON, request.global_only)
