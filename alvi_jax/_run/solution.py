"""What a solve returns."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.checks import is_concrete
from .._jax.control import most_of_lanes
from .._jax.exporting import make_exportable


class Status(eqx.Enumeration):
    """How a solve ended. Compare with `sol.status == Status.converged`.

    `Status[sol.status]` is a message that says what to try next.
    """

    converged = "The solve converged."
    max_steps = (
        "The solve ran out of steps (max_steps). Raise `max_steps`, loosen the tolerance, or "
        "continue from the returned value and multipliers."
    )
    stalled = (
        "The solve stalled: its residual stopped falling. The tolerance may be below the rounding "
        "error (use float64, or loosen it), or there may be no solution. Try another start."
    )
    infeasible = (
        "The problem is infeasible: no point of the domain meets the constraints. The nonzero "
        "entries of `Solution.certificate` show which ones conflict; if there are none, the "
        "domain itself is empty."
    )
    diverged = (
        "The solve diverged: the iterates grew without bound. The problem may have no solution: "
        "check the sign of the operator, or bound the domain. With fixed steps, shorten them."
    )
    nonfinite = (
        "The solve met a nonfinite value (NaN or infinity). Check `u0` and `args`, and choose a "
        "domain on which the operator, the constraints and their gradients are finite. A norm has "
        "no gradient at zero: use `Ball` or `InCone` for one."
    )


# Inside the loop a status is one of these integers.
RUNNING = -1
CONVERGED, MAX_STEPS, STALLED, INFEASIBLE, DIVERGED, NONFINITE = range(6)
STATUS_NAMES = ("converged", "max_steps", "stalled", "infeasible", "diverged", "nonfinite")


def is_differentiable(code: Array) -> Array:
    """Whether a run ended at a point that is worth differentiating."""
    return (code == CONVERGED) | (code == MAX_STEPS) | (code == STALLED)


def status_from_code(code: Array) -> Status:
    return jax.tree.map(lambda _: code, Status.converged)


def status_code(status: Status) -> Array:
    return jax.tree.leaves(status)[0]


class Stats(eqx.Module):
    """The work a solve did.

    Attributes:
        steps: Steps of the solver.
        operator_evals: Evaluations of G, inner iterations and line searches included. A product
            with the Jacobian of G counts as one.
    """

    steps: Array
    operator_evals: Array


class History(eqx.Module):
    """Residuals spread over a run, from its start to its last step.

    A run with fewer steps than entries repeats its last one.
    """

    steps: Array
    residuals: Array
    operator_evals: Array


class Stage(eqx.Module):
    """One method that a solve could use.

    Attributes:
        solver: Its name.
        linear_solver: How it solves linear systems, or None if it solves none.
        steps: How many steps it took. They are zero if the solve did not need it.
    """

    solver: str = eqx.field(static=True)
    linear_solver: str | None = eqx.field(static=True)
    steps: Array


class Average(eqx.Module):
    """The ergodic averages of a run, from `ALAVI(ergodic=True)`."""

    value: Any
    multipliers: tuple[Any, ...]


class Solution(eqx.Module):
    """The result of a solve. If it failed, this holds the best point that it met.

    Attributes:
        value: The solution, shaped like `u0`.
        multipliers: One entry for each constraint.
        residual: The max-norm of the KKT natural map at the returned point, with unit steps.
        status: A `Status`.
        stats: Counts of steps and evaluations.
        history: As many recorded residuals as `history=` asked for.
        certificate: Shaped like `multipliers`, and zero unless the status is `infeasible`. Then it
            is a y in the dual cone with y · Θ(u) > 0 all over the domain.
        average: Ergodic averages, or None if the solver kept none.
        stages: The methods that the solve could use, each with the steps that it took.
        aux: The operator's second result at `value` if the problem has `has_aux`, or else None.
    """

    value: Any
    multipliers: tuple[Any, ...]
    residual: Array
    status: Status
    stats: Stats
    history: History
    certificate: tuple[Any, ...]
    average: Average | None
    stages: tuple[Stage, ...] = eqx.field(default=(), kw_only=True)
    aux: Any = eqx.field(default=None, kw_only=True)

    @property
    def converged(self) -> Array:
        """A boolean array: whether the status is `converged`."""
        return status_code(self.status) == CONVERGED


make_exportable(Status.converged, known=(Status,))
for _kind in (Stats, History, Average, Stage, Solution):
    _required = (f for f in dataclasses.fields(_kind) if f.default is dataclasses.MISSING)
    make_exportable(_kind(**dict.fromkeys(f.name for f in _required)))  # pyright: ignore[reportArgumentType]

_THROW_HINT = " Pass `throw=False` to get the status and the best point instead of this error."


def _message(code: int) -> str:
    return Status[getattr(Status, STATUS_NAMES[code])] + _THROW_HINT


def raise_if_failed(tree: Any, code: Array) -> Any:
    """Return `tree`, tied to a check of the status. Outside `jit` the check is immediate."""
    worst = jnp.max(code) if code.ndim else code
    if is_concrete(worst):
        if int(worst) != CONVERGED:
            lane = f"Instance {int(jnp.argmax(code))}: " if code.ndim == 1 else ""
            raise eqx.EquinoxRuntimeError(lane + _message(int(worst)))
        return tree
    messages = [_message(index) for index in range(len(STATUS_NAMES))]
    worst = most_of_lanes(worst)
    return eqx.branched_error_if(tree, worst != CONVERGED, worst, messages)
