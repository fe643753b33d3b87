"""Theorems 3 and 4 of Zhao, Zhu and Zhang, on a monotone problem with polyhedral data."""

import numpy as np
import pytest

import alvi_jax as alvi

from .helpers import monotone_matrix, polynomial, states

SKEW, ROWS = monotone_matrix(4, 2, symmetric=0.0), np.array([[1.0, 1, 0, 0], [0, 1, -1, 1]])
SOLUTION, MULTIPLIERS = np.array([0.5, -0.2, 0.1, 1.0]), np.array([0.4, 0.0])
OFFSET = -SKEW @ SOLUTION - ROWS.T @ MULTIPLIERS - [0, 0, 0, 0.5]
BOUNDS, RADIUS = ROWS @ SOLUTION + [0, 0.5], 4.0
PROBLEM = alvi.VI(
    polynomial, alvi.sets.Box(-1.0, 1.0), constraints=[alvi.LinearInequality(ROWS, BOUNDS)]
)
ARGS = (SKEW, OFFSET, 0.0, 0.0)


def run():
    constants = {"lipschitz": np.linalg.norm(SKEW, 2), "tau": np.linalg.norm(ROWS, 2)}
    solver = alvi.ALAVI.from_constants(**constants, ergodic=True)
    return states(solver, PROBLEM, -np.ones(4), ARGS, 16_000)


def psi(u, p):
    """With a skew matrix Ψ is linear in ζ, and the box lies inside the ball."""
    slope = SKEW.T @ u - OFFSET - ROWS.T @ p
    infeasibility = np.linalg.norm(np.maximum(ROWS @ u - BOUNDS, 0))
    return np.abs(slope).sum() + OFFSET @ u + p @ BOUNDS + RADIUS * infeasibility


@pytest.mark.slow
def test_the_ergodic_gap_falls_as_one_over_k():
    u, q, _ = run().mean
    steps = np.array([1000, 2000, 4000, 8000, 16_000])
    gaps = np.array([psi(u[k], q[k]) for k in steps])
    assert abs(np.polyfit(np.log(steps), np.log(gaps), 1)[0] + 1) < 0.05
    found = alvi.diagnostics.primal_dual_gap(PROBLEM, u[1000], (q[1000],), ARGS, radius=RADIUS)
    np.testing.assert_allclose(found, gaps[0], rtol=1e-5)


def test_the_rate_is_linear():
    point = run().point
    errors = np.linalg.norm(np.hstack([point.x - SOLUTION, point.p - MULTIPLIERS]), axis=1)
    decades = np.array([np.argmax(errors < 10.0**-k) for k in range(3, 10, 2)])
    assert np.all(decades > 0)
    assert np.diff(decades).max() < 1.3 * np.diff(decades).min()
