"""Soft constraints, against closed forms and against the same problem with slack variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alvi_jax as alvi
from alvi_jax import sets

from ..helpers import close, shift


@pytest.mark.slow
def test_active_set_meets_the_conditions_of_the_penalised_problem():
    rng, (count, n) = np.random.default_rng(0), (200, 6)
    root = rng.normal(size=(count, n, n))
    Q, A = root @ root.mT + 0.1 * np.eye(n), rng.normal(size=(count, 13, n))
    q, b = 3 * rng.normal(size=(count, n)), rng.normal(size=(count, 13))
    weights = rng.exponential(2.0, (count, 12)) * (rng.random((count, 12)) > 0.1)
    A[:, 1], A[:, 9], b[:, 2], b[:, 12] = -A[:, 0], A[:, 8], np.inf, abs(b[:, 12])

    def solve(Q, A, q, b, weights):
        constraints = [
            alvi.Soft(alvi.LinearInequality(A[:8], b[:8]), weights[:8]),
            alvi.Soft(alvi.LinearEquality(A[8:12], b[8:12]), weights[8:]),
            alvi.LinearInequality(A[12:], b[12:]),
        ]
        problem = alvi.VI(lambda u, _: Q @ u + q, sets.Box(-1.0, 1.0), constraints=constraints)
        return alvi.solve(problem, jnp.zeros(n), solver=alvi.ActiveSet(), throw=False)

    solution = jax.jit(jax.vmap(solve))(Q, A, q, b, weights)
    assert solution.converged.all()
    u, p = np.asarray(solution.value), np.concatenate(solution.multipliers, axis=1)
    force = np.einsum("kij,kj->ki", Q, u) + q + np.einsum("kji,kj->ki", A, p)
    most = np.pad(weights, ((0, 0), (0, 1)), constant_values=np.inf)
    least = np.where(np.isin(np.arange(13), range(8, 12)), -most, 0.0)
    close(u, np.clip(u - force, -1, 1))
    close(p, np.clip(p + np.einsum("kij,kj->ki", A, u) - b, least, most))


def test_conflicting_rows_have_a_solution_and_a_derivative_in_the_weight():
    def value(weight):
        apart = alvi.Soft(alvi.LinearInequality([[1.0], [-1.0]], [1.0, -2.0]), weight)
        problem = alvi.VI(shift, constraints=apart)
        solution = alvi.solve(problem, 0.0, 5.0, solver=alvi.ActiveSet(), throw=False)
        return solution.value, solution.converged

    weights = jnp.array([0.5, 10.0, -1.0])
    (values, converged), slopes = jax.jit(jax.vmap(jax.value_and_grad(value, has_aux=True)))(
        weights
    )
    assert converged.tolist() == [True, True, False]
    close(values[:2], [4.5, 2.0])
    close(slopes[:2], [-1.0, 0.0])


def apart_along_a_line(weight, dtype=jnp.float32):
    """a·u is at most 1 and at least 2. Only G says where to be along those lines."""
    A, b = jnp.array([[1.1, 2.3], [-1.1, -2.3]], dtype), jnp.array([1, -2], dtype)
    return alvi.VI(shift, constraints=alvi.Soft(alvi.LinearInequality(A, b), weight))


@pytest.mark.parametrize("dtype", [jnp.float32, pytest.param(jnp.float64, marks=pytest.mark.slow)])
def test_a_weight_that_hides_the_operator_gives_the_answer_or_a_failure(dtype):
    def solve(weight, y):
        problem, options = apart_along_a_line(weight, dtype), {"solver": alvi.ActiveSet()}
        return alvi.solve(problem, jnp.zeros(2, dtype), y, throw=False, **options)

    weights = (np.logspace(-8, 2, 30) / np.finfo(dtype).eps).astype(dtype)
    y, a = np.random.default_rng(0).normal(size=(30, 2)).astype(dtype), np.array([1.1, 2.3])
    solution = jax.jit(jax.vmap(solve))(weights, y)
    multiplier = np.clip((y @ a - np.clip(y @ a, 1, 2)) / (a @ a), -weights, weights)
    converged = np.asarray(solution.converged)
    assert converged[:3].all()
    close(np.asarray(solution.value)[converged], (y - np.outer(multiplier, a))[converged], 3e-3)


def beside_a_stiff_entry(weight, stiffness, bound):
    """`apart_along_a_line`, and a third variable in other units with a soft bound of its own."""
    A = jnp.array([[1.1, 2.3, 0], [-1.1, -2.3, 0], [0, 0, 30]], jnp.float32)
    rows = alvi.LinearInequality(A, jnp.array([1, -2, 30 * bound], jnp.float32))
    units = jnp.array([1, 1, stiffness], jnp.float32)
    return alvi.VI(lambda u, y: units * (u - y), constraints=alvi.Soft(rows, weight))


FIRST_ORDER = {"solver": alvi.ALAVI(), "max_steps": 100_000}
UNROLLED = FIRST_ORDER | {"adjoint": alvi.UnrolledAdjoint(), "max_steps": 3000}


@pytest.mark.parametrize(
    "options",
    [
        {"solver": alvi.ActiveSet()},
        pytest.param(FIRST_ORDER, marks=pytest.mark.slow),
        pytest.param(UNROLLED, marks=pytest.mark.slow),
    ],
)
def test_an_entry_in_larger_units_does_not_excuse_a_weight_that_hides_the_others(options):
    def solve(weight, stiffness, bound, y):
        problem = beside_a_stiff_entry(weight, stiffness, bound)
        return alvi.solve(problem, jnp.zeros(3, jnp.float32), y, throw=False, **options)

    weights, bounds = np.float32(np.logspace(3.5, 8, 40)), np.float32([0, 9] * 20)
    y, a = np.float32(np.random.default_rng(0).normal(size=(40, 3))), np.array([1.1, 2.3])
    solution = jax.jit(jax.vmap(solve))(weights, np.maximum(weights / 10, 1e3), bounds, y)
    along = y[:, :2] @ a
    expected = y[:, :2] - np.outer((along - np.clip(along, 1, 2)) / (a @ a), a)
    converged = np.asarray(solution.converged)
    close(np.asarray(solution.value)[converged, :2], expected[converged], 2e-2)


def test_a_faint_entry_of_the_operator_does_not_fail_an_ordinary_weight():
    # u₁ = u₀ is held, so the soft bound on u₁ balances the force on u₀.
    units, y = jnp.float32([1, 1e-7]), jnp.float32([5, 0])
    bound = alvi.Soft(alvi.LinearInequality(jnp.float32([[0, 1]]), 1.0), 2.0)
    tied = alvi.LinearEquality(jnp.float32([[1, -1]]), 0.0)
    problem = alvi.VI(lambda u, y: units * (u - y), constraints=[bound, tied])
    close(alvi.solve(problem, jnp.zeros(2, jnp.float32), y, solver=alvi.ActiveSet()).value, 3, 1e-4)


@pytest.mark.slow
def test_a_vast_weight_is_blamed_by_name_and_harmless_where_the_rows_fix_the_point():
    start, y = jnp.zeros(2, jnp.float32), np.float32(np.random.default_rng(0).normal(size=(16, 2)))
    with pytest.raises(Exception, match="lower the `Soft` weights"):
        alvi.solve_batch(apart_along_a_line(1e6), start, y, in_axes=(None, None, 0), throw=True)
    # The third row is the cheapest to violate, so the other two hold exactly.
    A, b = jnp.array([[2, 0], [0, 2], [-1, -1]], jnp.float32), jnp.array([1, 1, -3], jnp.float32)
    corner = alvi.VI(shift, constraints=alvi.Soft(alvi.LinearInequality(A, b), 3e6))
    close(alvi.solve(corner, start, y[0]).value, [0.5, 0.5], 1e-6)


CONES = {
    "second order": (sets.SecondOrderCone(), np.array([-1.0, 3.0, 4.0])),
    "semidefinite": (sets.PSDCone(), np.array([[-1.0, 2.0], [2.0, -0.5]])),
    "epigraph": (sets.Epigraph(alvi.regularizers.L1()), (np.array(-1.0), np.array([3.0, 4.0]))),
    "product": (
        sets.Product((sets.SecondOrderCone(), sets.Box(-np.inf, 0.0))),
        (np.array([-1.0, 3.0, 4.0]), np.array([3.0])),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CONES)
def test_a_soft_cone_moves_its_target_by_the_weight(name):
    cone, target = CONES[name]

    def flat(tree):
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])

    def nearest(weight):
        inside = alvi.Soft(alvi.InCone(lambda u, _: u, cone), weight)
        return (flat(alvi.ProjectionLayer(constraints=inside)(target)),) * 2

    way = jax.tree.map(jnp.subtract, cone.project(target), target)
    parts = way if name == "product" else [flat(way)]
    direction = flat([part / jnp.linalg.norm(part) for part in parts])
    both = jax.jit(jax.jacrev(nearest, has_aux=True))
    slope, value = both(0.5)
    close(value, flat(target) + 0.5 * direction)
    close(slope, direction, 1e-6)
    slope, value = both(50.0)
    close(value, flat(target) + flat(way))
    close(slope, 0.0, 1e-6)


def test_a_private_constraint_can_be_soft():
    costs = [lambda u, _: (u[0] - 3) ** 2 / 2, lambda u, _: (u[1] - 1) ** 2 / 2]
    behind = alvi.Soft(alvi.Inequality(lambda u, _: u[0] - u[1]), 0.5)
    game = alvi.games.nash(costs, private=[behind, None], weights=[2.0, 1.0])
    solution = alvi.solve(game, (0.0, 0.0), solver=alvi.Newton())
    close(solution.value, [2.5, 1.0])
    with pytest.raises(ValueError, match="`Soft`"):
        alvi.games.deviation_gains(game, solution.value)


def test_bad_input_is_named():
    row = alvi.LinearEquality(np.ones((1, 2)), 1.0)
    for weight in (-1.0, np.inf, np.nan, None, "heavy"):
        with pytest.raises((ValueError, TypeError), match="`weight`"):
            alvi.Soft(row, weight)
    for constraint in (sets.NonNegative(), alvi.Soft(row, 1.0)):
        with pytest.raises((ValueError, TypeError), match="`constraint`"):
            alvi.Soft(constraint, 1.0)
    with pytest.raises(ValueError, match="`weight` has shape"):
        alvi.ProjectionLayer(constraints=alvi.Soft(row, np.ones(3)))(np.zeros(2))
    with pytest.raises(ValueError, match="`Soft`"):
        problem = alvi.VI(shift, constraints=alvi.Soft(row, 1.0))
        alvi.diagnostics.regularized_gap(problem, np.zeros(2), np.ones(2))
