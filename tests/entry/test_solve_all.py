"""`solve_all`, against support enumeration and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alvi_jax as alvi
from benchmarks.bimatrix import by_support_enumeration

MIXED = alvi.VI(lambda u, M: -jnp.stack([M[0] @ u[1], u[0] @ M[1]]), alvi.sets.Simplex())
NEWTON = alvi.Newton()


@pytest.mark.slow
def test_the_equilibria_of_random_bimatrix_games():
    found = total = 0
    for payoffs in np.random.default_rng(0).normal(size=(20, 2, 5, 5)):
        result = alvi.solve_all(MIXED, np.zeros((2, 5)), payoffs, solver=NEWTON)
        values, exact = (
            result.value[result.converged],
            np.array([*by_support_enumeration(*payoffs)]),
        )
        matches = np.abs(values[:, None] - exact[None]).max(axis=(2, 3)) < 1e-7
        assert matches.any(axis=1).all() and matches.sum(axis=0).max() == 1
        assert (result.isolated == result.converged).all() and not result.truncated
        found, total = found + len(values), total + len(exact)
    assert found >= 0.95 * total > 40


@pytest.mark.slow
def test_too_little_room_is_reported():
    """The coordination game has 31 equilibria: each mixes evenly over one set of actions."""
    result = alvi.solve_all(MIXED, np.zeros((2, 5)), np.stack([np.eye(5)] * 2), solver=NEWTON)
    played = np.asarray(result.value[:, 0] > 1e-6)
    assert result.truncated and result.converged.all() and len(np.unique(played, axis=0)) == 16
    assert_allclose(result.value[:, 1], played / played.sum(axis=1, keepdims=True), atol=1e-7)


def rings(u, args):
    """It is zero at (center, 0), and on a circle about that point if `square` is positive."""
    center, square, floor = args
    offset = u - center * jnp.array([1.0, 0.0], u.dtype)
    return jnp.where(floor > 0, floor + offset**2, offset * (offset @ offset - square))


def solve_rings(*args):
    start, args = np.ones(2, "f4"), np.array(args, "f4")
    return alvi.solve_all(alvi.VI(rings), start, args, max_solutions=4, solver=NEWTON)


def test_a_set_of_solutions_is_flagged_and_does_not_crowd_out_an_isolated_one():
    result = solve_rings(2, 1, 0)
    radii = np.linalg.norm(np.asarray(result.value) - [2, 0], axis=1)
    assert result.converged.all() and result.truncated and result.isolated.sum() == 1
    assert_allclose(radii, np.where(result.isolated, 0, 1), atol=1e-4)


def test_a_problem_with_no_solution_gives_none():
    result = solve_rings(2, 0, 1)
    assert not result.converged.any() and not result.truncated


def test_each_solution_has_its_own_derivative_under_jit():
    """The roots of u² = t are ±√t. The empty place has a derivative of zero."""

    def roots(t):
        problem = alvi.VI(lambda u, t: u**2 - t)
        result = alvi.solve_all(problem, 1.0, t, max_solutions=3, solver=NEWTON)
        return result.value, result

    slopes, result = jax.jit(jax.jacrev(roots, has_aux=True))(4.0)
    assert result.converged.tolist() == [True, True, False]
    assert_allclose([result.value[:2], slopes[:2]], [[2, -2], [0.25, -0.25]], rtol=1e-8)
    assert slopes[2] == 0


@pytest.mark.parametrize(
    "options",
    [
        {"max_solutions": 0},
        {"starts": 1},
        {"radius": -1.0},
        {"radius": np.ones(3)},
        {"key": 1},
        {"adjoint": alvi.UnrolledAdjoint()},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(options))}`"):
        alvi.solve_all(alvi.VI(rings), np.ones(2), np.ones(3), **options)
