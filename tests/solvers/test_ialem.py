"""The claims of "Augmented Lagrangian methods for variational inequality problems"."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import alvi_jax as alvi

from .helpers import monotone_matrix, polynomial, states

MATRIX, OFFSET = monotone_matrix(3, 1, symmetric=0.0), np.array([-2.0, 1.0, -1.0])
GAMMAS = [2.0, 1.0, 0.5, 0.7]


def rows(u, _):
    return jnp.stack([jnp.sum(u**2) - 1, u[0] - 0.2])


INSTANCE = (
    alvi.VI(polynomial, constraints=[alvi.Inequality(rows)]),
    np.ones(3),
    (MATRIX, OFFSET, 0.0, 0.0),
)
STEPS = 8


def lifted_field(w):
    x, p = w[:3], w[3:]
    force = MATRIX @ x + OFFSET + 2 * p[0] * x + p[1] * np.eye(3)[0]
    return np.concatenate([force, [1 - x @ x, 0.2 - x[0]]])


def natural_map(w, field):
    return w - np.maximum(w - field, [-np.inf] * 3 + [0, 0])


def lifted(point):
    return np.concatenate([point.x, point.p], axis=1)


def test_theorem_3_9_with_small_errors():
    """IALEM solves for x alone and IPPEM for x and λ, and both give the proximal points."""
    ialem, ippem = (states(s(GAMMAS, 1e-10), *INSTANCE, STEPS) for s in (alvi.IALEM, alvi.IPPEM))
    np.testing.assert_allclose(ialem.center, ippem.center, atol=1e-8)
    np.testing.assert_array_equal(ialem.gamma, GAMMAS + [0.7] * 5)
    for old, new, gamma in zip(ialem.center, ialem.center[1:], ialem.gamma, strict=False):
        assert np.abs(natural_map(new, lifted_field(new) + gamma * (new - old))).max() < 1e-8


def test_theorem_3_9_with_large_errors():
    """Each step of IALEM is one of IPPEM, (3.1) to (3.3), with the error vector (e, 0)."""
    run = states(alvi.IALEM(GAMMAS, 0.5), *INSTANCE, STEPS)
    for old, new, trial, gamma in zip(
        run.center, run.center[1:], lifted(run.point)[1:], run.gamma, strict=False
    ):
        error = gamma * (trial - new)
        assert np.all(error[3:] == 0)
        assert 1e-6 < np.linalg.norm(error) <= 0.5 * gamma * np.linalg.norm(trial - old)
        field = lifted_field(trial) + gamma * (trial - old) - error
        assert np.abs(natural_map(trial, field)).max() < 1e-12


def test_the_hyperplane_correction_projects_and_nears_the_solution():
    run = states(
        alvi.LIALEM(lambda j: 1.0 + 0.5 ** j.astype(float), correction="hyperplane"), *INSTANCE, 40
    )
    root = scipy.optimize.root(lambda w: natural_map(w, lifted_field(w)), run.center[-1])
    assert root.success
    assert np.all(np.diff(np.linalg.norm(run.center - root.x, axis=1)) < 0)
    step, trial = np.diff(run.center, axis=0), lifted(run.point)[1:]
    np.testing.assert_allclose(np.sum(step * (run.center[1:] - trial), axis=1), 0, atol=1e-13)
    np.testing.assert_allclose(run.gamma[:3], [2.0, 1.5, 1.25])


def test_an_unfinished_subproblem_is_resumed():
    run = states(alvi.EALM(0.05, max_inner_steps=32), *INSTANCE, 30)
    unfinished = np.diff(run.index) == 0
    assert unfinished.any() and np.all(np.diff(run.center, axis=0)[unfinished] == 0)


def within_radius(u, args):
    return args[1], u


@pytest.mark.slow
def test_a_constraint_with_kinks_and_the_gradient_at_one():
    """The nearest point of a 1-norm ball has two entries, each lowered by the multiplier."""
    kinked = alvi.InCone(within_radius, alvi.sets.Epigraph(alvi.regularizers.L1()))
    problem = alvi.VI(lambda u, args: u - args[0], constraints=[kinked])

    def solve(target):
        solution = alvi.solve(problem, np.zeros(3), (target, 1.0), solver=alvi.IALEM())
        return solution.value, solution

    jacobian, solution = jax.jacfwd(solve, has_aux=True)(np.array([2.0, -1.5, 0.2]))
    np.testing.assert_allclose(solution.value, [0.75, -0.25, 0], atol=1e-7)
    np.testing.assert_allclose(solution.multipliers[0][0], 1.25, atol=1e-7)
    np.testing.assert_allclose(jacobian, [[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 0]], atol=1e-6)


def test_the_epigraph_of_the_euclidean_norm_is_the_second_order_cone():
    points = np.random.default_rng(0).normal(size=(50, 3)) * [3, 1, 1]
    cone = alvi.sets.Epigraph(alvi.regularizers.GroupL2())
    t, z = jax.jit(jax.vmap(lambda w: cone.project((w[0], w[1:]))))(points)
    np.testing.assert_allclose(np.c_[t, z], alvi.sets.SecondOrderCone().project(points), atol=1e-13)
    for norm in (alvi.regularizers.L1(center=1.0), alvi.sets.Ball()):
        with pytest.raises((TypeError, ValueError), match="`norm`"):
            alvi.sets.Epigraph(norm)


def test_newton_as_the_inner_solver_of_a_bifunction():
    """At an equilibrium x, the least f(x, y) over feasible y is 0, at y = x."""
    P, Q, q = np.array([[3.0, 1.0], [-1.0, 2.0]]), np.diag([1.0, 0.5]), np.array([-6.0, -2.0])

    def bifunction(x, y, q):
        return (P @ x + Q @ y + q) @ (y - x)

    budget = alvi.LinearInequality(np.ones((1, 2)), np.ones(1))
    problem = alvi.VI.from_bifunction(bifunction, constraints=[budget])
    x = alvi.solve(problem, np.zeros(2), q, solver=alvi.IALEM(inner=alvi.Newton())).value
    best_reply = scipy.optimize.minimize(
        lambda y: bifunction(np.asarray(x), y, q),
        np.zeros(2),
        constraints={"type": "ineq", "fun": lambda y: 1 - y.sum()},
        tol=1e-14,
    )
    assert best_reply.fun == pytest.approx(0, abs=1e-8)
    np.testing.assert_allclose(x, best_reply.x, atol=1e-6)
