"""`solve`, and the pieces of it that `solve_batch` shares."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._batching.scheduler import run_batchable
from .._common.checks import is_concrete, require_choice, require_count, require_instance
from .._common.trees import stop_gradient
from .._derivatives.implicit import (
    AbstractAdjoint,
    ImplicitAdjoint,
    UnrolledAdjoint,
)
from .._derivatives.report import require_report
from .._derivatives.unrolled import unroll
from .._jax.compiling import compiled_lazily
from .._jax.control import replace
from .._model.binding import bind
from .._model.kkt import KKT
from .._model.players import Players
from .._model.problem import VI, require_problem
from .._model.tracing import TracedVI, traced
from .._run.driver import Driver, Outcome
from .._run.history import Recording, trace_metric
from .._run.solution import Average, Solution, status_from_code
from .._solvers.alavi import ALAVI
from .._solvers.base import ENDLESS, AbstractSolver
from .._solvers.chain import Chain
from .._solvers.hybrid import Hybrid
from .._sparse.pattern_check import check_given_pattern
from .._stopping.tolerance import Tolerance
from .auxiliary import with_aux
from .explanation import checked
from .penalties import stalled_if_hidden, with_weights_checked
from .saddles import is_final, off_saddles

_MAX_STEPS = 100_000
_MAX_UNROLLED_STEPS = 1000
_DEFAULT_SOLVER, _DEFAULT_ADJOINT = Hybrid(), ImplicitAdjoint()


class Plan(eqx.Module):
    """The checked options of a solve."""

    driver: Driver
    adjoint: AbstractAdjoint
    throw: bool = eqx.field(static=True)
    report: Any = None

    @property
    def unrolled(self) -> bool:
        return isinstance(self.adjoint, UnrolledAdjoint)

    def run(self, kkt: KKT, x0: Array, p0: Array, players: Players | None = None) -> Outcome:
        if not self.unrolled:
            driver, players, bound = stop_gradient((self.driver, players, (kkt, x0, p0)))

            def run(driver: Driver) -> Outcome:
                return with_weights_checked(functools.partial(run_batchable, driver), *bound)

            return off_saddles(run, driver, players, bound[0])
        driver = self.driver.prepared(kkt, unrolled=True)
        if not driver.solver._traits(kkt).can_unroll:
            raise ValueError(
                f"`adjoint=UnrolledAdjoint()` cannot pass through the inner loops of this "
                f"`{type(self.driver.solver).__name__}`. Use `ALAVI()`, or `ImplicitAdjoint()`."
            )
        return stalled_if_hidden(kkt, unroll(driver, kkt, x0, p0))

    def present(self, kkt: KKT, outcome: Outcome) -> Solution:
        """Give an outcome its derivative and the user's shapes."""
        check_given_pattern(kkt)
        w = jnp.concatenate([outcome.x, outcome.p])
        x, p = kkt.split(self.adjoint._attach(self.throw, kkt, w, outcome.code, self.report))
        average = outcome.average
        return Solution(
            value=kkt.value(x),
            multipliers=kkt.multipliers(p),
            residual=outcome.residual,
            status=status_from_code(outcome.code),
            stats=outcome.stats,
            history=outcome.history,
            certificate=kkt.multipliers(outcome.certificate),
            average=average and Average(kkt.value(average[0]), kkt.multipliers(average[1])),
            stages=outcome.stages,
        )


def make_plan(*options: Any) -> Plan:
    """Check the options of `_new_plan`. That takes longer than a small solve, so plans made of
    plain numbers are kept."""
    plain = all(option is None or type(option) in (bool, int, float, str) for option in options)
    return (_kept_plan if plain else _new_plan)(*options)


