"""Layers in training: fixed points, truncated gradients, their reports, and warm starts."""

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

import alvi_jax as alvi

from ..helpers import close

RNG = np.random.default_rng(0)
W, XS = RNG.normal(size=(6, 6)) / 6, RNG.uniform(0.5, 2, size=(4, 6))
EXACT, TRUNCATED, DROPPED = np.eye(3)


def cell(z, args):
    W, x = args
    return jnp.tanh(W @ z + jnp.log(x))


def unrolled(W, xs):
    step = jax.vmap(lambda z, x: cell(z, (W, x)))
    return jnp.sum(jax.lax.fori_loop(0, 100, lambda _, z: step(z, xs), 0 * xs) ** 2)


def gradient_and_report(solve):
    def loss(W, reports, xs):
        solution = jax.vmap(lambda x, report: solve((W, x), report=report))(xs, reports)
        return jnp.sum(solution.value**2), solution

    both = jax.jit(jax.grad(loss, (0, 1), has_aux=True))
    return lambda xs: both(W, jnp.zeros((len(xs), 3)), xs)


def test_the_gradient_is_reported_and_a_failed_sample_harms_no_other():
    layer = alvi.FixedPointLayer(cell, jnp.zeros(6), rtol=1e-10, max_steps=99)
    run = gradient_and_report(layer.solve)
    (gradient, reports), solution = run(XS * np.array([[-1], [1], [np.nan], [1]]))
    assert list(solution.converged) == [False, True, False, True]
    assert np.all((solution.status == alvi.Status.nonfinite) != solution.converged)
    close(reports, [DROPPED, EXACT, DROPPED, EXACT], 0)
    close(gradient, jax.grad(unrolled)(W, XS[1::2]), 1e-8)
    (gradient, reports), _ = run(-XS)
    close(gradient, 0, 0)
    close(reports, [DROPPED] * 4, 0)


@pytest.mark.parametrize("steps", [0, 2])
def test_a_truncated_gradient_is_a_partial_neumann_series(steps):
    adjoint = alvi.TruncatedAdjoint(rtol=1e-9, max_steps=steps)
    layer = alvi.FixedPointLayer(lambda z, x: z / 2 + x, 0.0, adjoint=adjoint)
    slope, report = jax.jit(jax.grad(lambda x, r: layer.solve(x, report=r).value, (0, 1)))(
        1.0, jnp.zeros(3)
    )
    close(slope, 2 - 0.5**steps)
    close(report, TRUNCATED, 0)


@pytest.mark.parametrize(
    ("max_steps", "linear_solver", "expected"),
    [(99, None, EXACT), (1, None, TRUNCATED), (1, lx.GMRES(0.5, 0.5, restart=1), DROPPED)],
)
def test_the_implicit_adjoint_reports_too(max_steps, linear_solver, expected):
    adjoint = alvi.ImplicitAdjoint(linear_solver=linear_solver)
    layer = alvi.FixedPointLayer(cell, jnp.zeros(6), max_steps=max_steps, adjoint=adjoint)
    (gradient, reports), _ = gradient_and_report(layer.solve)(XS)
    close(reports, [expected] * 4, 0)
    assert np.all(gradient == 0) == (expected is DROPPED)


def test_a_pytree_and_a_module_have_forward_and_second_derivatives():
    class Cell(eqx.Module):
        rate: jax.Array

        def __call__(self, z, x):
            return {"a": self.rate * z["a"] + x, "b": z["b"] / 2 + 1e-6 * z["a"] ** 2}

    def value(rate):
        layer = alvi.FixedPointLayer(Cell(rate), {"a": 0.0, "b": 0.0}, rtol=1e-10, max_steps=99)
        return 1e6 * layer(1.0)["b"]  # 2 / (1 - rate)²

    close(jax.jit(jax.hessian(value))(jnp.array(0.5)), 12 / 0.5**4, 1e-5)


@pytest.mark.slow
def test_a_cell_with_only_a_reverse_mode():
    tanh = jax.custom_vjp(jnp.tanh)
    tanh.defvjp(lambda v: (jnp.tanh(v),) * 2, lambda y, g: (g * (1 - y**2),))
    layer = alvi.FixedPointLayer(
        lambda z, a: tanh(a[0] @ z + jnp.log(a[1])), jnp.zeros(6), rtol=1e-10, max_steps=99
    )
    (gradient, _), _ = gradient_and_report(layer.solve)(XS)
    close(gradient, jax.grad(unrolled)(W, XS), 1e-8)


