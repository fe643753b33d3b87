"""Sparse and banded solves, against NumPy's dense ones."""

import gc
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import alvi_jax as alvi
from alvi_jax._linalg.scaling import Scaling
from alvi_jax._linalg.system import System
from alvi_jax._model.binding import bind
from alvi_jax._sparse.host_factors import HostFactors
from alvi_jax._sparse.jacobian import plan_for
from alvi_jax._sparse.pattern import Pattern
from alvi_jax._sparse.solver import SparseSolver
from alvi_jax._sparse.system import factor_sparse

from ..conftest import ROOT

N = 120
SHUFFLE = np.random.default_rng(0).permutation(N)


def shifted(u, by):
    return jnp.pad(u[by:], (0, by))


SYSTEMS = {
    "tridiagonal": (
        "banded",
        alvi.VI(lambda u, _: u**3 + shifted(u, 1), alvi.sets.Box(-0.5, 0.5)),
    ),
    "band": (
        "banded",
        alvi.VI(
            lambda u, _: u + 3 * shifted(u, 2),
            alvi.sets.NonNegative(),
            constraints=[alvi.Equality(lambda u, _: u[:-1:3] * u[1::3])],
        ),
    ),
    "total and cones": (
        "sparse",
        alvi.VI(
            lambda u, _: u * jnp.sum(u**2) + u[SHUFFLE],
            constraints=[alvi.InCone(lambda u, _: u.reshape(-1, 3), alvi.sets.SecondOrderCone())],
        ),
    ),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_solves_invert_the_system_and_its_transpose(name, monkeypatch):
    monkeypatch.setattr("alvi_jax._sparse.detection._PLAIN_ROW", 8)  # so small a total is kept
    kind, problem = SYSTEMS[name]
    kkt = bind(problem, np.zeros(N), None)[0]
    plan = plan_for(kkt, "sparse")
    assert (plan.solver.name, plan.structure.totals) == (kind, int("total" in name))

    @jax.jit
    @jax.vmap
    def solves(w, z, b, row, column):
        system = System(kkt, Scaling(kkt.pool(jnp.exp(row)), kkt.pool(jnp.exp(column))), z, None)
        inverse = factor_sparse(system, plan.at(kkt, *kkt.split(w)), 0.01)
        product = jax.linearize(lambda w: kkt.at(w).field, w)[1]
        matrix = jax.jacfwd(lambda v: system.matvec(product, 0.01, v))(b)
        return matrix @ inverse.solve(b) - b, inverse.solve_transposed(b) @ matrix - b

    residuals = solves(*np.random.default_rng(1).normal(size=(5, 2, kkt.n + kkt.m)))
    np.testing.assert_allclose(residuals, 0, atol=1e-7)


@settings(max_examples=12)
@given(st.integers(0, 2**31), st.booleans(), st.sampled_from([0.0, 1e-14, 1.0]))
def test_the_host_pivots_when_it_must(seed, symmetric, diagonal):
    random = np.random.default_rng(seed)
    matrix = scipy.sparse.random_array((30, 30), density=0.1, rng=random).toarray()
    matrix += 9 * np.eye(30)[::-1] + diagonal * np.eye(30)
    matrix = matrix + matrix.T if symmetric else matrix
    pattern, b = Pattern(*matrix.nonzero(), np.ones(30)), random.normal(size=30)
    factors, values = HostFactors(pattern), matrix[pattern.rows, pattern.columns]
    np.testing.assert_allclose(matrix @ factors.solve(values, b), b, atol=1e-3)
    assert not np.isfinite(factors.solve(0 * values, b)).any()
    np.testing.assert_allclose(matrix @ factors.solve(2 * values, b), b / 2, atol=1e-3)


def cycle(size=30):
    """An asymmetric matrix, its pattern and its values."""
    matrix = 3 * np.eye(size) + np.eye(size)[np.random.default_rng(0).permutation(size)]
    pattern = Pattern(*matrix.nonzero(), np.ones(size))
    return matrix, pattern, matrix[pattern.rows, pattern.columns]


def test_only_a_singular_matrix_gives_nan(monkeypatch):
    def broken(*_, **__):
        raise RuntimeError("out of workspace")

    matrix, pattern, values = cycle()
    factors, b = HostFactors(pattern), np.arange(30.0)
    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="workspace"):
        patch.setattr("scipy.sparse.linalg.splu", broken)
        factors.solve(values, b)
    np.testing.assert_allclose(matrix @ factors.solve(values, b), b, atol=1e-9)


def test_a_batch_shares_one_thread_which_ends_with_its_solver():
    matrix, pattern, values = cycle()
    before, solver, scales = set(threading.enumerate()), SparseSolver(pattern), np.arange(1.0, 41)
    x = solver._solve_on_host(np.outer(scales, values), np.ones((1, 30)))
    np.testing.assert_allclose(scales[:, None] * x @ matrix.T, 1)
    (thread,) = set(threading.enumerate()) - before
    del solver
    gc.collect()
    thread.join(30)
    assert not thread.is_alive()


def test_factors_serve_a_late_thread_and_let_the_process_end_cleanly():
    code = """import sys, threading, numpy as np
from tests.sparse.test_factors import HostFactors, cycle
matrix, pattern, values = cycle()
factors = HostFactors(pattern)
def late():
    threading.main_thread().join()
    print(np.allclose(matrix @ factors.solve(2 * values, np.ones(30)), 0.5))
factors.solve(values, np.ones(30))
threading.Thread(target=late).start()
sys.exit(0)"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert (done.returncode, done.stdout.strip(), done.stderr) == (0, "True", "")
