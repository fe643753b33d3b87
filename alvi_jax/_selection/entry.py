"""`select`, and the pieces of it that the prices of anarchy and stability share."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._common.checks import (
    is_concrete,
    require_choice,
    require_count,
    require_instance,
    require_nonnegative,
)
from .._common.trees import as_pytree_function, stop_gradient
from .._jax.compiling import compiled
from .._model.problem import VI, require_problem
from .._model.tracing import traced
from .._run.solution import raise_if_failed, status_code, status_from_code
from .._solvers.base import ENDLESS, AbstractSolver
from .._stopping.tolerance import Tolerance
from .base import AbstractSelector, Search, Selection, Settings
from .bilevel import Bilevel, bind_levels
from .descent import RegularizationPath
from .path import differentiable

_DEFAULT_METHOD = RegularizationPath()


class Plan(eqx.Module):
    """A method and the settings that it runs under."""

    method: AbstractSelector
    settings: Settings
    throw: bool = eqx.field(static=True)

    def bind(
        self, problem: VI, objective: Any, outer: Any, u0: Any, args: Any, multipliers: Any = None
    ) -> tuple[Bilevel, Array]:
        weigh = self.method._weighs_kinks
        return bind_levels(problem, objective, outer, u0, args, multipliers, weigh_kinks=weigh)

    def search(self, bilevel: Bilevel, w0: Array) -> Search:
        method, bilevel, w0, settings = stop_gradient((self.method, bilevel, w0, self.settings))
        return jax.lax.stop_gradient(method._search(bilevel, w0, settings))

    def present(self, bilevel: Bilevel, search: Search) -> Selection:
        """Give a result its derivative and the user's shapes."""
        inner, found, objective = bilevel.inner, search.found, None
        x, p = inner.split(differentiable(bilevel, search, self.throw, anchored=False))
        if bilevel.is_objective:
            anchored = differentiable(bilevel, search, self.throw, anchored=True)
            objective = bilevel.goal(anchored[: bilevel.n])
        history, outer_history = search.histories()
        return Selection(
            value=inner.value(x),
            multipliers=inner.multipliers(p),
            residual=found.residual,
            status=status_from_code(search.code),
            stats=search.stats,
            history=history,
            certificate=inner.multipliers(found.certificate),
            average=None,
            outer_residual=found.outer_residual,
            objective=objective,
            outer_history=outer_history,
        )


def make_plan(
    solver: AbstractSelector | AbstractSolver | None = None,
    rtol: Any = None,
    atol: Any = None,
    outer_rtol: Any = None,
    max_steps: Any = None,
    throw: bool = True,
    history: int = 0,
) -> Plan:
    method = _DEFAULT_METHOD if solver is None else solver
    if isinstance(method, AbstractSolver):
        method = RegularizationPath(method)
    require_instance("solver", method, AbstractSelector, "a method such as `alvi.REG()`")
    require_nonnegative("outer_rtol", outer_rtol)
    if np.ndim(outer_rtol) != 0:
        raise ValueError(f"`outer_rtol` must be a scalar, got shape {np.shape(outer_rtol)}.")
    require_count("history", history)
    require_choice("throw", throw, (True, False))
    if max_steps is None:
        max_steps = method._default_steps
    if is_concrete(max_steps):
        require_count("max_steps", max_steps)
        max_steps = float(min(max_steps, ENDLESS))  # traced, so a new limit does not recompile
    settings = Settings(Tolerance.create(rtol, atol), outer_rtol, max_steps, int(history))
    return Plan(method, settings, bool(throw))


def _outer_operator(outer: Any) -> Callable[[Any, Any], Any]:
    if not isinstance(outer, VI):
        return as_pytree_function("outer", outer)
    if outer.domain is not None or outer.regularizer is not None or outer.constraints:
        raise ValueError(
            "`outer` must have no domain, regularizer or constraints: its feasible set is the "
            "solution set of `problem`. Put them in `problem`."
        )
    return outer.operator


@compiled
def _select(
    plan: Plan, problem: VI, objective: Any, outer: Any, u0: Any, multipliers: Any
) -> Selection:
    bilevel, w0 = plan.bind(problem, objective, outer, u0, None, multipliers)
    return plan.present(bilevel, plan.search(bilevel, w0))


def select(
    problem: VI,
    u0: Any,
    args: Any = None,
    *,
    objective: Callable[[Any, Any], Any] | None = None,
    outer: Callable[[Any, Any], Any] | VI | None = None,
    solver: AbstractSelector | AbstractSolver | None = None,
    multipliers: tuple[Any, ...] | None = None,
    rtol: Any = None,
    atol: Any = None,
    outer_rtol: Any = None,
    max_steps: int | None = None,
    throw: bool = True,
    history: int = 0,
) -> Selection:
    """Minimise an objective, or solve an outer VI, over the solutions of a monotone VI.

    The call is compiled and works under `jit` and `vmap`. It is differentiable where the selected
    point is unique.

    Args:
        problem: The inner `VI`.
        u0: The start, any pytree. A nonconvex objective descends from the solution nearest to it.
        args: Any pytree, passed to the functions of both levels.
        objective: The scalar `objective(u, args)` to minimise. Give this or `outer`.
        outer: A monotone operator `outer(u, args)`, or a `VI` that has only an operator.
        solver: `IREG()`, `REG()`, `IPREG()`, `ISR()` or, by default, `RegularizationPath()`. A
            solver for `solve` stands for `RegularizationPath(solver)`.
        multipliers: Those of an earlier solution, as a warm start.
        rtol: The inner problem's relative tolerance, as in `solve`.
        atol: The inner problem's absolute tolerance, as in `solve`.
        outer_rtol: The tolerance on `outer_residual`, relative to the size of the point. The
            default is 1e-5 in float64 and 5e-3 in float32, or the inner tolerance if that is
            looser. The default method polishes beyond it while the point improves.
        max_steps: K for the named methods, which take all K steps; otherwise a limit.
        throw: Whether a failure raises `equinox.EquinoxRuntimeError`, or only sets the status.
        history: How many residuals of each level to record.
    """
    require_problem(problem)
    if (objective is None) == (outer is None):
        raise ValueError("Give exactly one of `objective` and `outer`.")
    plan = make_plan(solver, rtol, atol, outer_rtol, max_steps, throw, history)
    problem = traced(problem, u0, args)
    if objective is None:
        outer = problem.trace("outer", _outer_operator(outer), args)
    else:
        objective = problem.trace("objective", as_pytree_function("objective", objective), args)
    selection = _select(problem.trace_options(plan), problem, objective, outer, u0, multipliers)
    return raise_if_failed(selection, status_code(selection.status)) if throw else selection
