"""ALAVI against its paper."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import alvi_jax as alvi
from alvi_jax._model.binding import bind

from ..helpers import affine, close, monotone_affine, shift


def iterates(solver, instance, count):
    """The states before each of `count` steps."""

    @jax.jit
    def run():
        kkt, x0, p0 = bind(*instance)
        first = solver._init(kkt, kkt.evaluate(x0, p0))
        return jax.lax.scan(lambda s, _: (solver._step(kkt, s), s), first, length=count)[1]

    return jax.tree.map(np.asarray, run())


def transcription(theta, primal_step, u, gamma, eta, count):
    v, p, us, ps = u, np.zeros_like(theta(u)), [], []
    for _ in range(count):
        us.append(u), ps.append(p)
        v = (1 - eta) * u + eta * v
        q = np.maximum(p + gamma * theta(u), 0)
        u = primal_step(u, v, q)
        p = np.maximum(p + gamma * theta(u), 0)
    return np.array(us), np.array(ps)


@pytest.fixture(scope="module")
def ncvi2():
    return alvi.problems.ncvi2(jax.random.key(1), 150)


def test_fixed_steps_equal_the_paper(ncvi2):
    A, b = (np.asarray(getattr(ncvi2.problem.constraints[0], name)) for name in "Ab")
    alpha, gamma, eta = 0.02, 0.05, 0.7

    def primal_step(u, v, q):
        z = v - alpha * (u[::-1] ** 2 * (u - np.asarray(ncvi2.args)) + q @ A) - 1
        return np.clip(1 + np.sign(z) * np.maximum(abs(z) - alpha, 0), -10, 10)

    us, ps = transcription(lambda u: A @ u - b, primal_step, np.ones(150), gamma, eta, 200)
    assert ps.max() > 0.1
    states = iterates(alvi.ALAVI(alpha, gamma, eta), ncvi2, 200)
    close(states.point.x, us, 1e-12)
    close(states.point.p, ps, 1e-12)

    solver = alvi.ALAVI(alpha, gamma, eta, ergodic=True)
    solution = alvi.solve(*ncvi2, solver=solver, atol=0.0, max_steps=200, throw=False)
    close(solution.average.value, us.mean(axis=0), 1e-12)
    assert solution.stats.operator_evals == 201


@pytest.mark.parametrize("linearize", [False, True])
def test_nonlinear_constraint_steps_equal_the_paper(linearize):
    M, c = map(np.asarray, monotone_affine(0, 3))
    alpha, gamma, eta = 0.1, 0.5, 0.65
    ball = alvi.Inequality(lambda u, _: jnp.sum(u**2, keepdims=True) - 0.01)

    def primal_step(u, v, q):
        free = v - alpha * (M @ u + c)
        return free - 2 * alpha * q * u if linearize else free / (1 + 2 * alpha * q)

    us, _ = transcription(
        lambda u: np.array([u @ u - 0.01]), primal_step, np.ones(3), gamma, eta, 60
    )
    instance = alvi.VI(affine, constraints=[ball]), np.ones(3), (M, c)
    close(iterates(alvi.ALAVI(alpha, gamma, eta, linearize), instance, 60).point.x, us, 1e-12)


def test_lyapunov_function_decreases_on_a_non_monotone_problem():
    instance = alvi.problems.ncvi1(jax.random.key(0), 8)
    solver = alvi.ALAVI.from_constants(*instance)
    alpha, gamma, eta, tau = float(solver.alpha), float(solver.gamma), solver.eta, 8**0.5
    assert 0 < gamma < 1 / tau
    states = iterates(solver, instance, 300)
    u, v, p = states.point.x, states.v, states.p
    # (31) at the Minty solution (1/4, 0), with 2 β₂ = 1 / (2 α η) at the end of the window.
    lyapunov = (
        np.sum((v[1:] - 0.25) ** 2, axis=1) / (2 * alpha * (1 - eta))
        + np.sum(np.diff(u, axis=0) ** 2, axis=1) / (4 * alpha * eta)
        + np.sum(p[:-1] ** 2, axis=1) / (2 * gamma)
    )
    assert np.all(np.diff(lyapunov) < 0)


def test_steps_from_constants():
    solver = alvi.ALAVI.from_constants(lipschitz=3.0, tau=2.0, eta=0.75)
    assert solver.alpha == pytest.approx(1 / (2 * 0.75 * (solver.gamma * 4 + 3 + 2)))
    problem = alvi.VI(affine, constraints=[alvi.LinearEquality([[0.0, 2.0]], [1.0])])
    args = jnp.diag(jnp.array([3.0, 1.0])), jnp.zeros(2)
    sampled = alvi.ALAVI.from_constants(problem, jnp.zeros(2), args, eta=0.75)
    assert 0.85 * solver.alpha < sampled.alpha <= solver.alpha


@pytest.mark.slow
def test_true_constants_suffice_where_the_regularizer_and_the_domain_have_no_joint_formula():
    problem = alvi.VI(shift, alvi.sets.Ball(50.0), alvi.regularizers.GroupL2(1.0))
    solver = alvi.ALAVI.from_constants(lipschitz=1.0, tau=0.0)

    def solve(target, **options):
        return alvi.solve(problem, jnp.ones(2), jnp.array(target), solver=solver, **options).value

    for length, expected in ((0.5, 0), (5, 4), (500, 50)):
        close(solve([0.6 * length, 0.8 * length]), [0.6 * expected, 0.8 * expected], 1e-6)
    unrolled = jax.grad(lambda t: solve([t, 4.0], adjoint=alvi.UnrolledAdjoint(), max_steps=200)[0])
    close(unrolled(3.0), 1 - 16 / 125)


def cubic(u, _):
    return u**3 - 1000


def test_sampled_constants_backtrack_to_the_slopes_that_the_run_meets():
    problem = alvi.VI(cubic, constraints=[alvi.Inequality(lambda u, _: u[0] ** 4 - 81)])
    solver = alvi.ALAVI.from_constants(problem, jnp.zeros(2))
    solution = alvi.solve(problem, jnp.zeros(2), solver=solver, atol=1e-7)
    close(solution.value, [3, 10])
    close(solution.multipliers[0], 973 / 108)


@pytest.mark.parametrize(("family", "n", "budget"), [("ncvi1", 100, 400), ("ncvi2", 500, 5000)])
def test_adaptive_steps_meet_their_budget(family, n, budget):
    from benchmarks.alavi import residual

    for seed in range(3):
        instance = getattr(alvi.problems, family)(jax.random.key(seed), n)
        solution = alvi.solve(*instance, solver=alvi.ALAVI(), atol=1e-6)
        assert solution.stats.steps + 2 == solution.stats.operator_evals <= budget
        close(solution.residual, residual(instance, solution.value, solution.multipliers[0]), 1e-10)


def test_ncvi2_anchor_minimises_the_regularizer(ncvi2):
    A, b = (np.asarray(getattr(ncvi2.problem.constraints[0], name)) for name in "Ab")
    excess = A.sum(axis=1) - b
    dual = scipy.optimize.linprog(-excess, np.vstack([A.T, -A.T]), np.ones(300))
    assert np.max(A @ ncvi2.args - b) < 1e-8
    assert abs(ncvi2.args - 1).sum() == pytest.approx(-dual.fun)


def test_rows_in_different_units_are_scaled():
    M, c = monotone_affine(1, 6)
    A = np.random.default_rng(1).normal(size=(3, 6))

    def solve(scale):
        problem = alvi.VI(affine, constraints=[alvi.LinearEquality(scale[:, None] * A, scale)])
        return alvi.solve(problem, np.zeros(6), (M, c), solver=alvi.ALAVI(), max_steps=3000)

    exact = np.linalg.solve(np.block([[M, A.T], [A, np.zeros((3, 3))]]), np.append(-c, np.ones(3)))
    for scale in (np.ones(3), np.array([1e-5, 1.0, 1e5])):
        solution = solve(scale)
        close(np.append(solution.value, solution.multipliers[0] * scale), exact, 1e-6)


@pytest.mark.parametrize(("index", "expected"), [(1, 0), (2, 0), (3, -1), (4, 0)])
def test_examples_of_the_appendix(index, expected):
    instance = getattr(alvi.problems, f"example_a{index}")()
    close(alvi.solve(*instance, solver=alvi.ALAVI(), atol=1e-9).value, expected)


def test_cournot_and_sun():
    problem, starts, solutions = alvi.problems.cournot()
    close(alvi.solve(problem, starts[0], solver=alvi.ALAVI()).value, solutions[0], 1e-6)
    problem, starts, _ = alvi.problems.sun(1000)
    value = alvi.solve(problem, starts[0], solver=alvi.ALAVI()).value
    close(value[np.array([0, 1, -1])], [0.3198863, 0.2272897, 0.1657617])


@pytest.mark.parametrize("name", ["lcp_mmc", "lcp_deudeu", "lcp_trivial"])
def test_public_lcps(public_data, name):
    from benchmarks.readers import read_lcp

    case = read_lcp(public_data / "lcp" / f"{name}.dat")
    solution = alvi.solve(case.problem, case.u0, case.args, solver=alvi.ALAVI())
    assert case.residual(np.asarray(solution.value), ()) < 1e-7


def test_history_spans_the_run(capfd):
    instance = alvi.problems.ncvi1(jax.random.key(0), 8)

    def solve(max_steps):
        options = {"atol": 0.0, "throw": False, "history": 10, "progress": True}
        return alvi.solve(*instance, solver=alvi.ALAVI(), max_steps=max_steps, **options)

    short, long = solve(4), solve(90)
    assert short.history.steps.tolist() == [0, 1, 2, 3, 4, 4, 4, 4, 4, 4]
    assert short.status == alvi.Status.max_steps and short.residual == short.history.residuals.min()
    steps = np.asarray(long.history.steps)
    assert (
        steps[0] == 0 and steps[-1] == 90 and 0 < np.diff(steps).min() <= np.diff(steps).max() <= 16
    )
    assert long.history.residuals[3] == solve(int(steps[3])).history.residuals[-1]
    jax.effects_barrier()
    assert "90 steps" in capfd.readouterr().err
