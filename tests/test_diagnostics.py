import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import alvi_jax as alvi
from alvi_jax import diagnostics, problems
from alvi_jax.regularizers import L1, Prox
from alvi_jax.sets import Ball, Box, SecondOrderCone

from .solvers.helpers import states


def affine(u, args):
    return args[0] @ u + args[1]


def identity(u, _):
    return u


@given(st.integers(0, 10_000))
def test_kkt_error_is_the_papers_formula(seed):
    generator = np.random.default_rng(seed)
    M, A = generator.normal(size=(6, 6)), generator.normal(size=(2, 6))
    q, b, p = generator.normal(size=6), generator.normal(size=2), generator.uniform(size=2)
    u = generator.choice([-2.0, -0.3, 1.0, 1.5, 2.0], size=6)
    force = M @ u + q + A.T @ p
    low = np.where(u == -2, -np.inf, np.where(u > 1, 1, -1))  # ∂J + N is [low, high]
    high = np.where(u == 2, np.inf, np.where(u < 1, -1, 1))
    expected = np.linalg.norm(force + np.clip(-force, low, high))
    expected += np.linalg.norm(np.maximum(A @ u - b, 0))
    problem = alvi.VI(affine, Box(-2.0, 2.0), L1(1.0, 1.0), [alvi.LinearInequality(A, b)])
    assert diagnostics.kkt_error(problem, u, (p,), (M, q)) == pytest.approx(expected, rel=1e-12)


def test_kkt_error_on_a_ball_with_a_cone_under_vmap():
    problem = alvi.VI(affine, Ball(), L1(0.5), [alvi.InCone(identity, SecondOrderCone())])
    args = np.eye(2), np.array([-3.0, -4.0])
    error = jax.vmap(lambda u: diagnostics.kkt_error(problem, u, (jnp.zeros(2),), args))
    # The normal cone takes the first entry at (1, 0), and the subgradient of J takes 0.5.
    expected = [3.5, 1.5 * 2**0.5 / 3 + 2.5, np.hypot(2.5, 3.5)]
    np.testing.assert_allclose(error(np.array([[1.0, 0], [0, 1], [0, 0]])), expected, rtol=1e-5)


@pytest.mark.slow
def test_regularized_gap_and_its_gradient():
    M, q, u = np.array([[1.0, 2.0], [-2.0, 1.0]]), np.array([1.0, -3.0]), np.array([0.5, 0.25])
    g, alpha = M @ u + q, 0.7
    y = np.clip(u - alpha * g, 0, 1)

    def gap(u):
        return diagnostics.regularized_gap(alvi.VI(affine, Box(0.0, 1.0)), u, (M, q), alpha=alpha)

    value, gradient = jax.value_and_grad(gap)(u)
    assert value == pytest.approx(g @ (u - y) - np.sum((u - y) ** 2) / (2 * alpha))
    np.testing.assert_allclose(gradient, g + (M.T - np.eye(2) / alpha) @ (u - y))

    budget = alvi.LinearInequality(np.ones((1, 2)), np.array([0.8]))
    problem = alvi.VI(affine, Box(0.0, 1.0), L1(0.3), [budget])
    best = scipy.optimize.minimize(
        lambda y: (g + 0.3) @ (y - u) + np.sum((y - u) ** 2) / (2 * alpha),
        u,
        bounds=[(0, 1)] * 2,
        constraints={"type": "ineq", "fun": lambda y: 0.8 - y.sum()},
    )
    found = diagnostics.regularized_gap(problem, u, (M, q), alpha=alpha)
    assert found == pytest.approx(-best.fun, rel=1e-7)


