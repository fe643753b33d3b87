"""Noise is replaced by zeros, but a run never jumps to a trivial solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alvi_jax as alvi

from ..helpers import close


def test_a_slow_run_away_from_an_unstable_origin_stays_away():
    problem = alvi.VI(lambda u, _: jnp.stack([4 * u[0] * (u[0] ** 2 - 1), 2 * u[1] - 0.4 * u[0]]))
    for start in (0.02, 0.05, 0.3):
        close(alvi.solve(problem, np.array([start, 0.0]), solver=alvi.ALAVI()).value, [1, 0.2])


def diffusion(u, _):
    return -jnp.diff(jnp.pad(jnp.diff(u), 1))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_slow_consensus_keeps_its_mean(dtype):
    """Every constant vector is a solution, and steps along the operator conserve the sum."""
    start = np.linspace(0, 2, 30, dtype=dtype)
    close(alvi.solve(alvi.VI(diffusion), start, solver=alvi.ALAVI()).value, np.ones(30), 1e-3)


def test_a_point_that_needs_zeros_is_polished_and_then_the_run_ends():
    """No cost reads the last heading or speed, so their multipliers vanish with all their terms."""

    def cost(plan, goal):
        return jnp.sum((plan[0][:, :2] - goal[None]) ** 2) / 10 + jnp.sum(plan[1] ** 2)

    def motion(plan, _):
        before = jnp.concatenate([jnp.array([[0.0, 0.0, 0.0, 1.0]]), plan[0][:-1]])
        heading, speed = before[:, 2], before[:, 3]
        rates = jnp.column_stack([speed * jnp.cos(heading), speed * jnp.sin(heading), plan[1]])
        return plan[0] - before - 0.2 * rates

    problem = alvi.VI(jax.grad(cost), constraints=alvi.Equality(motion))
    start = np.ones((12, 4)), np.zeros((12, 2))
    for goal in np.random.default_rng(0).uniform(1, 6, (32, 2)):
        found = alvi.solve(problem, start, goal, history=40)
        assert np.abs(motion(found.value, goal)).max() < 1e-12
        assert found.residual < 1e-12
        assert int(found.stats.steps) <= int(np.argmax(found.history.residuals < 1e-12)) + 2
