"""A slight conflict among many rows is found soon, and only its own rows are marked."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alvi_jax as alvi


@pytest.mark.slow_for("default")
@pytest.mark.parametrize(
    ("solver", "dtype"),
    [(alvi.ActiveSet(), "f4"), (None, "f8")],
    ids=["active set", "default"],
)
def test_a_slight_conflict_marks_its_own_rows(solver, dtype):
    """Row 0 of the equalities conflicts with one inequality, with another equality, with the sum of
    two inequalities, or with nothing."""
    rng, n = np.random.default_rng(0), 40
    G, A = rng.normal(size=(4, 60, n)), rng.normal(size=(4, 5, n))
    h, b, ys = np.full((4, 60), 3.0), np.zeros((4, 5)), 3 * rng.normal(size=(4, n))
    A[0, 0] = G[0, 7] = np.eye(n)[0]
    h[0, 7], b[0, 0] = 1.0, 1.01
    A[1, 0], b[1, 0] = 2 * A[1, 3], 0.1
    A[2, 0], b[2, 0] = G[2, 4] + G[2, 9], 6.1
    constraints = [
        alvi.LinearInequality(lambda x: x[0], lambda x: x[1]),
        alvi.LinearEquality(lambda x: x[2], lambda x: x[3]),
    ]
    layer = alvi.ProjectionLayer(None, constraints, solver=solver, throw=False)
    ys, *args = (jnp.asarray(x, dtype) for x in (ys, G, h, A, b))
    solution = jax.jit(jax.vmap(layer.solve))(ys, args)
    assert (solution.status == alvi.Status.infeasible).tolist() == [True, True, True, False]
    assert solution.converged[3] and solution.stats.steps.max() < 150
    marked = [np.flatnonzero(y).tolist() for y in np.concatenate(solution.certificate, axis=1)]
    assert marked == [[7, 60], [60, 63], [4, 9, 60], []]
