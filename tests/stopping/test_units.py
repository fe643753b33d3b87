"""Verdicts that must not depend on units, masks or slack rows."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import alvi_jax as alvi
from alvi_jax._model.binding import bind
from alvi_jax._run.monitor import Test as StoppingTest
from alvi_jax._stopping.tolerance import Tolerance
from alvi_jax.sets import Box, NonNegative, Simplex
from benchmarks import planted

from ..helpers import close, shift

F32, F64 = np.float32, np.float64
# Compiling is the cost, so solves cover a sample. The verdict alone is tried on every set.
SOLVED = [
    ("simplex", F32, None, True),
    ("second_order", F64, "Newton", True),
    ("complementarity", F32, "ALAVI", True),
    ("free", F64, None, True),
]


@pytest.mark.slow_for("second_order-float64-Newton-True", "simplex-float32-None-True")
@pytest.mark.parametrize("family, dtype, solver, differentiate", SOLVED)
@given(seed=st.integers(0, 10**6))
def test_disguises_change_no_value_and_no_gradient(family, dtype, solver, differentiate, seed):
    result = planted.trial(family, dtype, solver, seed, differentiate)
    assert not result["false_verdict"] and not result["wrong_gradient"]
    assert result["converged"] or solver == "ALAVI"
    assert result["has_gradient"] == result["converged"]


def test_a_first_move_beside_a_simplex_does_not_overshoot_an_exponential():
    """In these draws the units span 1e15, and a whole step along the force nearly overflows."""
    for seed in (23, 44, 95):
        result = planted.trial("simplex", F64, None, seed, differentiate=False)
        assert result["converged"] and not result["false_verdict"] and result["steps"] < 500


@functools.cache
def passes(family):
    @jax.jit
    def verdict(data, x, p):
        problem, split = planted.problem_of(family, data)
        kkt, x, _ = bind(problem, split(x), 0 * data["q"])
        point = kkt.evaluate(x, p[: kkt.m])
        test = StoppingTest(kkt, Tolerance.create(None, None), point, kkt.residual(point))
        return test.of_last(point, jnp.int32(0)).code == 0

    return verdict


@pytest.mark.parametrize("family", planted.PROXES)
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), copy=st.integers(0, 1))
def test_a_solution_passes_and_fails_once_one_copy_is_off(family, seed, copy):
    data, truth = planted.draw(family, F64, seed)
    x = truth["x"] * data["unit"] + data["origin"]
    # Rounding a far origin into the bounds moves the solution.
    assert passes(family)(data, x, truth["p"]) or truth["spacing"] > 0
    data["q"][copy] += (1e-4 + 1e3 * truth["spacing"]) * data["weights"][copy]
    assert not passes(family)(data, x, truth["p"])


@pytest.mark.slow_for("start0--1000000000.0")
@pytest.mark.parametrize("mask", [-1e9, -1e30, -np.inf])
@pytest.mark.parametrize("start", [[0, 1, 0, 0], [0.25] * 4, [1, 0, 0, 0]])
def test_masked_scores_leave_the_others_their_sparsemax(mask, start):
    scores = np.array([mask, 0.2, 0.6, mask], F32)
    close(sparsemax(scores, np.array(start, F32)), [0, 0.3, 0.7, 0], 1e-6)
    slopes = sparsemax_slopes(scores, np.array(start, F32))
    close(slopes, np.pad([[0.5, -0.5], [-0.5, 0.5]], 1), 1e-5)


@jax.jit
def sparsemax(scores, start):
    return alvi.solve(alvi.VI(shift, Simplex()), start, scores).value


sparsemax_slopes = jax.jit(jax.jacrev(sparsemax))


@pytest.mark.parametrize("solver", [None, alvi.ALAVI()])
@pytest.mark.parametrize("mask", [1e30, np.inf])
def test_held_entries_lend_no_scale(solver, mask):
    box = Box(np.r_[-1e30, np.zeros(6)], np.r_[1e30, np.ones(6)])
    target = np.r_[2.0, np.full(3, -mask), np.full(3, mask)]
    solution = alvi.solve(alvi.VI(shift, box), np.full(7, 0.5), target, solver=solver)
    close(solution.value, [2, 0, 0, 0, 1, 1, 1])


def test_slack_rows_lend_no_scale():
    rows = alvi.LinearInequality(np.r_[-1.0, np.ones(5)][:, None], np.r_[-2, np.full(5, 1e30)])
    close(alvi.solve(alvi.VI(shift, constraints=rows), np.zeros(1), 0.0).value, 2)


def costs_of(u, costs):
    return costs


@pytest.mark.slow_for("0.0-1000000000000.0")
@pytest.mark.parametrize("forbidden", [1e12, 1e20, 1e30])
@pytest.mark.parametrize("start", [0.0, 0.5])
def test_forbidden_routes_carry_nothing(forbidden, start):
    costs = np.array([[2, forbidden, 7], [1, 4, forbidden], [forbidden, 3, 1]])
    totals = alvi.Equality(lambda u, _: (u.sum(0) - 1, u.sum(1) - 1))
    problem = alvi.VI(costs_of, NonNegative(), constraints=totals)
    close(alvi.solve(problem, np.full((3, 3), start), costs).value, np.eye(3))


def test_a_small_conflict_between_large_rows_does_not_pass():
    rows = alvi.LinearInequality(np.array([[1], [-1]], F32), np.array([3e4, -3e4 - 0.25], F32))
    problem = alvi.VI(shift, constraints=rows)
    assert not alvi.solve(
        problem, np.zeros(1, F32), F32(3e4), throw=False, max_steps=3000
    ).converged


@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_variables_have_no_least_size(size):
    problem = alvi.VI(lambda u, size: jnp.expm1(u / size) - 1)
    close(alvi.solve(problem, 0.0, size).value / size, np.log(2), 1e-9)


@pytest.mark.parametrize("solver", [None, alvi.ALAVI()])
def test_rows_that_vanish_at_the_solution_end_exactly_there(solver):
    matrix = jnp.array([[1.0, 0, 0], [0, 2, 1], [0, -1, 3]])
    problem = alvi.VI(lambda u, _: matrix @ jnp.sinh(u) - jnp.array([1.0, 0, 0]))
    value = alvi.solve(problem, np.ones(3), solver=solver).value
    close(value[0], np.arcsinh(1))
    assert value[1:].tolist() == [0, 0]


def test_a_point_that_runs_away_along_a_null_direction_does_not_pass():
    problem = alvi.VI(lambda u, _: jnp.array([u[0] - u[1] - 1, u[1] - u[0] - 1]))
    assert not alvi.solve(problem, np.zeros(2), throw=False, max_steps=2000).converged


@pytest.mark.slow
def test_a_softmax_with_tiny_shares_converges():
    scores = np.array([0.0, -1, -12, -40])
    value = alvi.solve(
        alvi.VI(lambda u, t: jnp.log(u) - t, Simplex()), np.full(4, 0.25), scores
    ).value
    close(value, np.exp(scores) / np.exp(scores).sum(), 1e-8)


def test_a_row_that_vanishes_at_an_interior_entry_passes():
    """The saddle of |x - a|² / 2 + (2y - 1) x has x = 0 and y inside its box, with a force of x."""

    def saddle(u, a):
        return jnp.stack([u[0] + 0.3 * u[0] ** 3 - a + 2 * u[1] - 1, -2 * u[0]])

    a = np.float32([0.31, -0.57, 0.13, 0.77])
    box = Box(np.array([[-np.inf], [0]]), np.array([[np.inf], [1]]))
    value = alvi.solve(alvi.VI(saddle, box), np.ones((2, 4), "f4"), a).value
    close(value, [0 * a, (1 + a) / 2], 1e-5)


def test_a_curved_row_with_an_infinite_bound_does_not_hold_newton_back():
    disc = alvi.Inequality(lambda u, radius: jnp.sum(u**2) - radius**2)
    problem = alvi.VI(lambda u, _: u - 1e6, constraints=[disc])
    solution = alvi.solve(problem, np.zeros(2), np.inf, solver=alvi.Newton(), max_steps=10)
    close(solution.value / 1e6, [1, 1], 1e-12)


@pytest.mark.parametrize(("constant", "passes"), [(0.3 - 0.1 - 0.2, True), (-1e-9, False)])
def test_a_constant_may_be_a_rounded_zero(constant, passes):
    rows = alvi.LinearEquality(np.array([[1.0, 1, 1], [0, 1, 1]]), np.array([1, constant]))
    problem = alvi.VI(lambda u, _: u + 1, NonNegative(), constraints=[rows])
    solution = alvi.solve(problem, np.zeros(3), throw=False)
    assert solution.converged == passes
    close(solution.value, [1, 0, 0], 1e-8)
