"""Small inputs of the kinds that break other solvers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alvi_jax as alvi
from alvi_jax import Status
from alvi_jax.sets import Box, NonNegative, Simplex

from ..helpers import affine, close, monotone_affine, shift

both = pytest.mark.parametrize("solver", [None, alvi.ALAVI()], ids=["default", "alavi"])


def scaled_shift(u, args):
    return args[0] * (u - args[1])


def solve_scalar(scale, target, solver, lower=-np.inf, upper=np.inf, u0=0.0, **options):
    problem = alvi.VI(scaled_shift, Box(lower, upper))
    return alvi.solve(problem, u0, (scale, target), solver=solver, **options)


def solve_with_rows(A, b, target, solver, u0=(0.0, 0.0), p0=0.0):
    problem = alvi.VI(shift, constraints=[alvi.LinearInequality(np.array(A), np.array(b))])
    start = (np.full(len(b), p0),)
    return alvi.solve(problem, np.array(u0), np.array(target), solver=solver, multipliers=start)


@pytest.mark.parametrize(
    "u0", [0.5, jnp.array([0]), np.array([0.3])], ids=["float", "int", "numpy"]
)
def test_scalar_bounds_and_any_kind_of_start(u0):
    solution = solve_scalar(1.0, -2.0, alvi.ALAVI(), -1.0, 1.0, u0)
    assert solution.value.shape == np.shape(u0) and solution.value.dtype == jnp.float64
    close(solution.value, -1)


@both
def test_infinite_bounds(solver):
    box = alvi.VI(shift, Box(-np.inf, (1, np.inf)))
    close(alvi.solve(box, jnp.zeros(2), 2.0, solver=solver).value, [1, 2])
    solution = solve_with_rows(np.eye(2), [1, np.inf], [2.0, 2.0], solver)
    close(solution.value, [1, 2])
    close(solution.multipliers[0], [1, 0])


@both
def test_absent_and_zero_rows(solver):
    for rows in (0, 2):
        solution = solve_with_rows(np.zeros((rows, 2)), np.ones(rows), [2.0, 3.0], solver)
        close(solution.value, [2, 3])
        np.testing.assert_array_equal(solution.multipliers[0], np.zeros(rows))


@both
def test_start_at_the_solution(solver):
    assert solve_scalar(1.0, 1.0, solver, u0=1.0).stats.steps <= 1
    warm = solve_with_rows([[1.0, 1], [0, 0]], [1.0, 0], [1.0, 1], solver, (0.5, 0.5), 0.5)
    assert warm.converged and warm.stats.steps <= 1


@both
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_default_tolerance_ignores_units(solver, scale):
    close(solve_scalar(scale, 3.0, solver).value, 3, atol=1e-8)


@both
def test_a_steep_operator_does_not_pass_a_narrow_box_early(solver):
    close(solve_scalar(1e12, 0.3, solver, 0.0, 1.0).value, 0.3, atol=1e-8)


def test_a_huge_variable_does_not_hide_a_small_one():
    problem = alvi.VI(lambda u, _: jnp.stack([u[0] - 3e5, jnp.sinh(u[1]) - 1]))
    solution = alvi.solve(problem, jnp.array([3e5, 0], jnp.float32), solver=alvi.ALAVI())
    close(solution.value[1], np.arcsinh(1), 1e-4)


def test_float32_reaches_a_feasible_set_far_from_the_start():
    M, A = np.asarray(monotone_affine(0, 8)[0]), np.random.default_rng(0).normal(size=(3, 8))
    problem = alvi.VI(affine, constraints=[alvi.LinearEquality(A, 1e4)])
    u0 = jnp.zeros(8, jnp.float32)
    solution = alvi.solve(problem, u0, (np.float32(1e6 * M), u0), solver=alvi.ALAVI())
    response = np.linalg.solve(M, A.T)
    close(solution.value / 1e4, response @ np.linalg.solve(A @ response, np.ones(3)), 1e-4)


def test_rows_in_very_different_units():
    args = jnp.array([1e6, 1e-6]), jnp.array([3.0, 5.0])
    close(alvi.solve(alvi.VI(scaled_shift), jnp.zeros(2), args).value, [3, 5])


@pytest.mark.slow_for("default")
@both
def test_constant_operator(solver):
    problem = alvi.VI(lambda u, _: jnp.array([1.0, 2.0, 3.0]), Simplex())
    close(alvi.solve(problem, jnp.ones(3) / 3, solver=solver).value, [1, 0, 0])


@pytest.mark.slow_for("default")
@both
def test_operator_undefined_outside_the_domain(solver):
    problem = alvi.VI(lambda u, t: jnp.log(u) - t, Simplex())
    for start in ([0.5, 0.5], [1.0, 0.0], [1 - 1e-6, 1e-6]):
        for target in ([0.0, 1.0], [0.0, 5.0]):
            solution = alvi.solve(problem, jnp.array(start), jnp.array(target), solver=solver)
            close(solution.value, jax.nn.softmax(jnp.array(target)))


@pytest.mark.slow_for("default")
@both
def test_float32_stays_float32_and_knows_its_floor(solver):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
    M = (rotation * np.logspace(0, 4, 20)) @ rotation.T
    args = jnp.array(M, jnp.float32), jnp.ones(20, jnp.float32)
    solution = alvi.solve(
        alvi.VI(affine),
        jnp.zeros(20, jnp.float32),
        args,
        solver=solver,
        rtol=0,
        atol=1e-12,
        throw=False,
    )
    assert solution.value.dtype == solution.residual.dtype == jnp.float32
    assert solution.status == Status.stalled or solver and solution.status == Status.max_steps
    assert 1e-12 < solution.residual < 0.1
    assert abs(M @ np.asarray(solution.value) + 1).max() < 0.1


@pytest.mark.slow_for("default")
@both
def test_nonfinite_lanes(solver):
    solution = jax.vmap(lambda t, u0: solve_scalar(1.0, t, solver, u0=u0, throw=False))(
        jnp.array([1.0, jnp.nan, 1.0]), jnp.array([0.0, 0.0, jnp.inf])
    )
    assert (solution.status == Status.nonfinite).tolist() == [False, True, True]
    assert solution.stats.steps[1:].tolist() == [0, 0]
    alone = solve_scalar(1.0, 1.0, solver)
    close(solution.value[0], alone.value, atol=1e-14)
    assert solution.stats.steps[0] == alone.stats.steps


@pytest.mark.slow_for("default")
@both
def test_infeasible_lane(solver):
    def solve(bound):
        problem = alvi.VI(
            shift, Box(0.0, 1.0), constraints=[alvi.Inequality(lambda u, _: bound - u)]
        )
        return alvi.solve(problem, 0.0, 0.0, solver=solver, throw=False)

    solution = jax.vmap(solve)(jnp.array([0.5, 2.0]))
    close(solution.value[0], 0.5)
    assert solution.converged[0] and (solution.status == Status.infeasible)[1]
    assert solution.certificate[0].tolist() == [0, 1] and solution.stats.steps[1] < 200


@pytest.mark.slow_for("default")
@both
def test_no_solution(solver):
    problem = alvi.VI(affine, NonNegative())
    # In the second, the terms of G grow without bound while their sum stays at -1.
    for M in (np.zeros((2, 2)), np.array([[1.0, -1.0], [-1.0, 1.0]])):
        solution = alvi.solve(problem, np.zeros(2), (M, -np.ones(2)), solver=solver, throw=False)
        assert solution.status == Status.diverged and solution.stats.steps < 5000
    with pytest.raises(eqx.EquinoxRuntimeError, match="diverged"):
        alvi.solve(problem, np.zeros(2), (0 * M, -np.ones(2)), solver=solver, throw=True)


def test_crossed_traced_bounds_are_infeasible():
    solve = jax.jit(lambda lower: solve_scalar(1.0, 0.0, alvi.ALAVI(), lower, 1.0, throw=False))
    assert solve(2.0).status == Status.infeasible and solve(0.5).converged


def test_new_values_do_not_recompile(traces):
    for i in range(100):
        problem = alvi.VI(shift, Box(0.0, 50.0 + i / 100))
        options = {"solver": alvi.ALAVI(), "atol": 1e-9 / (i + 1), "max_steps": 1000 + i}
        solution = alvi.solve(problem, jnp.full(2, i / 2), float(i), **options)
        close(solution.value, min(i, 50 + i / 100))
    assert len(traces) == 1


PROBLEM, U0 = alvi.VI(shift), np.zeros(2)


def constrained(*constraints):
    return alvi.VI(shift, constraints=constraints)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: alvi.solve(alvi.VI(lambda u, _: u[:1]), U0), r"`operator`.*\(2,\).*\(1,\)"),
        (lambda: alvi.solve(constrained(alvi.LinearEquality(np.eye(3), 0)), U0, 0.0), r"`A`.*2\)"),
        (lambda: alvi.solve(constrained(alvi.LinearEquality(np.eye(2), [1])), U0, 0.0), "`b`"),
        (lambda: alvi.solve(alvi.VI(shift, Box(np.zeros(3), 1)), U0, 0.0), "`lower`"),
        (lambda: alvi.solve(alvi.VI(shift, alvi.sets.PSDCone()), U0, 0.0), "square"),
        (lambda: alvi.solve(alvi.VI(shift, alvi.sets.Product((None, None))), U0, 0.0), "`sets`"),
        (lambda: alvi.solve(alvi.VI(lambda u: u), U0), "`operator` was called with two arguments"),
        (lambda: alvi.solve(PROBLEM, U0), "`operator`.*args None"),
        (
            lambda: alvi.solve(alvi.VI(lambda u, _: jax.lax.complex(u, u)), U0),
            "`operator`.*complex",
        ),
        (lambda: alvi.solve(constrained(alvi.Equality(lambda u: u)), U0, 0.0), r"constraints\[0"),
        (lambda: alvi.solve(constrained(alvi.Inequality(lambda u, _: u < 1)), U0, 0.0), "a - b"),
        (lambda: Box(1.0, 0.0), "`lower` must not exceed `upper`"),
        (lambda: Box(np.array([0, 2]), [1, 1]), "`lower` must not exceed `upper`"),
        (lambda: alvi.sets.Ball(-1.0), "`radius`"),
        (lambda: alvi.regularizers.L1(-1.0), "`weight`"),
        (lambda: alvi.InCone(shift, alvi.sets.Ball()), "`cone`"),
        (lambda: alvi.VI(shift, NonNegative), r"`domain`.*NonNegative\(\)"),
        (lambda: alvi.VI(np.eye(2)), "`operator`"),
        (lambda: alvi.ALAVI(alpha=-0.1), "`alpha` must be positive"),
        (lambda: alvi.ALAVI(alpah=0.1), "alpah"),
        (lambda: alvi.Newton("cholesky"), "`linear_solver`"),
        (lambda: alvi.solve(PROBLEM, U0, max_step=3), "max_step"),
        (lambda: alvi.solve(PROBLEM, U0, max_steps=-1), "`max_steps`"),
        (lambda: alvi.solve(PROBLEM, U0, atol=-1.0), "`atol`"),
        (lambda: alvi.solve(PROBLEM, U0, solver="alavi"), "`solver`"),
        (lambda: alvi.solve(PROBLEM, U0, 0.0, multipliers=(U0,)), "`multipliers`"),
        (lambda: alvi.solve(PROBLEM, "start"), "`u0`"),
        (lambda: alvi.solve_batch(PROBLEM, np.zeros((3, 2)), np.zeros(4)), "`in_axes`.*`args`"),
        (lambda: alvi.solve(PROBLEM, np.zeros(10**6), 0.0, solver=alvi.Newton("dense")), "GB"),
    ],
)
def test_bad_input_names_the_argument(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
