"""Newton and the default solver, on classic, public and badly scaled problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import alvi_jax as alvi
from benchmarks import readers
from benchmarks.alavi import residual as ncvi_residual
from benchmarks.test_sets import classic_residual

from ..helpers import affine, close

CLASSICS = alvi.problems.classics()
seeds = st.integers(0, 10**6)


@pytest.mark.slow_except("kojima_shindo", "harker_pang", "forsaken")
@pytest.mark.parametrize("name", CLASSICS)
def test_classics_from_every_start(name):
    problem, starts, solutions = CLASSICS[name]
    for start in starts:
        solution = alvi.solve(problem, start)
        x, multipliers = jax.tree.map(np.asarray, (solution.value, solution.multipliers))
        assert classic_residual(problem, x, multipliers) <= 1e-8
        assert not solutions or min(abs(x - known).max() for known in solutions) < 1e-5
    published = {
        "obstacle": lambda: (x.sum(), 624.553085),
        "transport": lambda: (x[6:], [0, 0, 0.225, 0.153, 0.126]),
        "cournot_75": lambda: (multipliers[0], 27.928565),
        "cournot_150": lambda: (multipliers[0], 7.127068),
        "river_basin": lambda: (multipliers[0], [0.57436, 0]),
    }
    if name in published:
        close(*published[name](), 1e-5)


def solve_lp(c, A, b):
    problem = alvi.VI(readers.affine, alvi.sets.NonNegative(), None, [alvi.LinearInequality(A, b)])
    return alvi.solve(problem, np.zeros(c.size), (np.zeros((c.size, c.size)), c), throw=False)


@pytest.mark.slow
@given(seeds)
def test_badly_scaled_linear_programs_match_highs(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(12, 16)) * (rng.random((12, 16)) < 0.5)
    x, p, slack, reduced = (rng.random(k) * (rng.random(k) < 0.6) for k in (16, 12, 12, 16))
    b, c = A @ x + slack, reduced - A.T @ p
    rows, columns = 10 ** rng.uniform(-3, 3, 12), 10 ** rng.uniform(-3, 3, 16)
    solution = solve_lp(columns * c, rows[:, None] * A * columns, rows * b)
    assert solution.converged
    close(c @ (columns * solution.value), scipy.optimize.linprog(c, A, b).fun, 1e-6)


@given(seeds)
def test_infeasibility_comes_with_a_certificate(seed):
    rng = np.random.default_rng(seed)
    A, y = rng.normal(size=(12, 16)), rng.random(12) + 0.1
    A[-1] = (rng.random(16) * (rng.random(16) < 0.5) - y[:-1] @ A[:-1]) / y[-1]
    b = rng.normal(size=12)
    b -= y * (y @ b + 0.1) / (y @ y)
    solution = solve_lp(rng.random(16), A, b)
    assert solution.status == alvi.Status.infeasible and solution.stats.steps < 5000
    y = np.asarray(solution.certificate[0])
    assert y.min() >= 0 and (y @ A).min() > -1e-7 and y @ b < -1e-4


def test_a_distant_feasible_set_is_not_called_infeasible():
    A = np.zeros((12, 16))
    A[0, :2], A[1, 0] = [-1, -1e-9], 1
    solution = solve_lp(np.ones(16), A, np.append([-2.0, 1.0], np.ones(10)))
    assert solution.converged
    np.testing.assert_allclose(solution.value[:2], [1, 1e9], rtol=1e-6)


def test_newton_evaluates_the_operator_only_inside_the_domain():
    seen = []

    def operator(u, _):
        jax.debug.callback(lambda u: seen.append(np.min(u)), u)
        return jnp.log(u) + jnp.array([8.0, -2.0])

    problem = alvi.VI(operator, alvi.sets.NonNegative())
    close(alvi.solve(problem, jnp.full(2, 5.0), solver=alvi.Newton()).value, np.exp([-8, 2]))
    jax.effects_barrier()
    assert len(seen) > 5 and min(seen) >= 0


@pytest.mark.slow_except("krylov")
@pytest.mark.parametrize("linear_solver", ["auto", "dense", "krylov"])
def test_linear_solvers_on_ncvi2(linear_solver):
    instance = alvi.problems.ncvi2(jax.random.key(0), 600)
    solution = alvi.solve(*instance, solver=alvi.Newton(linear_solver))
    assert 0 < solution.stats.steps < 100
    assert ncvi_residual(instance, solution.value, solution.multipliers[0]) < 1e-8


@pytest.mark.slow
def test_float32_defaults_reach_the_rounding_floor():
    for seed in range(3):
        instance = alvi.problems.ncvi1(jax.random.key(seed), 100, dtype=jnp.float32)
        solution = alvi.solve(*instance)
        assert solution.value.dtype == jnp.float32
        wide = jax.tree.map(lambda x: x.astype(float) if hasattr(x, "astype") else x, instance)
        u, (p,) = jax.tree.map(lambda x: x.astype(float), (solution.value, solution.multipliers))
        terms = abs(jax.jacfwd(wide.problem.operator)(u, wide.args)) @ abs(u)
        force = wide.problem.operator(u, wide.args) + p @ wide.problem.constraints[0].A
        assert np.all(abs(u - np.clip(u - force, 0, 1)) <= 2e-6 * terms)


@pytest.mark.slow
def test_no_dense_matrix_at_a_million_variables():
    problem, (start,), _ = alvi.problems.sun(10**6)
    program = jax.jit(lambda u0: alvi.solve(problem, u0, throw=False)).lower(start).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1.5e9


def test_a_problem_without_a_solution_fails_early():
    M, q = np.array([[0.0, -1], [1, -1]]), np.array([-1.0, -1])
    solution = alvi.solve(
        alvi.VI(affine, alvi.sets.NonNegative()), np.zeros(2), (M, q), throw=False
    )
    assert not solution.converged and solution.stats.steps < 20_000
    close(solution.residual, abs(np.minimum(solution.value, M @ solution.value + q)).max())


@pytest.mark.parametrize(
    ("reader", "path", "optimum"),
    [
        (readers.read_qp, "qp/QSHARE1B.mat", 720078.32),
        (readers.read_sdpa, "sdp/truss1.dat-s", -8.999996),
        (readers.read_friction, "friction/Rover4396.dat", None),
    ],
)
def test_public_problems(public_data, reader, path, optimum):
    case = reader(public_data / path)
    solution = alvi.solve(case.problem, case.u0, case.args)
    x, multipliers = jax.tree.map(np.asarray, (solution.value, solution.multipliers))
    assert case.residual(x, multipliers) < 1e-7
    assert optimum is None or case.objective(x) == pytest.approx(optimum, rel=1e-6)
