"""Each family is of the class that it states, can be solved, and does not start at its answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alvi_jax as alvi

FAMILIES = alvi.problems.FAMILIES
LEAST_EIGENVALUE = dict.fromkeys(("harker_pang", "cournot", "shared_game", "cone"), (0.01, np.inf))
LEAST_EIGENVALUE |= {"bilinear": (-1e-6, 1e-6), "weak_minty": (-0.1, -0.02)}


@pytest.mark.parametrize("name", LEAST_EIGENVALUE)
def test_the_stated_class(name):
    problem, u0, args = FAMILIES[name](jax.random.key(0), None, dtype=jnp.float32)
    jacobian = np.reshape(jax.jacfwd(problem.operator)(u0, args), (u0.size, u0.size))
    low, high = LEAST_EIGENVALUE[name]
    assert jacobian.dtype == np.float32
    assert low <= np.linalg.eigvalsh(jacobian + jacobian.T)[0] / 2 <= high


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_a_solver_solves_all_and_the_start_none(name):
    solvers = {"solver": alvi.Extragradient(), "start": lambda problem, u0, args: u0}
    report = alvi.bench.compare(solvers, {name: FAMILIES[name]}, progress=False)
    assert [row["status"] for row in report.rows] == ["converged"] * 8 + ["inaccurate"] * 8