def test_the_status_is_true_of_the_returned_point():
    """Rates that are fast, slow, oscillating and expansive; the last cell has no fixed point."""
    layer = alvi.FixedPointLayer(
        lambda z, a: a * z + 1 + jnp.where(a == 1, jnp.sin(z), 0) / 100, 0.0
    )
    rates = jnp.array([0.3, 0.999, -1.0, -20.0, 1.0])
    solution = eqx.filter_jit(layer.solve_batch)(rates)
    assert list(solution.converged) == [True] * 4 + [False]
    close(solution.value[:4] * (1 - rates[:4]), 1, 1e-3)
    close(solution.residual[:4], abs(solution.value * (rates - 1) + 1)[:4])
    close(solution.value[0], layer(rates[0]), 1e-14)  # whatever else is in the batch
    assert np.all(eqx.filter_jit(layer.solve_batch)(rates, solution).stats.steps[:4] == 0)


def slow_network():
    """Its Jacobian at the solution has a spectral radius of about 0.985."""
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(40, 40)))[0]
    return basis * np.linspace(-0.5, 0.987, 40) @ basis.T, 1e-3 * rng.normal(size=40)


def test_acceleration_saves_two_thirds_of_the_evaluations():
    problem, args = alvi.VI(lambda z, a: z - jnp.tanh(a[0] @ z + a[1])), slow_network()
    fast, plain = (
        alvi.solve(problem, jnp.zeros(40), args, solver=alvi.FixedPoint(memory), rtol=1e-6)
        for memory in (5, 0)
    )
    close(fast.value, plain.value, 1e-6)
    assert 3 * fast.stats.operator_evals <= plain.stats.operator_evals


def test_fixed_point_needs_no_derivative_and_no_unit():
    def operator(u, _):
        return jax.pure_callback(lambda u: 1e3 * (u + u**3 - np.array([2.0, -1])), u, u)

    problem = alvi.VI(operator, alvi.sets.NonNegative())
    close(alvi.solve(problem, jnp.ones(2) / 2, solver=alvi.FixedPoint()).value, [1, 0])


def test_the_penalty_estimates_the_norm_of_the_jacobian():
    layer = alvi.FixedPointLayer(lambda z, x: W @ z + x, jnp.zeros(6))
    keys = jax.random.split(jax.random.key(0), 4000)
    estimates = jax.vmap(lambda key: layer.jacobian_penalty(XS[0], XS[1], key=key))(keys)
    close(estimates.mean(), np.mean(W**2) * 6, 5e-3)


@pytest.mark.parametrize("side", [2, 3])
def test_a_convolution_is_monotone_for_any_weights(side):
    operator = alvi.MonotoneConv(1, 2, side, key=jax.random.key(0))
    operator = jax.tree.map(lambda weights: 30 * weights, operator)
    H = jax.jacobian(operator)(jnp.zeros((2, 3, 4)), jnp.ones((1, 3, 4))).reshape(24, 24)
    assert np.linalg.eigvalsh(H + H.T)[0] / 2 >= 0.5 - 1e-9


def test_a_convolutional_layer_is_solved_and_differentiated_without_a_matrix():
    operator = alvi.MonotoneConv(1, 3, key=jax.random.key(0))
    x, u0 = np.random.default_rng(0).normal(size=(1, 6, 6)), jnp.zeros((3, 6, 6))

    def loss(operator):
        u = alvi.EquilibriumLayer(alvi.VI(operator, alvi.sets.NonNegative()), u0)(x)
        return jnp.sum(u), u

    program = jax.jit(jax.grad(loss, has_aux=True)).lower(operator)
    assert "108x108" not in program.as_text()
    compiled = program.compile()
    for weights in (operator, jax.tree.map(lambda weights: 8 * weights, operator)):
        gradient, u = compiled(weights)
        close(jnp.minimum(u, weights(u, x)), 0)
        H, free = np.reshape(jax.jacobian(weights)(u, x), (108, 108)), np.ravel(u > 0)
        slopes = np.zeros(108)
        slopes[free] = np.linalg.solve(H[np.ix_(free, free)].T, np.ones(free.sum()))
        close(gradient.injection.bias.ravel(), slopes.reshape(3, -1).sum(1), 1e-6)


