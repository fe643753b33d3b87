"""Derivatives of a solve, against closed forms and finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import alvi_jax as alvi
from alvi_jax import regularizers, sets
from benchmarks import qp_layers

from ..helpers import affine, close, monotone_affine, shift

# The derivative does not depend on the solver, and this one compiles fastest.
QUICK = {"solver": alvi.ALAVI(), "atol": 1e-12}


def value(problem, u0, args=None, **options):
    return alvi.solve(problem, u0, args, **(QUICK | options)).value


def jacobians(fn, x):
    return jax.jit(lambda x: (jax.jacfwd(fn)(x), jax.jacrev(fn)(x)))(x)


def test_closed_over_value_also_from_the_solution():
    gradient = jax.jit(jax.grad(lambda t, u0: value(alvi.VI(lambda u, _: u - t), u0), (0, 1)))
    close(gradient(2.0, 0.0), (1, 0))
    close(gradient(2.0, 2.0), (1, 0))


def test_second_derivative_with_the_default_solver():
    def root(t):
        return alvi.solve(alvi.VI(lambda u, t: u**3 + u - t), 0.0, t).value

    close(
        jax.jit(lambda t: jax.jvp(jax.value_and_grad(root), (t,), (1.0,)))(2.0),
        [[1, 1 / 4], [1 / 4, -3 / 32]],
    )
    close(jax.jit(jax.grad(jax.grad(root)))(2.0), -3 / 32)


def test_hessian_of_an_affine_problem():
    hessian = jax.hessian(lambda t: value(alvi.VI(lambda u, t: 2 * u - t**2), 0.0, t))
    close(jax.jit(hessian)(2.0), 1)


HALF_PLANE = alvi.VI(shift, constraints=[alvi.LinearInequality([[1.0, 1.0]], [1.0])])
TWISTED = alvi.VI(lambda u, t: jnp.array([[1.0, 2.0], [-2.0, 1.0]]) @ u - t)
ENTROPIC = alvi.VI(lambda u, t: jnp.log(u) - t, sets.Simplex())


@pytest.mark.slow_except("problem1-t1-expected1")
@pytest.mark.parametrize(
    ("problem", "t", "expected"),
    [
        (HALF_PLANE, [1, 1], [[0.5, -0.5], [-0.5, 0.5]]),
        (TWISTED, [1, 1], [[0.2, -0.4], [0.4, 0.2]]),
        (alvi.VI(shift, sets.Ball()), [0, 0], np.eye(2)),
        (ENTROPIC, [0, 0], [[0.25, -0.25], [-0.25, 0.25]]),
    ],
)
def test_closed_form_jacobians(problem, t, expected):
    close(jacobians(lambda t: value(problem, jnp.zeros(2), t), jnp.array(t, float)), [expected] * 2)


def test_smoothing_gives_a_signal_at_a_vertex():
    problem, t = alvi.VI(lambda u, t: -t, sets.Simplex()), jnp.array([0.1, 0.2, -0.1])

    def solve(t):
        adjoints = None, alvi.ImplicitAdjoint(smoothing=0.1)
        values = [value(problem, jnp.ones(3) / 3, t, adjoint=adjoint) for adjoint in adjoints]
        return values, values

    (exact, smooth), values = jax.jit(jax.jacrev(solve, has_aux=True))(t)
    close(values, [[0, 1, 0]] * 2)
    close(exact, 0)
    assert np.diag(smooth).min() > 0.01 and smooth[0, 1] < 0
    close(smooth.sum(axis=0), 0)


def test_repeated_constraint():
    def solve(b):
        problem = alvi.VI(
            shift, constraints=[alvi.LinearInequality(jnp.ones((2, 1)), jnp.full(2, b))]
        )
        solution = alvi.solve(problem, jnp.zeros(1), 2.0, **QUICK)
        return jnp.append(solution.value, solution.multipliers[0])

    close(jacobians(solve, 1.0), [[1, -0.5, -0.5]] * 2)


@pytest.mark.slow
def test_psd_cone_at_the_identity():
    problem, direction = alvi.VI(shift, sets.PSDCone()), jnp.array([[1.0, 2.0], [2.0, -3.0]])
    for jacobian in jacobians(lambda t: value(problem, jnp.zeros((2, 2)), t), jnp.eye(2)):
        close(jnp.tensordot(jacobian, direction), direction)


@pytest.mark.slow
def test_non_isolated_solutions_give_the_pseudoinverse_only_on_request():
    instance = alvi.problems.ncvi1(jax.random.key(3), 6)
    operator = instance.problem.operator
    problem = alvi.VI(lambda u, t: operator(u, instance.args) - t)

    def solve(t, solver):
        options = {"adjoint": alvi.ImplicitAdjoint(linear_solver=solver), "throw": False}
        return (value(problem, jnp.full(6, 0.3), t, atol=1e-9, **options),) * 2

    slopes = jax.jit(jax.jacrev(solve, has_aux=True), static_argnums=1)
    assert np.isnan(slopes(jnp.zeros(6), None)[0]).all()
    jacobian, u = slopes(jnp.zeros(6), lx.SVD(rcond=1e-6))
    close(jacobian, np.linalg.pinv(jax.jacfwd(operator)(u, instance.args), rcond=1e-6), 1e-6)


def test_a_loose_solve_keeps_a_small_but_true_singular_value():
    M = np.array([[1, 1], [1, 1 + 1e-5]])
    problem, u0 = alvi.VI(lambda u, t: M @ u - t, sets.Ball(1e3)), jnp.array([1 + 5e-7, 1])
    gradient = jax.jit(jax.grad(lambda t: value(problem, u0, t, atol=1e-6)[0]))(M.sum(axis=1))
    np.testing.assert_allclose(gradient, np.linalg.inv(M)[0], rtol=1e-6)


@pytest.mark.parametrize(
    ("operator", "domain", "expected"),
    [
        (shift, None, np.array([1, -1, 0]) / 2),
        (lambda u, t: -t, sets.Ball(), np.array([1, -1, 0]) / 4),
    ],
    ids=["quadratic", "linear_on_a_ball"],
)
def test_units_of_the_operator_and_the_constraints_do_not_matter(operator, domain, expected):
    """On the plane u₀ + u₁ = 0, the point (1, 1, 2) is nearest to, and points along, the z axis."""

    def first(t, g_unit, row_unit):
        plane = alvi.LinearEquality(row_unit * jnp.array([[1, 1, 0]], t.dtype), 0.0)
        problem = alvi.VI(lambda u, t: g_unit * operator(u, t), domain, constraints=[plane])
        return alvi.solve(problem, jnp.zeros_like(t), t, solver=alvi.ALAVI()).value[0]

    gradient = jax.jit(jax.grad(first))
    for units in ((1.0, 1.0), (1e-7, 1.0), (1e-3, 1e3), (1e7, 1e-3)):
        close(gradient(jnp.array([1, 1, 2], jnp.float32), *units), expected, 1e-4)


def test_a_saturated_operator_on_a_ball():
    problem = alvi.VI(lambda u, t: 1e-25 * u - t, sets.Ball())
    first = jax.grad(lambda t: value(problem, jnp.zeros_like(t), t, atol=1e-6)[0])
    close(jax.jit(first)(jnp.array([0, 2], jnp.float32)), [0.5, 0], 1e-4)


def test_infinite_slope_at_an_active_bound():
    problem = alvi.VI(lambda u, t: jnp.sqrt(u) + jnp.sum(u) - t, sets.NonNegative())
    both = jacobians(lambda t: value(problem, jnp.ones(2), t), jnp.array([2.0, -1.0]))
    close(both, [[[2 / 3, 0], [0, 0]]] * 2)


@pytest.mark.parametrize("adjoint", [None, alvi.UnrolledAdjoint()], ids=["implicit", "unrolled"])
def test_failed_lanes_and_tiny_cotangents(adjoint):
    problem = alvi.VI(lambda u, args: args[0] @ (u - jnp.sqrt(args[1])) - 1)

    def loss(weights, ts, scale):
        options = QUICK | {"throw": False, "adjoint": adjoint}
        solution = jax.vmap(lambda t: alvi.solve(problem, jnp.zeros(2), (weights, t), **options))(
            ts
        )
        return scale * jnp.sum(jnp.where(solution.converged[:, None], solution.value, 0.0))

    gradient, weights = jax.jit(jax.grad(loss)), monotone_affine(0, 2)[0]
    ts = jnp.array([[1.0, 2.0], [jnp.nan, 1.0], [-1.0, 1.0]])
    inverse = np.linalg.inv(weights)
    expected = -np.outer(inverse.sum(axis=0), inverse.sum(axis=1))
    close(gradient(weights, ts, 1.0), expected)
    close(gradient(weights, ts, 1e-12) * 1e12, expected)


@pytest.mark.parametrize("adjoint", [None, alvi.UnrolledAdjoint()], ids=["implicit", "unrolled"])
def test_failure_raises_under_grad(adjoint):
    gradient = jax.grad(lambda t: value(TWISTED, jnp.zeros(2), t, max_steps=2, adjoint=adjoint)[0])
    with pytest.raises(Exception, match="max_steps"):
        jax.block_until_ready(eqx.filter_jit(gradient)(jnp.ones(2)))


def test_unfinished_lane_is_differentiated_where_it_stopped():
    problem = alvi.VI(lambda u, t: u**3 + u - t)
    u, slope = jax.jit(
        jax.value_and_grad(lambda t: value(problem, 0.0, t, max_steps=3, throw=False))
    )(5.0)
    assert abs(u**3 + u - 5) > 1e-3
    close(slope, 1 / (3 * u**2 + 1))


def test_lineax_solvers_are_used_and_checked():
    M, c = monotone_affine(0, 8)

    def gradient(linear_solver, throw):
        options = {"adjoint": alvi.ImplicitAdjoint(linear_solver=linear_solver), "throw": throw}
        loss = eqx.filter_grad(lambda c: value(alvi.VI(affine), jnp.zeros(8), (M, c), **options)[0])
        return jax.block_until_ready(eqx.filter_jit(loss)(c))

    close(gradient(lx.QR(), True), -np.linalg.inv(M)[0])
    feeble = lx.BiCGStab(1e-12, 1e-12, max_steps=1)
    assert np.isnan(gradient(feeble, False)).all()
    with pytest.raises(Exception, match="inaccurate"):
        gradient(feeble, True)


def test_matrix_free_derivatives():
    n = 4000
    operator = alvi.problems.sun(n).problem.operator
    problem = alvi.VI(lambda u, t: operator(u, None) - t, sets.NonNegative())
    t, direction = jnp.array(np.random.default_rng(0).normal(size=(2, n)))
    loss = jax.jit(jax.value_and_grad(lambda t: jnp.sum(value(problem, jnp.zeros(n), t) ** 2)))
    difference = (loss(t + 1e-6 * direction)[0] - loss(t - 1e-6 * direction)[0]) / 2e-6
    close(loss(t)[1] @ direction, difference, 1e-4)


def test_matrix_free_singular_system():
    problem = alvi.VI(lambda u, t: jnp.repeat(u[::2] + u[1::2], 2) - t)
    total = jax.grad(lambda t: value(problem, jnp.zeros(4000), t)[:2].sum())
    close(jax.jit(total)(jnp.ones(4000)), np.pad([0.5, 0.5], (0, 3998)))


def test_unrolled_matches_the_closed_form_in_both_modes():
    options = {"adjoint": alvi.UnrolledAdjoint(), "max_steps": 400}
    both = jacobians(
        lambda t: alvi.solve(HALF_PLANE, jnp.zeros(2), t, **options).value, jnp.ones(2)
    )
    close(both, [[[0.5, -0.5], [-0.5, 0.5]]] * 2)
    with pytest.raises(ValueError, match="UnrolledAdjoint"):
        alvi.solve(HALF_PLANE, jnp.zeros(2), jnp.ones(2), solver=alvi.Newton(), **options)


def test_unrolled_from_a_boundary_and_from_the_solution():
    """G is not finite at the first start. At the second, no later point beats the start."""
    problem, options = alvi.VI(ENTROPIC.operator, sets.NonNegative()), {"max_steps": 400}

    def solve(t, u0):
        return alvi.solve(problem, u0, t, adjoint=alvi.UnrolledAdjoint(), **options).value

    both = jax.jit(jax.value_and_grad(solve))
    close([both(0.0, u0) for u0 in (0.0, 1.0)], 1)


@pytest.mark.slow_for("float32-0.001")
@pytest.mark.parametrize(("dtype", "atol"), [(jnp.float64, 1e-6), (jnp.float32, 1e-3)])
def test_batched_qp_layer_matches_the_active_set_gradient(dtype, atol):
    Q, A, b, qs, weights = qp_layers.generate(67, 20, 20)
    layer = qp_layers.ours(*(jnp.array(x, dtype) for x in (Q, A, b)))

    @jax.jit
    def both_passes(qs):
        values, pullback = jax.vjp(layer, qs)
        return values, pullback(jnp.array(weights, dtype))[0]

    values, gradients = map(np.asarray, both_passes(jnp.array(qs, dtype)))
    truth = np.array(
        [qp_layers.exact(Q, A, b, *row) for row in zip(qs, weights, values, strict=True)]
    )
    close(values, truth[:, 0], atol / 10)
    close(gradients, truth[:, 1], atol)


def with_sets(a):
    members = [
        sets.Box(-0.2 * a[0], a[1:4] / 4),
        sets.NonNegative(),
        sets.Simplex(a[4]),
        sets.Ball(a[5] / 2, a[6:9]),
        sets.L1Ball(a[9]),
        sets.Halfspace(a[10:13], -3 * a[13]),
        sets.SecondOrderCone(),
        sets.PSDCone(),
        sets.Projection(lambda u: jnp.minimum(u, a[14] / 4)),
    ]
    return {"domain": sets.Product(members)}, [jnp.zeros(3)] * 7 + [jnp.zeros((3, 3)), jnp.zeros(3)]


def with_constraints(a):
    constraints = [
        alvi.LinearInequality(a[None, :12], -a[12]),
        alvi.LinearEquality(jnp.sin(9 * a[None, 3:]), a[13]),
        alvi.Inequality(lambda u, _: jnp.sum(u[:2] ** 2) - a[14] / 10),
        alvi.Equality(lambda u, _: a[0] * u[2] - u[3]),
        alvi.InCone(lambda u, _: a[1:4] * u[4:7] - 1, sets.SecondOrderCone()),
        alvi.InCone(lambda u, _: u[8:].reshape(2, 2) - a[4] * jnp.eye(2), sets.PSDCone()),
    ]
    return {"constraints": constraints}, jnp.zeros(12)


MODELS = {
    "sets": with_sets,
    "constraints": with_constraints,
    "l1": lambda a: (
        {"regularizer": regularizers.L1(a[:6], a[6] / 9), "domain": sets.Box(-a[7], a[8])},
        jnp.zeros(6),
    ),
    "group_on_ball": lambda a: (
        {"regularizer": regularizers.GroupL2(a[:3]), "domain": sets.Ball(a[3])},
        jnp.zeros((3, 2)),
    ),
    "prox": lambda a: (
        {"regularizer": regularizers.Prox(lambda u, t: u / (1 + t * a[0]))},
        jnp.zeros(3),
    ),
}


@pytest.mark.slow_except("prox")
@pytest.mark.parametrize("name", MODELS)
def test_finite_differences_in_both_modes_under_jit_and_vmap(name):
    rng = np.random.default_rng(4)
    flat, unravel = ravel_pytree(MODELS[name](jnp.ones(15))[1])
    M, c = monotone_affine(2, flat.size)

    def solve(theta):
        parts, u0 = MODELS[name](theta[:15])

        def operator(u, offset):
            x = ravel_pytree(u)[0]
            return unravel(theta[15] * (M @ x) + 0.1 * x**3 + offset)

        solution = alvi.solve(alvi.VI(operator, **parts), u0, 2 * c * theta[16:], **QUICK)
        return ravel_pytree((solution.value, solution.multipliers))[0]

    theta, direction = 1 + 0.2 * rng.random(16 + flat.size), rng.normal(size=16 + flat.size)
    weights = rng.normal(size=jax.eval_shape(solve, theta).shape)

    def derivatives(theta):
        result, linear = jax.linearize(solve, theta)
        return result, linear(direction), jax.linear_transpose(linear, theta)(weights)[0]

    points = jnp.array([theta + h * direction for h in (0, 1e-5, -1e-5)])
    results, forward, reverse = jax.jit(jax.vmap(derivatives))(points)
    difference = (results[1] - results[2]) / 2e-5
    assert abs(difference).max() > 0.1
    close(forward[0], difference, 1e-5)
    close(reverse[0] @ direction, weights @ difference, 1e-5)
