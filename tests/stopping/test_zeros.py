"""Noise is replaced by zeros, but a run never jumps to a trivial solution."""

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