def _new_plan(
    solver: AbstractSolver | None,
    rtol: Any,
    atol: Any,
    max_steps: Any,
    adjoint: AbstractAdjoint | None,
    throw: bool,
    history: Any,
    progress: bool,
    keep: str = "best",
) -> Plan:
    adjoint = _DEFAULT_ADJOINT if adjoint is None else adjoint
    require_instance("adjoint", adjoint, AbstractAdjoint, "an adjoint such as `ImplicitAdjoint()`")
    unrolled = isinstance(adjoint, UnrolledAdjoint)
    if solver is None:
        solver = ALAVI() if unrolled else _DEFAULT_SOLVER
    require_instance("solver", solver, AbstractSolver, "a solver such as `alvi.ALAVI()`")
    recording, history = (history, 0) if isinstance(history, Recording) else (None, history)
    require_count("history", history)
    require_choice("throw", throw, (True, False))
    require_choice("progress", progress, (True, False))
    require_choice("keep", keep, ("best", "last"))
    if max_steps is None:
        max_steps = _MAX_UNROLLED_STEPS if unrolled else _MAX_STEPS
    if is_concrete(max_steps):
        require_count("max_steps", max_steps)
        # As a float the limit is traced, so a new one does not recompile.
        max_steps = int(max_steps) if unrolled else float(min(max_steps, ENDLESS))
    elif unrolled:
        raise ValueError("`max_steps` must be a Python integer with `UnrolledAdjoint`.")
    tolerance = Tolerance.create(rtol, atol)
    driver = Driver(
        solver, tolerance, max_steps, int(history), bool(progress), keep_last=keep == "last"
    )
    return Plan(dataclasses.replace(driver, recording=recording), adjoint, bool(throw))


_kept_plan = functools.lru_cache(maxsize=64, typed=True)(_new_plan)


@compiled_lazily
def _solve(
    quick: bool, plan: Plan, problem: TracedVI, u0: Any, multipliers: Any
) -> tuple[Solution, Any]:
    kkt, x0, p0 = bind(problem, u0, multipliers=multipliers)
    quick = quick and isinstance(plan.driver.solver, Hybrid)
    quick = quick and not (plan.unrolled or plan.driver.progress)
    driver = plan.driver.prepared(kkt) if quick else plan.driver
    quick = isinstance(driver.solver, Chain)
    if quick:
        outcome = stalled_if_hidden(kkt, driver.run_head(kkt, x0, p0))
    else:
        outcome = plan.run(kkt, x0, p0, problem.players)
    solution = with_aux(plan.present(kkt, outcome), problem, plan.throw)
    return solution, is_final(plan.driver, problem.players, kkt, outcome) if quick else None


def solve(
    problem: VI,
    u0: Any,
    args: Any = None,
    *,
    solver: AbstractSolver | None = None,
    multipliers: tuple[Any, ...] | None = None,
    rtol: Any = None,
    atol: Any = None,
    max_steps: int | None = None,
    adjoint: AbstractAdjoint | None = None,
    throw: bool = True,
    history: int | Recording = 0,
    progress: bool = False,
    keep: str = "best",
    report: Any = None,
) -> Solution:
    """Solve a variational inequality. The call is compiled, and works under every JAX transform.

    Args:
        problem: The `VI`.
        u0: The start, any pytree. It sets the shape and dtype of the solution.
        args: Any pytree, passed to the operator and the constraints.
        solver: The method. The default is the library's best choice, now `Hybrid()`.
        multipliers: Those of an earlier solution, as a warm start.
        rtol: Stop when the residual is this small relative to the problem's own terms.
        atol: Stop when `Solution.residual` is at most this. If only one tolerance is given the
            other is zero. If neither is, `rtol` is 1e-9 in float64 and 1e-5 in float32, and the
            point is polished beyond that while it improves.
        max_steps: The most steps to take, over all stages; 100,000 by default.
        adjoint: How to differentiate. The default is `ImplicitAdjoint()`.
        throw: Whether a failure raises `equinox.EquinoxRuntimeError`, or only sets the status.
        history: How many residuals to record, or an `alvi.bench.Recording`.
        progress: Whether to show a progress bar.
        keep: Which point an unfinished solve returns: its `"best"` or its `"last"`.
        report: `jnp.zeros(3)`. The gradient of a loss with respect to it counts whether this
            solve's own gradient was exact, truncated or dropped.
    """
    require_problem(problem)
    plan = make_plan(solver, rtol, atol, max_steps, adjoint, throw, history, progress, keep)
    return solve_with(plan, problem, u0, args, multipliers, report)


def solve_with(
    plan: Plan, problem: VI, u0: Any, args: Any, multipliers: Any, report: Any
) -> Solution:
    if report is not None:
        require_report(report)
        plan = replace(plan, report=report)
    problem = traced(problem, u0, args)
    plan = trace_metric(plan, problem, args) if plan.driver.recording else plan
    solution = _solve(problem.trace_options(plan), problem, u0, multipliers)
    return checked(solution, lambda _: problem) if plan.throw else solution