def test_constants_and_the_lyapunov_function():
    M, A = np.array([[1.0, 2.0], [-2.0, 0.0]]), np.array([[1.0, 3.0]])
    u, p, u0 = np.array([0.5, 0.5]), np.array([0.25]), np.array([1.0, -1.0])
    problem = alvi.VI(affine, Box(-1.0, 1.0), constraints=[alvi.LinearInequality(A, A @ u)])
    args = M, -M @ u - A.T @ p
    L, tau = map(float, diagnostics.estimate_constants(problem, u0, args))
    np.testing.assert_allclose([L, tau], [np.linalg.norm(M, 2), 10**0.5])

    solver = alvi.ALAVI.from_constants(lipschitz=L, tau=tau)
    values = diagnostics.lyapunov(
        problem, u0, args, solver=solver, solution=(u, (p,)), lipschitz=L, tau=tau, steps=300
    )
    assert np.all(np.diff(values) < 0) and values[-1] < 1e-3 * values[0]
    bounds = diagnostics.kkt_bound(
        problem, u0, args, solver=solver, lipschitz=L, tau=tau, steps=300
    )
    run = states(solver, problem, u0, args, 300).point
    for bound, x, q in zip(bounds, run.x[1:], run.p[1:], strict=True):
        force, slack = affine(x, args) + A.T @ q, A @ (u - x)
        force = np.where(abs(x) == 1, np.maximum(x * force, 0), force)
        distance = np.linalg.norm(np.r_[force, np.where(q > 0, slack, np.minimum(slack, 0))])
        assert distance <= bound
    assert bounds[-1] < 0.02 * bounds[0]

    alpha, gamma, eta = map(float, (solver.alpha, solver.gamma, solver.eta))
    u1 = np.clip(u0 - alpha * affine(u0, args), -1, 1)  # the start is feasible, so q = 0
    v1 = (1 - eta) * u1 + eta * u0
    first = np.sum((v1 - u) ** 2) / (2 * alpha * (1 - eta)) + p @ p / (2 * gamma)
    assert values[0] == pytest.approx(
        first + (gamma * tau**2 + L + tau) / 2 * np.sum((u1 - u0) ** 2)
    )
    move = np.linalg.norm(np.r_[v1 - u0, u1 - u0, run.p[1]])
    assert bounds[0] == pytest.approx(3**0.5 / (alpha * (1 - eta)) * move)


MONOTONE = {"monotone", "co_coercive"}
PSEUDO = {"pseudo_monotone", "j_pseudo_monotone", "lagrangian_pseudo_monotone"}
QUASI = {"quasi_monotone", "j_quasi_monotone", "lagrangian_quasi_monotone"}


def broken(report):
    return {name for name, found in report.counterexamples.items() if found is not None}


@pytest.mark.slow_except("example_a1-value0-0.0-expected0")
@pytest.mark.parametrize(
    ("example", "value", "multiplier", "expected"),
    [
        (problems.example_a1, [0.0], 0.0, MONOTONE | {"star_monotone"}),
        (problems.example_a2, [0.0], 0.0, MONOTONE | PSEUDO),
        (problems.example_a3, [-1.0], 0.0, MONOTONE | PSEUDO | {"star_monotone"}),
        (problems.example_a4, [0.0, 0.0], 1.0, MONOTONE | PSEUDO | QUASI),
    ],
)
def test_the_papers_examples(example, value, multiplier, expected):
    instance, solution = example(), (np.array(value), (np.array([multiplier]),))
    for seed in range(3):
        key = jax.random.key(seed)
        report = diagnostics.find_counterexamples(*instance, solution=solution, key=key)
        assert broken(report) == expected
    u, v, excess = report["monotone"]
    change = instance.problem.operator(v, None) - instance.problem.operator(u, None)
    assert change @ (v - u) == pytest.approx(-excess) and excess > 0
    assert "no proof" in str(report)
    if example is problems.example_a2:
        # The paper calls this one J-pseudo-monotone, but its premise also holds at u = π.
        assert report["j_pseudo_monotone"].u == pytest.approx(np.pi)
    if example is problems.example_a3:
        other = diagnostics.find_counterexamples(*instance, solution=(np.zeros(1), solution[1]))
        assert other["coherent"].v < 0 and other["star_pseudo_monotone"].v < 0
        assert other["star_quasi_monotone"] is None  # G(0) = 0, so its premise never holds


