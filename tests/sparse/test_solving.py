"""Sparse models solved end to end, against planted solutions and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import alvi_jax as alvi


def planted_program(seed, unit=1.0, n=240, m=120):
    """A degenerate, asymmetric problem with repeated rows and vast slack ones, and its solution."""
    shape, random = np.random.default_rng(0), np.random.default_rng(seed)
    twist = scipy.sparse.random_array((n, n), density=1 / n, rng=shape)
    H = unit * (scipy.sparse.eye_array(n) + twist - twist.T)
    A = scipy.sparse.random_array((m // 2, n), density=4 / n, rng=shape)
    A = scipy.sparse.vstack([A, A]).tocsr()
    x, reaction = random.random((2, n)) * (random.integers(0, 3, n) == [[0], [1]])
    price, slack = random.random((2, m)) * (random.integers(0, 3, m) == [[0], [1]])
    slack[np.flatnonzero(slack)[:2]] = 1e30, np.inf
    problem = alvi.VI(
        lambda u, args: args[0] @ u + args[1],
        alvi.sets.Box(0.0, np.where(np.arange(n) % 2, 1e30, np.inf)),
        constraints=[alvi.LinearInequality(A, A @ x + slack)],
    )
    args = BCOO.from_scipy_sparse(H), unit * (reaction - A.T @ price) - H @ x
    return (problem, np.zeros(n), args), x, slack


def test_interior_point_ends_exactly_complementary_in_any_unit():
    for seed, unit in enumerate((1.0, 1e-8, 1e8)):
        instance, x, slack = planted_program(seed, unit)
        found = alvi.solve(*instance, solver=alvi.InteriorPoint())
        np.testing.assert_allclose(found.value, x, atol=1e-6)
        assert np.all(found.multipliers[0][slack > 0] == 0)
        assert found.stats.steps <= 45


@pytest.mark.slow
def test_interior_point_in_float32_with_a_curved_constraint_and_a_bad_instance():
    """The nearest point of a quarter disc, which is empty for a negative radius."""
    disc = alvi.Inequality(lambda u, args: u @ u - args[1])
    problem = alvi.VI(lambda u, args: u - args[0], alvi.sets.NonNegative(), constraints=[disc])

    def solve(*args):
        return alvi.solve(
            problem, np.zeros(3, "f4"), args, solver=alvi.InteriorPoint(), throw=False
        )

    targets = np.array([[3, 4, -1], [0.3, 0.4, -1], [3, 4, -1]], "f4")
    found = jax.vmap(solve)(targets, np.array([1, 1, -1], "f4"))
    np.testing.assert_array_equal(found.converged, [True, True, False])
    np.testing.assert_allclose(found.value[:2], [[0.6, 0.8, 0], [0.3, 0.4, 0]], atol=1e-4)
    assert found.stats.steps[2] < 200


def test_a_market_total_is_solved_as_sparse():
    """Firms with costs c q + q²/2 face the price 10 - mean(q)."""
    n, cost = 1000, np.linspace(0, 12, 1000)
    problem = alvi.VI(lambda q, _: cost + q + q / n - (10 - jnp.mean(q)), alvi.sets.NonNegative())
    found = alvi.solve(problem, np.zeros(n), solver=alvi.Newton(linear_solver="sparse")).value
    best_replies = np.maximum(10 - np.mean(found) - cost, 0) / (1 + 1 / n)
    np.testing.assert_allclose(found, best_replies, atol=1e-8)


@pytest.mark.parametrize(
    ("problem", "solver", "message"),
    [
        (alvi.VI(lambda u, _: u, alvi.sets.Ball()), alvi.InteriorPoint(), "`InteriorPoint` needs"),
        (alvi.VI(lambda u, _: u, alvi.sets.Ball()), alvi.Newton("sparse"), "couples too many"),
        (alvi.VI(lambda u, _: jnp.sort(u)), alvi.Newton("sparse"), "dense Jacobian"),
    ],
)
def test_a_refusal_says_why(problem, solver, message):
    with pytest.raises(ValueError, match=message):
        alvi.solve(problem, np.zeros(1000), solver=solver)


def put(volatility, n=300, steps=4):
    """An American put by implicit Euler steps: its values today, and the equations of a step."""
    i, payoff = np.arange(float(n)), np.maximum(1 - np.linspace(0, 3, n), 0)
    spread, drift = (volatility * i) ** 2 / (2 * steps), 0.05 * i / (2 * steps)

    def operator(v, later):
        below, above = jnp.pad(v[:-1], (1, 0)), jnp.pad(v[1:], (0, 1))
        return (
            (1 + 0.05 / steps) * v
            + spread * (2 * v - below - above)
            + drift * (below - above)
            - later
        )

    def step(later, _):
        found = alvi.solve(alvi.VI(operator, alvi.sets.Box(payoff)), later, later, throw=False)
        gap = jnp.minimum(found.value - payoff, operator(found.value, later))
        return found.value, (jnp.max(jnp.abs(gap)), found.stages)

    values, report = jax.lax.scan(step, jnp.asarray(payoff), length=steps)
    return values[n // 3], report


@pytest.mark.slow
def test_a_band_stays_in_jax_under_scan_and_grad():
    traced = jax.jit(jax.value_and_grad(put, has_aux=True)).trace(0.2)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    price = traced.lower().compile()
    (_, (gaps, (first, *others))), slope = price(0.2)
    assert np.all(gaps < 1e-12)
    assert (first.solver, first.linear_solver) == ("PolicyIteration", "banded")
    assert np.all(first.steps < 20) and not any(np.any(stage.steps) for stage in others)
    difference = (price(0.2 + 1e-6)[0][0] - price(0.2 - 1e-6)[0][0]) / 2e-6
    np.testing.assert_allclose(slope, difference, rtol=1e-6)
