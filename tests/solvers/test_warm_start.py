"""A start near one of several solutions ends at that solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alvi_jax as alvi
from benchmarks.models import two_vehicles

from ..helpers import close

HORIZON = 60  # long enough that ALAVI opens from a cold start


def detour(path, pull):
    """A taut string from (-2, 0) to (2, 0), with gravity `pull`."""
    ends = jnp.array([[-2.0, 0.0]]), jnp.array([[2.0, 0.0]])
    whole = jnp.concatenate([ends[0], path, ends[1]])
    return 2 * path - whole[2:] - whole[:-2] + pull * jnp.array([[0.0, 1.0]]) / HORIZON**2


ROUND_A_POST = alvi.VI(detour, constraints=alvi.Inequality(lambda u, _: 1 - (u**2).sum(1)))


@pytest.mark.slow_for("1-True")
@pytest.mark.parametrize("with_multipliers", [True, False])
@pytest.mark.parametrize("side", [1, -1])
def test_a_string_stays_on_its_side_of_a_post(side, with_multipliers):
    angles = np.linspace(np.pi, 0, 2 * HORIZON + 2)[1:-1]
    arc = np.stack([2 * np.cos(angles), 1.2 * side * np.sin(angles)], axis=1)
    before = alvi.solve(ROUND_A_POST, arc, 1.0)
    multipliers = before.multipliers if with_multipliers else (0 * before.multipliers[0],)
    after = alvi.solve(ROUND_A_POST, before.value, 1.0001, multipliers=multipliers)
    assert np.sign(before.value[HORIZON, 1]) == side and after.stats.steps <= 8
    close(after.value, before.value, 1e-3)


def test_an_affine_problem_with_several_solutions_keeps_the_near_one():
    """G = -u on [-1, 1] holds at both ends and at zero."""
    rows = alvi.LinearInequality(np.array([[1.0], [-1.0]]), 1.0)
    problem = alvi.VI(lambda u, _: -u, constraints=rows)
    for end in (1.0, -1.0):
        close(alvi.solve(problem, np.array([0.9999 * end])).value, end)


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "horizon"), [(True, 200), (False, 100)])
def test_vehicles_that_have_long_come_to_rest(x64, horizon):
    """Their last speeds and forces are tiny beside the rounding of their positions."""
    with jax.enable_x64(x64):
        game, start, goals = two_vehicles(horizon)
        zeros = np.zeros(horizon), *np.zeros((2, horizon, 4))
        before = alvi.solve(game, start, goals, multipliers=zeros, max_steps=5000)
        after = alvi.solve(
            game, before.value, 1.01 * goals, multipliers=before.multipliers, max_steps=16
        )
    for (states, _), (old, _), goal in zip(after.value, before.value, goals, strict=True):
        close(states[-1, :2], 1.01 * goal, 0.05)
        close(states, old, 0.05)


@pytest.mark.slow
def test_a_start_that_breaks_its_constraints_is_cold():
    """Its forces balance, since the broken rows have no multipliers yet."""
    instance = alvi.problems.ncvi2(jax.random.key(1), 500)
    steps = {
        stage.solver: stage.steps
        for stage in alvi.solve(*instance, max_steps=2, throw=False).stages
    }
    assert steps == {"Newton": 0, "ALAVI": 2}