@pytest.mark.slow
def test_a_warm_start_brings_its_multipliers():
    problem = alvi.VI(lambda u, x: u - x, constraints=alvi.Inequality(lambda u, _: u.sum() - 1))
    layer = alvi.EquilibriumLayer(problem, jnp.zeros(6), solver=alvi.Extragradient(), atol=1e-6)
    cold = layer.solve_batch(XS)
    assert np.all(layer.solve_batch(XS, cold).stats.steps == 0)
    first = jax.tree.map(lambda leaf: leaf[0], cold)
    assert layer.solve(XS[0], first).stats.steps == 0 < layer.solve(XS[0], first.value).stats.steps


def test_the_truncated_adjoint_serves_bounds_and_constraints():
    budget = alvi.Inequality(lambda u, _: u.sum() - 1)
    problem = alvi.VI(lambda u, x: u - x, alvi.sets.NonNegative(), constraints=budget)
    options = {"solver": alvi.Extragradient(), "adjoint": alvi.TruncatedAdjoint(1e-9, 99)}
    slopes = jax.grad(lambda x: alvi.solve(problem, jnp.zeros(3), x, **options).value[0])
    close(jax.jit(slopes)(jnp.array([1.0, 1.2, -1.0])), [0.5, -0.5, 0])


def test_a_layer_that_throws_does_so_in_its_gradient_too():
    layer = alvi.FixedPointLayer(lambda z, x: jnp.cos(z) + x, 0.0, max_steps=1, throw=True)
    with pytest.raises(Exception, match="max_steps"):
        jax.block_until_ready(jax.jit(jax.grad(layer))(0.0))


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("cell", lambda: alvi.FixedPointLayer(lambda z, x: z[1:], jnp.zeros(3))(1.0)),
        ("cell", lambda: alvi.FixedPointLayer(lambda z, x: (z, z), jnp.zeros(3))(1.0)),
        ("cell", lambda: alvi.FixedPointLayer(3, 0.0)),
        ("z0", lambda: alvi.FixedPointLayer(cell, None)),
        ("rtol", lambda: alvi.FixedPointLayer(cell, 0.0, rtol=-1.0)),
        ("start", lambda: alvi.FixedPointLayer(cell, 0.0).solve(1.0, jnp.zeros(2))),
        ("report", lambda: alvi.FixedPointLayer(cell, 0.0).solve(1.0, report=0.0)),
        ("max_steps", lambda: alvi.TruncatedAdjoint(max_steps=-1)),
        ("memory", lambda: alvi.FixedPoint(memory=-1)),
        ("kernel_size", lambda: alvi.MonotoneConv(1, 1, 0, key=jax.random.key(0))),
        ("x", lambda: alvi.MonotoneConv(1, 1, key=jax.random.key(0))(XS[None], XS)),
    ],
)
def test_bad_input_is_named(name, call):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        call()


@pytest.mark.parametrize("shared", [False, True])
def test_a_batch_has_a_report_for_each_instance_or_for_all(shared):
    options = {"solver": alvi.FixedPoint(), "adjoint": alvi.TruncatedAdjoint(), "throw": False}
    layers = (
        alvi.EquilibriumLayer(alvi.VI(lambda z, x: z - jnp.log(x)), 0.0, atol=1e-9, **options),
        alvi.FixedPointLayer(lambda z, x: jnp.log(x), 0.0),
    )

    def total(xs, report):
        return sum(layer.solve_batch(xs, report=report).value.sum() for layer in layers)

    expected = 2 * np.array([EXACT, DROPPED, EXACT])
    expected = expected.sum(0) if shared else expected
    slopes, report = jax.jit(jax.grad(total, (0, 1)))(np.array([2.0, -1, 4]), 0 * expected)
    close(slopes, [1, 0, 0.5])
    close(report, expected)


def test_a_gradient_through_a_small_entry_is_not_cut_off_at_its_start():
    layer = alvi.FixedPointLayer(lambda z, x: jnp.stack([1e-4 * z[1], 1e4 * x]), jnp.zeros(2))
    close(jax.grad(lambda x: layer(x)[0])(1.0), 1)
