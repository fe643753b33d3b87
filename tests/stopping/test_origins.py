"""Verdicts that must not depend on a variable's origin, or on the scale of G."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import alvi_jax as alvi
from alvi_jax.sets import Box, Epigraph
from benchmarks import planted

from ..helpers import affine, close


def steep(u, args):
    """Its root is at `due` if `level` is 1. If that is -1 it has none."""
    due, level = args
    return level - jnp.exp((due - u) / 60)


def deadline(u, args):
    return -steep(u, args)


@jax.jit
def solve_both(due, level):
    late = alvi.VI(lambda u, args: (u - args[0]) / 60 + 3, constraints=alvi.Inequality(deadline))
    options = {"throw": False, "max_steps": 2000}
    return [alvi.solve(p, due - 300, (due, level), **options) for p in (alvi.VI(steep), late)]


@given(st.floats(0, 14.4), st.sampled_from([-1, 1]))
def test_a_steep_term_in_an_operator_or_a_constraint(digits, sign):
    due = sign * 10**digits
    for solution in solve_both(due, 1.0):
        assert solution.converged
        close(solution.value - due, 0, 1e-7 + 50 * np.spacing(abs(due)))
    assert not any(solution.converged for solution in solve_both(due, -1.0))


def test_a_steep_term_that_a_callback_hides():
    def on_host(u, due):
        return jax.pure_callback(np.expm1, u, (u - due) / 60)

    close(alvi.solve(alvi.VI(on_host), 1.7e9 + 100, 1.7e9).value, 1.7e9, 1e-3)


def test_a_bound_is_not_met_by_being_relatively_close():
    options = {"solver": alvi.ALAVI(), "max_steps": 0, "throw": False}
    assert not alvi.solve(alvi.VI(lambda u, _: 1.0, Box(1e12)), 1e12 + 50, **options).converged


@pytest.mark.parametrize("solver", [None, alvi.ALAVI()])
def test_a_stiff_spring_does_not_hide_the_other_forces(solver):
    problem = alvi.VI(lambda u, k: k * (u - u[::-1]) + u - 1.5)
    solution = alvi.solve(problem, jnp.ones(2), 1e10, solver=solver, throw=False, max_steps=500)
    assert solution.converged or solver is not None
    assert solution.converged == np.allclose(solution.value, 1.5, atol=1e-3)


@given(seed=st.integers(0, 10**6))
def test_scaling_an_ill_conditioned_operator_keeps_its_accuracy(seed):
    result = planted.ill_conditioned_trial(np.float64, None, seed)
    assert result["converged"] and not result["false_verdict"] and not result["wrong_gradient"]


@jax.jit
def solve_fading(kind):
    def force(u, _):
        forces = -jnp.exp(-u), jnp.tanh(u) - 1, u / jnp.hypot(u, 1) - 1, jnp.minimum(u - 1, 0)
        return jax.lax.select_n(kind, *forces)

    return alvi.solve(alvi.VI(force), 0.0, throw=False, max_steps=30_000)


def test_a_force_that_fades_is_no_solution_but_a_plateau_is():
    assert [bool(solve_fading(kind).converged) for kind in range(4)] == [False] * 3 + [True]


def test_a_one_norm_budget_ends_at_exact_zeros():
    """With G = v - p, the solution is p shrunk by the one threshold that meets the budget."""
    budget = alvi.InCone(lambda v, _: (1.0, v), Epigraph(alvi.regularizers.L1()))
    problem = alvi.VI(lambda v, p: 100 * (v - p) + 1e-9 * v[::-1], constraints=[budget])
    for p in np.random.default_rng(0).normal(size=(4, 8)):
        close(alvi.solve(problem, np.zeros(8), p).value, alvi.sets.L1Ball().project(p))


@pytest.mark.slow_for("0.0")
@pytest.mark.parametrize("origin", [0.0, 1.7e9])
def test_a_conflict_is_seen_when_the_origin_is_inside_b(origin):
    def solve(gap):
        rows = alvi.LinearInequality(np.array([[1.0], [-1.0]]), np.array([origin, -origin - gap]))
        problem = alvi.VI(lambda u, origin: u - origin - 5, constraints=rows)
        return alvi.solve(problem, np.array([origin - 30]), origin, throw=False, max_steps=3000)

    assert not solve(0.5).converged
    assert solve(-0.5).converged and solve(0.0).converged


@pytest.mark.parametrize("origin", [0.0, 1.7e9])
def test_an_origin_inside_the_operators_constant_changes_no_verdict(origin):
    A, root = np.array([[2.0, 1.0], [1.0, 1.0]]), np.full(2, origin + 3)

    def solve(start, steps):
        options = {"solver": alvi.ALAVI(), "max_steps": steps, "throw": False}
        return alvi.solve(alvi.VI(affine), start, (A, -A @ root), **options)

    assert not solve(root + 1, 3).converged
    solution = solve(root + 1, 10_000)
    assert solution.converged and solve(solution.value, 0).converged
    close(solution.value, root, 1e-3)
