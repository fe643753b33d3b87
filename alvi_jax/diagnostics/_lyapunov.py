"""Quantities of the ALAVI paper's proofs, along a run with fixed steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._common.checks import require_count, require_instance, require_nonnegative
from .._jax.compiling import compiled
from .._jax.control import replace
from .._model.binding import bind
from .._model.problem import VI, require_problem
from .._model.tracing import traced
from .._run.start import first_point
from .._solvers.alavi import ALAVI
from .._solvers.base import Request
from .._solvers.parts.lifted import scalar, user_rows
from ._shared import as_pair, bind_solution


def lyapunov(
    problem: VI,
    u0: Any,
    args: Any = None,
    *,
    solver: ALAVI,
    solution: Any,
    lipschitz: Any,
    tau: Any,
    steps: int = 100,
    multipliers: Any = None,
) -> Array:
    """Run ALAVI with fixed steps, and return its Lyapunov function (31) after each one.

    Λ = |vᵏ - u|² / (2α(1 - η)) + (γτ² + L + τ) |uᵏ⁻¹ - uᵏ|² / 2 + |pᵏ⁻¹ - p|² / (2γ). It never
    rises if (u, p) is a Minty solution and the steps lie in the window of Lemma 4.1.

    Args:
        problem: The `VI`.
        u0: The start.
        args: As in `solve`.
        solver: An `ALAVI` with fixed steps, such as `ALAVI.from_constants` gives.
        solution: The point (u, p): a `Solution`, or a pair of a value and multipliers.
        lipschitz: L, the Lipschitz constant of G.
        tau: τ, that of the constraints.
        steps: How many steps to take, and so values to return.
        multipliers: The first multipliers, as in `solve`.
    """
    _check(problem, solver, lipschitz, tau, steps)
    run = traced(problem, u0, args), u0, multipliers, solver, (lipschitz, tau), int(steps)
    return _run(_lyapunov, as_pair(solution), *run)


def kkt_bound(
    problem: VI,
    u0: Any,
    args: Any = None,
    *,
    solver: ALAVI,
    lipschitz: Any,
    tau: Any,
    steps: int = 100,
    multipliers: Any = None,
) -> Array:
    """Run ALAVI with fixed steps, and return the bound (54) on the KKT error after each one.

    The bound is σ |wᵏ⁻¹ - wᵏ| for w = (v, u, p), with σ = √3 max(L + γτ², 1/(α(1 - η)), 1/γ). It
    needs no solution and no monotonicity. It bounds the distance from zero to the KKT mapping,
    complementarity included, which is at least `kkt_error` over √2. The arguments are those of
    `lyapunov`.
    """
    _check(problem, solver, lipschitz, tau, steps)
    run = traced(problem, u0, args), u0, multipliers, solver, (lipschitz, tau), int(steps)
    return _run(_bound, None, *run)


def _check(problem: VI, solver: ALAVI, lipschitz: Any, tau: Any, steps: int) -> None:
    require_problem(problem)
    require_instance("solver", solver, ALAVI, "an `alvi.ALAVI` with fixed steps")
    if solver.alpha is None:
        raise ValueError("`solver` must have fixed steps: see `ALAVI.from_constants`.")
    require_nonnegative("lipschitz", lipschitz)
    require_nonnegative("tau", tau)
    require_count("steps", steps, 1)


class _Iterate(NamedTuple):
    v: Array
    u: Array
    p: Array


def _square(a: Array, b: Array) -> Array:
    return jnp.sum((a - b) ** 2)


def _lyapunov(old: _Iterate, new: _Iterate, constants: tuple[Array, ...], solution: Any) -> Array:
    (alpha, gamma, eta, lipschitz, tau), (u, p) = constants, solution
    return (
        _square(new.v, u) / (2 * alpha * (1 - eta))
        + _square(new.u, old.u) * (gamma * tau**2 + lipschitz + tau) / 2
        + _square(old.p, p) / (2 * gamma)
    )


def _bound(old: _Iterate, new: _Iterate, constants: tuple[Array, ...], _: None) -> Array:
    alpha, gamma, eta, lipschitz, tau = constants
    sigma = jnp.max(jnp.stack([lipschitz + gamma * tau**2, 1 / (alpha * (1 - eta)), 1 / gamma]))
    return sigma * jnp.sqrt(3 * sum(map(_square, old, new)))


@compiled
def _run(
    measure: Callable[..., Array],
    solution: tuple[Any, Any] | None,
    problem: VI,
    u0: Any,
    multipliers: Any,
    solver: ALAVI,
    constants: tuple[Any, Any],
    steps: int,
) -> Array:
    kkt, x0, p0 = bind(problem, u0, multipliers=multipliers)
    # Backtracking would hide the rise that shows a constant to be too small.
    solver = replace(solver, backtrack=False)
    solver._prepare(kkt, Request())
    pair = solution and bind_solution(kkt, problem, solution)
    numbers = (*solver._sizes(None, x0.dtype), *(scalar(constant, x0) for constant in constants))

    def iterate(state: Any) -> _Iterate:
        return _Iterate(v=state.v, u=state.point.x, p=jnp.where(user_rows(kkt), state.p, 0.0))

    def step(old: Any, _: None) -> tuple[Any, Array]:
        new = solver._step(kkt, old)
        return new, measure(iterate(old), iterate(new), numbers, pair)

    return jax.lax.scan(step, solver._init(kkt, first_point(kkt, x0, p0)[0]), length=steps)[1]