def test_lei_and_hes_example_is_not_quasi_monotone_but_has_a_minty_solution():
    problem, u0, _ = problems.lei_he()
    minty = -np.ones(2)
    report = diagnostics.find_counterexamples(problem, u0, solution=(minty, ()))
    u, v, _ = report["quasi_monotone"]
    assert u**2 @ (v - u) > 0 > v**2 @ (v - u) and np.abs([u, v]).max() <= 1
    # For each entry, y² (u - y) peaks at 0 for u = -1. At the solution u = 0 it reaches 1.
    gaps = [diagnostics.dual_gap(problem, u, starts=32) for u in (minty, 0 * minty)]
    np.testing.assert_allclose(gaps, [0, 2], atol=1e-7)


def test_the_dual_gap_with_a_constraint_and_a_regularizer():
    """For G = y - 3 and J = |y|, at u = 0 it is the maximum of 2 y - y² up to the cap. With no
    slope and no cap there is no maximum."""

    def gap(slope, cap):
        problem = alvi.VI(affine, None, L1(), alvi.LinearInequality(np.eye(1), np.array([cap])))
        args = slope * np.eye(1), np.array([-3.0])
        return diagnostics.dual_gap(problem, np.zeros(1), args, starts=1)

    np.testing.assert_allclose([gap(1.0, 5.0), gap(1.0, 0.5), gap(0.0, np.inf)], [1, 0.75, np.inf])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rounding_is_not_a_counterexample(dtype):
    """A skew map is monotone with equality at every pair, and is not co-coercive."""
    for seed, scale in enumerate([1e-4, 1.0, 1e4]):
        B, u = np.random.default_rng(seed).normal(size=(2, 5, 5)).astype(dtype)
        M, u = (B - B.T) * dtype(scale), u[0]
        report = diagnostics.find_counterexamples(
            alvi.VI(affine), np.ones(5, dtype), (M, -M @ u), solution=(u, ()), mu=0.1 / scale
        )
        assert broken(report) == {"co_coercive"}


def test_a_solution_beyond_which_the_operator_turns_round_is_not_star_quasi_monotone():
    problem = alvi.VI(affine, Box(0.0, 3.0))
    args, solution = (-np.eye(2), np.ones(2)), (np.zeros(2), ())
    report = diagnostics.find_counterexamples(
        problem, np.ones(2), args, solution=solution, rounds=0
    )
    u, v, excess = report["star_quasi_monotone"]
    assert np.all(u == 0) and excess == pytest.approx((v - 1) @ v) and excess > 0


def test_classes_that_cannot_be_tested_are_listed():
    problem = alvi.VI(affine, regularizer=Prox(lambda u, step: u))
    args = -np.eye(2), np.ones(2)
    failed = alvi.solve(
        problem, np.zeros(2), args, solver=alvi.GoldenRatio(), max_steps=1, throw=False
    )
    report = diagnostics.find_counterexamples(problem, np.zeros(2), args, solution=failed, rounds=0)
    assert broken(report) == MONOTONE | {"pseudo_monotone", "quasi_monotone"}
    assert len(report.untested) == 8 and "not tested" in str(report)


def test_bad_arguments_are_named():
    problem, u0, _ = problems.example_a3()
    constants = {"lipschitz": 1.0, "tau": 1.0, "solution": (u0, (u0,))}
    for name, call in {
        "multipliers": lambda: diagnostics.kkt_error(problem, u0, ()),
        "alpha": lambda: diagnostics.regularized_gap(problem, u0, alpha=0.0),
        "radius": lambda: diagnostics.primal_dual_gap(problem, u0, (u0,), radius=-1.0),
        "starts": lambda: diagnostics.dual_gap(problem, u0, starts=0),
        "samples": lambda: diagnostics.estimate_constants(problem, u0, samples=0),
        "solver": lambda: diagnostics.lyapunov(problem, u0, solver=alvi.ALAVI(), **constants),
        "solution": lambda: diagnostics.find_counterexamples(problem, u0, solution=u0),
    }.items():
        with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
            call()
