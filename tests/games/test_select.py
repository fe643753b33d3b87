"""The default method of `select`. A few general problems serve all cases, to share compilation."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import alvi_jax as alvi
from alvi_jax._selection.kinks import find_kinks, weighted_gradient

from .common import BEST, FARTHEST, GAME, NEAREST, START, WORST, bowl

ZERO, EYE, FIRST = np.zeros((2, 2)), np.eye(2), np.diag([1.0, 0.0])
SEEDS = st.integers(0, 2**31)


def affine(u, args):
    return args["M"] @ u + args["q"]


def quadratic(u, args):
    return args["c"] @ u + 0.5 * u @ args["Q"] @ u


def outside_disc(u, args):
    return jnp.sum(u**2) - args["radius"] ** 2


def planar(M=ZERO, q=(0, 0), Q=ZERO, c=(0, 0), start=(0, 0), box=(-np.inf, np.inf), **extra):
    """Minimise a quadratic over the solutions of an affine VI with a box, a disc and an L1 term."""
    radius, weight = extra.pop("radius", np.inf), extra.pop("l1", 0.0)
    data = {"M": M, "q": q, "Q": Q, "c": c, "radius": radius}
    problem = alvi.VI(
        affine,
        alvi.sets.Box(*(np.full(2, bound, float) for bound in box)),
        alvi.regularizers.L1(weight),
        alvi.Inequality(outside_disc),
    )
    args = {name: np.asarray(value, float) for name, value in data.items()}
    options = {"objective": quadratic, "throw": False, "history": 4, **extra}
    return alvi.select(problem, np.asarray(start, float), args, **options)


@pytest.mark.slow_for("1-expected0-1e-08")
@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize(("sign", "expected"), [(1, BEST), (-1, WORST)])
def test_best_and_worst_equilibrium_of_the_papers_game(scale, sign, expected):
    game = {"M": [[0, -0.1], [0.1, 0]], "q": [1, 0], "box": ([11, 10], [60, 50]), "start": START}
    result = planar(Q=sign * scale * EYE, **game)
    assert isinstance(result, alvi.Solution) and result.converged
    assert_allclose(result.value, expected, atol=1e-9)
    assert_allclose(result.objective, sign * scale * expected @ expected / 2)
    assert result.history.residuals[0] > 1 and result.history.residuals[-1] == result.residual
    assert result.outer_history.residuals[-1] == result.outer_residual < 1e-7


LINE = {"M": FIRST, "q": [-1, 0]}  # solved where u₁ = 1
CASES = {
    "linear objective": ({**LINE, "c": [1, 1], "box": (-3, 3)}, [1, -3]),
    "linear, mostly across the solutions": ({**LINE, "c": [1e6, 1], "box": (-5, 5)}, [1, -5]),
    "indifferent objective": ({**LINE, "start": [3, 4]}, [1, 4]),
    "flat along the solutions": ({**LINE, "Q": np.diag([1, 1e-6]), "c": [0, -2e-6]}, [1, 2]),
    "all but flat along them": ({**LINE, "Q": np.diag([1, 1e-13]), "c": [0, -2e-13]}, [1, 2]),
    "variables in different units": (
        {"M": np.outer([1, 1e-7], [1, 1e-7]), "q": [-1, -1e-7], "Q": np.diag([1, 1e-14])},
        [0.5, 0.5e7],
    ),
    "concave across the solutions": ({**LINE, "Q": np.diag([-1, 1e-3]), "c": [0, -2e-3]}, [1, 2]),
    "started at a maximum": ({**LINE, "Q": -EYE, "box": (-2, [2, 0]), "start": [1, 0]}, [1, -2]),
    "heading for a saddle": (
        {"Q": np.diag([1, -1]), "box": (-1, [1, 0]), "start": [1, 0]},
        [0, -1],
    ),
    "large": ({"M": FIRST, "q": [-1e6, 0], "Q": EYE, "c": [0, -3e6]}, [1e6, 3e6]),
    "stiff": ({"M": 1e8 * FIRST, "q": [-1e8, 0], "Q": EYE, "c": [0, -3]}, [1, 3]),
    "nearly singular": ({"M": np.diag([1, 1e-6]), "q": [-1, -2e-6], "Q": EYE}, [1, 2]),
    "curved constraint": ({**LINE, "c": [0, 1], "radius": 2}, [1, -np.sqrt(3)]),
    "lasso with twin columns": (
        {"M": np.ones((2, 2)), "q": [-3, -3], "l1": 0.5, "Q": EYE, "c": [-1, 0]},
        [1.75, 0.75],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_closed_forms(name):
    problem, expected = CASES[name]
    result = planar(**problem)
    assert result.converged
    assert_allclose(result.value, expected, rtol=1e-7, atol=1e-7)


def test_multipliers_are_those_of_the_inner_problem():
    result = planar(q=[-3, -4], radius=1, Q=EYE, c=[5, 0])
    assert_allclose(result.value, [0.6, 0.8], atol=1e-8)
    assert_allclose(result.multipliers[0], 2.5, atol=1e-7)


@pytest.mark.parametrize(
    ("problem", "status"),
    [
        ({**LINE, "c": [0, 1]}, "diverged"),
        ({**LINE, "Q": -EYE}, "diverged"),
        ({**LINE, "c": [np.nan, 0]}, "nonfinite"),
        ({**LINE, "Q": EYE, "start": [np.nan, 0]}, "nonfinite"),
        ({"M": FIRST, "q": [-1, -1], "Q": EYE}, "diverged"),
        ({**LINE, "Q": EYE, "start": [3, 4], "max_steps": 3}, "max_steps"),
    ],
)
def test_failures_have_a_true_status(problem, status):
    assert planar(**problem).status == getattr(alvi.Status, status)


def weighted_distance(u, args):
    return args["weights"] @ (u - args["target"]) ** 2


def select_in_float32(rows, weights):
    """The selection among the solutions of `rows @ u = 1`, and its closed form."""
    rows, weights, target = np.array(rows, float), np.array(weights), np.array([0.5, 2.0, -1.0])
    data = {"M": rows.T @ rows, "q": -rows.sum(0), "weights": weights, "target": target}
    args = {name: value.astype("f4") for name, value in data.items()}
    options = {"objective": weighted_distance, "throw": False}
    result = alvi.select(alvi.VI(affine), np.zeros(3, "f4"), args, **options)
    reach = rows / weights
    return result, target + reach.T @ np.linalg.solve(reach @ rows.T, 1 - rows @ target)


@pytest.mark.slow_for("rows0-weights0")
@pytest.mark.parametrize(
    ("rows", "weights"),
    [([[1, 0, 1]], [1, 1e-6, 1]), ([[1, 0, 0]], [1, 1e-6, 1e-12]), ([[1, 1, 1]], [1, 1e-6, 1e-6])],
)
def test_a_weak_direction_is_honoured(rows, weights):
    result, expected = select_in_float32(rows, weights)
    assert result.converged
    assert_allclose(result.value, expected, atol=1e-2)


def test_a_weak_direction_that_rounding_hides_is_reported():
    """G must overrule the strong term, which takes an η too small for the weak ones to be seen."""
    assert (
        select_in_float32([[1, 0, 0], [1, 1, 1]], [1, 1e-8, 1e-8])[0].status == alvi.Status.stalled
    )


def test_the_residual_mapping_vanishes_only_at_stationary_points():
    def mapping(u):
        return alvi.residual_mapping(GAME, u, FARTHEST, objective=bowl, step=0.1)

    # The gradient step leads to 1.1 u, and the nearest equilibrium to that has u₂ = 10.
    assert_allclose(mapping(START), [-40, 300], atol=1e-6)
    assert_allclose(mapping(np.array([58.0, 10.0])), [-20, 0], atol=1e-6)
    assert_allclose(mapping(WORST), 0, atol=1e-6)


def normal_equations(u, args):
    return args[0].T @ (args[0] @ u - args[1])


def squared_norm(u, args):
    return jnp.sum(u**2)


@jax.jit
def least_norm_and_jacobian(matrix, b):
    def least_norm(b):
        problem = alvi.VI(normal_equations)
        return (alvi.select(problem, np.zeros(7), (matrix, b), objective=squared_norm).value,) * 2

    return jax.jacrev(least_norm, has_aux=True)(b)[::-1]


def rank_three(rng, condition):
    left, right = (np.linalg.qr(rng.normal(size=(size, 3)))[0] for size in (5, 7))
    return left @ np.diag(np.geomspace(1, 1 / condition, 3)) @ right.T


@pytest.mark.slow
@given(SEEDS, st.floats(1, 30), st.sampled_from([0.0, 1.0, 100.0]))
def test_rank_deficient_least_squares_and_its_derivative(seed, condition, size):
    rng = np.random.default_rng(seed)
    matrix, b = rank_three(rng, condition), size * rng.normal(size=5)
    value, jacobian = least_norm_and_jacobian(matrix, b)
    inverse = np.linalg.pinv(matrix, rcond=1e-10)
    assert_allclose(value, inverse @ b, atol=1e-8 * condition * (1 + size))
    assert_allclose(jacobian, inverse, atol=1e-5 * condition)


@pytest.mark.slow
def test_basis_pursuit_in_independent_float32_lanes():
    rng = np.random.default_rng(0)
    matrix, sides = np.float32(rng.normal(size=(3, 6))), np.float32(rng.normal(size=(12, 3)))
    sides[0] = np.nan

    def sparsest(b):
        options = {"objective": lambda u, _: jnp.sum(jnp.abs(u)), "throw": False}
        return alvi.select(alvi.VI(normal_equations), np.zeros(6, "f4"), (matrix, b), **options)

    results = jax.vmap(sparsest)(sides)
    assert results.value.dtype == np.float32
    assert results.converged.tolist() == [False] + [True] * 11
    for value, b in zip(results.value[1:], sides[1:], strict=True):
        split = linprog(np.ones(12), A_eq=np.hstack([matrix, -matrix]), b_eq=b).x
        assert_allclose(value, split[:6] - split[6:], atol=1e-3)


@pytest.mark.parametrize(
    ("fn", "count"),
    [
        (lambda x: jnp.max(jnp.abs(x), initial=0.0), 3),
        (lambda x: jnp.sum(jax.nn.relu(x) ** 2) - jnp.min(x.reshape(2, 2), axis=0) @ x[:2], 2),
        (lambda x: jnp.sum(jnp.log(jnp.clip(x, 0.1, jnp.inf))), 2),
        (lambda x: jnp.sum(jax.nn.softplus(x)) * jnp.abs(-2.0), 0),
    ],
)
def test_the_best_weights_on_the_kinks_give_the_gradient(fn, count):
    @jax.jit
    def gradients(x):
        kinks = find_kinks(fn, x)
        assert len(kinks) == count
        weights = [kink.best_weights() for kink in kinks]
        return weighted_gradient(fn, x, kinks, weights)[0], jax.grad(fn)(x)

    assert_allclose(*gradients(np.array([0.5, -2.0, 1.5, 0.3])), atol=1e-14)


def test_a_failure_raises_by_default():
    with pytest.raises(eqx.EquinoxRuntimeError, match="max_steps"):
        alvi.select(GAME, START, NEAREST, objective=bowl, solver=alvi.IREG(), max_steps=10)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({}, "objective"),
        ({"objective": bowl, "outer": bowl}, "outer"),
        ({"objective": 1.0}, "objective"),
        ({"objective": lambda u, _: u}, "objective"),
        ({"outer": bowl}, "outer"),
        ({"outer": GAME}, "outer"),
        ({"objective": bowl, "solver": alvi.REG}, "solver"),
        ({"objective": bowl, "outer_rtol": -1.0}, "outer_rtol"),
        ({"objective": bowl, "max_steps": -1}, "max_steps"),
    ],
)
def test_bad_arguments_are_named(options, name):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        alvi.select(GAME, START, NEAREST, **options)
