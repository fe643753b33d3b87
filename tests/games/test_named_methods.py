"""IREG, REG, IPREG and ISR on the paper's game: its figures, and the bounds of its theorems."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alvi_jax as alvi

from .common import BEST, FARTHEST, GAME, LOWER, NEAREST, START, UPPER, WORST, bowl

GAMMA = 1 / (2 * np.sqrt(0.02))
DIAMETER = np.linalg.norm(UPPER - LOWER) / np.sqrt(2)  # D_X
LARGEST_GRADIENT = np.linalg.norm(UPPER)  # C_H
SHARPNESS = 1.1  # F(x*) · (x - x*) = 0.1 x₁* (x₂ - 10)
SKEW, OFFSET = np.array([[0, -0.1], [0.1, 0]]), np.array([1, 0])
STEPS = [1, 3, 30, 300, 1000, 20_000]


def run(solver, steps, args=NEAREST, start=START, **options):
    options = options or {"objective": bowl}
    return alvi.select(GAME, start, args, solver=solver, max_steps=steps, throw=False, **options)


def identity(u, args):
    return u


def inner_gap(x):
    """The operator is skew, so F(y) · (x - y) is affine in y and peaks at a corner."""
    corners = map(np.array, itertools.product(*zip(LOWER, UPPER, strict=True)))
    return max((SKEW @ y + OFFSET) @ (x - y) for y in corners)


def outer_gap(x):
    y = np.array([np.clip(x[0] / 2, 11, 60), 10])
    return y @ (x - y)


def excess(x):
    return (x @ x - BEST @ BEST) / 2


def by_hand(start, etas, weights, outer=lambda x: x):
    """The weighted mean of the trial points of the extragradient method on F + η H."""
    x, trials = start, []
    for eta in etas:
        y = np.clip(x - GAMMA * (SKEW @ x + OFFSET + eta * outer(x)), LOWER, UPPER)
        x = np.clip(x - GAMMA * (SKEW @ y + OFFSET + eta * outer(y)), LOWER, UPPER)
        trials.append(y)
    return np.average(trials, axis=0, weights=weights)


def last_digit_agrees(value, figures, decimals):
    assert [round(float(v), d) for v, d in zip(value, decimals, strict=True)] == figures


@pytest.mark.slow
def test_published_figures():
    last_digit_agrees(run(alvi.REG(), 1000).value, [11.00001, 10.0000002], [5, 7])
    last_digit_agrees(run(alvi.IREG(), 1000).value, [14.40, 10.01], [2, 2])
    last_digit_agrees(run(alvi.IREG(), 100_000).value, [11.034, 10.0001], [3, 4])
    worst = run(alvi.IPREG(), 100, FARTHEST)
    assert_allclose(worst.value, WORST, atol=1e-6)
    assert worst.converged
    assert_allclose(-worst.objective / bowl(BEST, NEAREST), 16.742, atol=1e-3)


@pytest.mark.parametrize("solver", [alvi.IREG(), alvi.REG()])
@pytest.mark.parametrize("weight", [1e-6, 1e6])
def test_default_rules_ignore_the_units_of_the_objective(solver, weight):
    assert_allclose(run(solver, 500, (weight, 0.0, 0.0)).value, run(solver, 500).value, rtol=1e-9)


@pytest.mark.parametrize("steps", STEPS)
def test_theorem_1(steps):
    x = np.asarray(run(alvi.IREG(), steps).value)
    etas = 0.01 / np.sqrt(np.arange(1, steps + 1))
    assert_allclose(x, by_hand(START, etas, np.ones(steps)), rtol=1e-11)
    inner = DIAMETER**2 / (GAMMA * steps) + np.sqrt(2) * LARGEST_GRADIENT * DIAMETER * etas.mean()
    assert -1e-12 <= inner_gap(x) <= inner
    # The lower bound is the theorem's, with the true inner gap in place of the bound on it.
    lower = -np.linalg.norm(WORST) / SHARPNESS * inner_gap(x)
    for gap in (outer_gap(x), excess(x)):
        assert lower <= gap <= DIAMETER**2 / (GAMMA * etas[-1] * steps)


@pytest.mark.parametrize("steps", STEPS)
@pytest.mark.parametrize("eta", [1e-3, 0.04])
def test_theorem_2(steps, eta):
    assert (0.1 * GAMMA) ** 2 + GAMMA * eta + (GAMMA * eta) ** 2 <= 0.5
    x = np.asarray(run(alvi.REG(GAMMA, eta, 1.0), steps, outer=identity).value)
    weights = (1 - GAMMA * eta) ** np.arange(steps)[::-1]
    assert_allclose(x, by_hand(START, np.full(steps, eta), weights), rtol=1e-11)
    decayed = DIAMETER**2 / GAMMA * (1 - GAMMA * eta) ** steps
    inner = decayed + np.sqrt(2) * LARGEST_GRADIENT * DIAMETER * eta
    assert -1e-12 <= inner_gap(x) <= inner
    assert -np.linalg.norm(WORST) / SHARPNESS * inner <= outer_gap(x) <= decayed / eta + 1e-11


@pytest.mark.parametrize("steps", STEPS[3:])
def test_theorem_3(steps):
    x = np.asarray(run(alvi.REG(), steps).value)
    eta = 4 * np.log(steps) / (GAMMA * steps)
    rate = (1 - 0.5 * GAMMA * eta) ** steps
    inner = DIAMETER**2 / GAMMA * rate + np.sqrt(2) * LARGEST_GRADIENT * DIAMETER * eta
    assert -1e-12 <= inner_gap(x) <= inner
    assert excess(x) <= np.sum((START - BEST) ** 2) / (GAMMA * eta) * rate
    assert excess(x) >= np.sum((x - BEST) ** 2) / 2 - np.linalg.norm(BEST) / SHARPNESS * inner


def test_algorithm_3_with_the_papers_step():
    x, steps, eta = START, 4, 6 * np.log(151) / (GAMMA * 151)
    for _ in range(steps):
        target = x + steps**-0.5 * 0.1 * x
        weights = (1 - 0.5 * GAMMA * eta) ** np.arange(151)[::-1]
        x = by_hand(x, np.full(151, eta), weights, lambda v, target=target: v - target)
    result = run(alvi.IPREG(outer_step=steps**-0.5), steps, (-0.1, 0.0, 0.0))
    assert x[0] < 59
    assert_allclose(result.value, x, rtol=1e-11)


@pytest.mark.slow_for("900")
@pytest.mark.parametrize("steps", [16, 100, 900])
def test_theorem_4(steps):
    """For f = -|x|²/2, at k = K/2. Of the second bound only the last term is allowed, which is the
    whole with exact projections: here the others are too large for any point to break."""
    step, k = steps**-0.5, steps // 2
    x = run(alvi.IPREG(GAMMA, step), k, FARTHEST).value
    constant = (25 * DIAMETER**2 + 17 * LARGEST_GRADIENT * DIAMETER * step) / (SHARPNESS * GAMMA)
    assert abs(x[1] - 10) <= constant * np.log(max(k**1.5, 151)) / k**1.5
    mapping = alvi.residual_mapping(GAME, x, FARTHEST, objective=bowl, step=step)
    assert_allclose(mapping, (x - np.r_[np.clip((1 + step) * x[0], 11, 60), 10]) / step, atol=1e-5)
    spread = (UPPER @ UPPER - LOWER @ LOWER) / 2  # D_f
    assert mapping @ mapping <= (8 * spread + 2 * LARGEST_GRADIENT**2) * step


@pytest.mark.slow
def test_the_dual_gap_of_the_game_peaks_at_a_corner():
    for x in (START, BEST, WORST, np.array([20.0, 10.5]), np.array([70.0, 0.0])):
        assert_allclose(alvi.diagnostics.dual_gap(GAME, x), inner_gap(x), atol=1e-9)


def test_a_weak_direction_that_is_not_reached_has_not_converged():
    """The first entry is at its best. The second has 2 to go, at a weight of 1e-6."""

    def objective(u, _):
        return u[0] ** 2 + 1e-6 * (u[1] - 2) ** 2

    options = {"objective": objective, "solver": alvi.IREG(), "max_steps": 10, "throw": False}
    result = alvi.select(alvi.VI(lambda u, _: 0 * u), np.zeros(2), **options)
    assert result.residual == 0 and result.status == alvi.Status.max_steps


def test_reg_takes_a_million_steps_in_float32():
    # With this η the paper's weights would pass the largest float32 within 5,000 steps.
    for eta in (0.01, 1.6e-5):
        result = run(alvi.REG(eta=eta), 1_000_000, start=START.astype(np.float32))
        assert result.value.dtype == np.float32 and result.stats.steps == 1_000_000
        assert_allclose(result.value, BEST, atol=1e-4)


def test_an_equilibrium_that_is_not_the_best_has_not_converged():
    result = run(alvi.IREG(), 3, start=WORST)
    assert result.residual < 1e-12 and result.outer_residual > 10
    assert result.status == alvi.Status.max_steps


def test_a_nonfinite_objective_stops_at_once():
    result = run(alvi.REG(), 1000, (np.nan, 0.0, 0.0))
    assert result.status == alvi.Status.nonfinite and result.stats.steps == 1
    assert_allclose(result.value, START)


def test_sequential_regularization():
    for decay in (0.5, 0.9):
        result = run(alvi.ISR(decay=decay), 20_000, objective=bowl, history=5)
        assert result.converged
        assert_allclose(result.value, BEST, atol=1e-6)
        assert result.outer_history.residuals[0] > 1 > result.outer_history.residuals[-1]
        assert result.history.steps[-1] == 20_000
    assert_allclose(run(alvi.ISR(convex=False), 10, FARTHEST).value, WORST, atol=1e-6)


def test_an_operator_without_derivatives():
    def black_box(u, _):
        return jax.pure_callback(lambda u: np.array([1 - 0.1 * u[1], 0.1 * u[0]]), u, u)

    options = {"objective": bowl, "solver": alvi.REG(), "max_steps": 300, "throw": False}
    result = alvi.select(alvi.VI(black_box, GAME.domain), START, NEAREST, **options)
    assert_allclose(result.value, run(alvi.REG(), 300).value, atol=1e-8)


def test_constraints_enter_through_their_multipliers():
    """Every point of u₁ + u₂ = 2 maximises u₁ + u₂, and (t + 2, 2 - t) / 2 is nearest to (t, 0)."""
    problem = alvi.VI(lambda u, _: 0 * u - 1, constraints=alvi.LinearInequality(np.ones((1, 2)), 2))

    def nearest(t):
        args = (1.0, t * np.array([1.0, 0.0]), 0.0)
        options = {"objective": bowl, "solver": alvi.REG(), "rtol": 1e-2}
        result = alvi.select(problem, np.zeros(2), args, **options)
        return result.value, result.multipliers[0]

    (value, price), (slope, _) = jax.jvp(nearest, (1.0,), (1.0,))
    assert_allclose(value, [1.5, 0.5], atol=1e-6)
    assert_allclose(price, 1, atol=1e-2)
    assert_allclose(slope, [0.5, -0.5], atol=1e-6)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: alvi.IREG(gamma=-1.0), "gamma"),
        (lambda: alvi.IREG(exponent=1.0), "exponent"),
        (lambda: alvi.REG(modulus=0.0), "modulus"),
        (lambda: alvi.REG(order=0.5), "order"),
        (lambda: alvi.IPREG(outer_step=0.0), "outer_step"),
        (lambda: alvi.ISR(decay=1.0), "decay"),
        (lambda: run(alvi.ISR(convex=False), 1, outer=identity), "objective"),
    ],
)
def test_bad_options_are_named(build, name):
    with pytest.raises(ValueError, match=name):
        build()
