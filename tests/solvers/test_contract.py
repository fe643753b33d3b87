"""What every solver promises."""

from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import alvi_jax as alvi

from .helpers import ROTATION, monotone_matrix, on_box, polynomial

NAMES = (
    "ALAVI Newton Hybrid EALM IALEM LIALEM IPPEM ProjectionProximal GapDescent CostApproximation "
    "Extragradient GoldenRatio OptaxSolver"
).split()
EYE, ZERO = np.eye(2), np.zeros((2, 2))
BOX_CASES = {
    "unconstrained": (on_box(EYE + 2 * ROTATION, [-5, 0], [0, 0]), [1, 2]),
    "complementarity": (on_box([[2, 1], [-1, 1]], [-2, 3], [3, 3], lower=0.0), [1, 0]),
    "rotation": (on_box(ROTATION, [-0.25, 0.5], [1, -1], -1.0, 1.0), [0.5, 0.25]),
    "no slope": (on_box(ZERO, [1, -2], [0, 0], -1.0, 1.0), [-1, 1]),
    "cubic": (on_box(EYE, [-2, 10], [9, 9], cube=1.0), [1, -2]),
    "large": (on_box(1e6 * EYE, [-3e6, 1e6], [0, 0]), [3, -1]),
    "small": (on_box(1e-6 * EYE, [-3e-6, 1e-6], [0, 0]), [3, -1]),
    "solved": (on_box(EYE, [-1, -1], [1, 1]), [1, 1]),
    "held": (on_box(EYE, [-2, 1], [0, 0], lower=0.0, cube=1.0), [1, 0]),
}
HELD_HARD = {
    "held by 1e30": (on_box(EYE, [-2, 1e30], [0, 0], lower=0.0, cube=1.0), [1, 0]),
    "by a varying 1e30": (on_box([[1, 0], [1e30, 1]], [-2, 1e30], [0, 0], 0.0, cube=1.0), [1, 0]),
    "pushed by 1e30": (on_box(EYE, [-2, 1e30], [0, 1], lower=0.0, cube=1.0), [1, 0]),
}
FAILURES = {
    "nonfinite": on_box(EYE, [np.nan, 0], [1, 1]),
    "unsolvable": on_box(ZERO, [-1, -1], [0, 0], lower=0.0),
}


@pytest.mark.parametrize("name", [*NAMES, "InteriorPoint"])
def test_boxes_and_failures_in_float32_under_vmap(name):
    def solve(instance):
        unit = instance[2][0][0, 0]
        options = {"atol": 1e-5 * jnp.where(unit == 0, 1, unit), "max_steps": 3000, "throw": False}
        return alvi.solve(*instance, solver=getattr(alvi, name)(), **options)

    hard = {} if name in ("ALAVI", "Newton", "Hybrid", "InteriorPoint") else HELD_HARD
    cases = BOX_CASES | hard
    instances = {case: pair[0] for case, pair in cases.items()} | FAILURES
    batch = jax.vmap(solve)(jax.tree.map(lambda *x: np.array(x, "f4"), *instances.values()))
    batch = jax.tree.map(np.asarray, batch)
    found = {case: jax.tree.map(itemgetter(i), batch) for i, case in enumerate(instances)}
    assert batch.value.dtype == np.float32
    for case, (_, expected) in cases.items():
        assert found[case].converged, case
        np.testing.assert_allclose(found[case].value, expected, atol=1e-4, err_msg=case)
    for case in hard:
        assert found[case].stats.operator_evals <= 2 * found["held"].stats.operator_evals, case
    assert found["solved"].stats.steps <= 1
    assert found["nonfinite"].status == alvi.Status.nonfinite
    # Newton finds no direction in which the residual falls; the others follow G for ever.
    assert found["unsolvable"].status == getattr(
        alvi.Status, "stalled" if name == "Newton" else "diverged"
    )
    assert np.all(np.isfinite(found["unsolvable"].value))


def in_disc(u, args):
    return u[0] ** 2 + u[1] ** 2 - 0.25


def in_cone(u, args):
    return jnp.stack([u[2], u[0], u[3]])


def planted_conic_problem(symmetric, slack):
    """A ball, an L1 term and three kinds of constraint, with G shifted to fit a chosen answer."""
    u, disc, cone, plane = np.array([0.3, -0.4, 0.5, 0.4, 0.1]), 0.7, [0.5, -0.3, -0.4], 0.2
    row, matrix = np.array([[0.0, 0, 0, 1, 1]]), monotone_matrix(5, 0, symmetric)
    reaction = disc * 2 * u * [1, 1, 0, 0, 0] - [cone[1], 0, cone[0], cone[2], 0] + plane * row[0]
    offset = -(matrix @ u + reaction + 0.1 * np.sign(u) + 0.3 * u)
    constraints = [
        alvi.Inequality(in_disc),
        alvi.InCone(in_cone, alvi.sets.SecondOrderCone()),
        alvi.LinearEquality(row, row @ u),
        alvi.LinearInequality(np.eye(5)[:1], slack),
    ]
    ball = alvi.sets.Ball(float(np.linalg.norm(u)))
    problem = alvi.VI(polynomial, ball, alvi.regularizers.L1(0.1), constraints)
    return (problem, np.ones(5), (matrix, offset, 0.0, 0.0)), u, (disc, cone, [plane], [0])


@pytest.mark.slow_for("EALM", "Hybrid", "IPPEM", "Newton", "ProjectionProximal")
@pytest.mark.parametrize("name", NAMES)
def test_conic_constraints_and_a_regularizer(name):
    for symmetric, slack in ((1.0, 1e30), (0.0, 9.0)):
        instance, u, multipliers = planted_conic_problem(symmetric, slack)
        solution = alvi.solve(*instance, solver=getattr(alvi, name)(), rtol=0, atol=1e-10)
        np.testing.assert_allclose(solution.value, u, atol=1e-7)
        for found, expected in zip(solution.multipliers, multipliers, strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-6)


def entropic(u, t):
    return jnp.log(u) - t


def test_float32_gradients_under_vmap_with_a_bad_instance():
    problem, solver = alvi.VI(entropic, alvi.sets.NonNegative()), alvi.Extragradient()

    def first_entry(t):
        solution = alvi.solve(problem, jnp.full(2, 0.5, t.dtype), t, solver=solver, throw=False)
        return solution.value[0], solution.converged

    t = np.array([[0, 1], [-2, -1], [np.nan, 0]], np.float32)
    (value, converged), gradient = jax.jit(jax.vmap(jax.value_and_grad(first_entry, has_aux=True)))(
        t
    )
    assert value.dtype == np.float32 and converged.tolist() == [True, True, False]
    np.testing.assert_allclose(value[:2], np.exp(t[:2, 0]), atol=1e-4)
    np.testing.assert_allclose(gradient[:2, 0], np.exp(t[:2, 0]), atol=1e-3)


@pytest.mark.parametrize(
    "solver", [alvi.Extragradient(), alvi.GoldenRatio(), alvi.OptaxSolver()], ids=type
)
def test_unrolled_gradient(solver):
    problem, u0, (matrix, offset, *rest) = on_box(EYE + 2 * ROTATION, [-5, 0], [0, 0], -9.0, 9.0)

    def first_entry(offset):
        options = {"solver": solver, "adjoint": alvi.UnrolledAdjoint()}
        return alvi.solve(problem, u0, (matrix, offset, *rest), **options).value[0]

    np.testing.assert_allclose(jax.grad(first_entry)(offset), [-0.2, 0.4], atol=1e-6)


@pytest.mark.parametrize("name", ["IALEM", "ProjectionProximal", "GapDescent", "Extragradient"])
def test_every_evaluation_is_counted(name):
    calls = []

    def operator(u, _):
        jax.debug.callback(lambda _: calls.append(1), u)
        return u**3 + u - 2

    solution = alvi.solve(alvi.VI(operator), 3.0, solver=getattr(alvi, name)(), rtol=0, atol=1e-4)
    jax.effects_barrier()
    assert solution.stats.operator_evals == len(calls) > solution.stats.steps


def on_the_host(u, _):
    return jax.pure_callback(np.negative, u, u)


CONSTRAINED = alvi.VI(entropic, constraints=[alvi.LinearInequality(EYE, np.ones(2))])
OPAQUE = alvi.VI(entropic, regularizer=alvi.regularizers.Prox(lambda u, step: u / (1 + step)))


@pytest.mark.parametrize(
    ("problem", "solver", "alternative"),
    [
        (alvi.VI(on_the_host), alvi.GapDescent(), "Extragradient"),
        (alvi.VI(on_the_host), alvi.IALEM(inner=alvi.Newton()), "ALAVI"),
        (OPAQUE, alvi.CostApproximation(), "Extragradient"),
        (CONSTRAINED, alvi.GapDescent(proximal=False), "IALEM"),
        (CONSTRAINED, alvi.CostApproximation(modified=False), "IALEM"),
        (OPAQUE, alvi.CostApproximation("nonlinear_jacobi"), "jacobi"),
        (CONSTRAINED, alvi.OptaxSolver(optax.lbfgs()), "Newton"),
    ],
)
def test_a_refusal_names_another_solver(problem, solver, alternative):
    with pytest.raises(ValueError, match=alternative):
        alvi.solve(problem, np.ones(2), np.zeros(2), solver=solver)


@pytest.mark.parametrize(
    ("solver", "option", "value"),
    [
        (alvi.EALM, "gamma", [1.0, -1.0]),
        (alvi.EALM, "gamma", []),
        (alvi.IALEM, "sigma", 1.0),
        (alvi.IALEM, "inner", alvi.Newton),
        (alvi.IPPEM, "correction", "none"),
        (alvi.LIALEM, "max_inner_steps", 0),
        (alvi.ProjectionProximal, "beta", 0.0),
        (alvi.ProjectionProximal, "inexact", 2.0),
        (alvi.ProjectionProximal, "memory", 0),
        (alvi.GapDescent, "phi", 1.0),
        (alvi.GapDescent, "alpha", np.ones(2)),
        (alvi.CostApproximation, "approximation", "sor"),
        (alvi.CostApproximation, "metric", ROTATION),
        (alvi.CostApproximation, "metric", [1.0, 0.0]),
        (alvi.Extragradient, "step_size", -1.0),
        (alvi.GoldenRatio, "phi", 2.0),
        (alvi.OptaxSolver, "optimizer", optax.adam),
    ],
)
def test_a_bad_option_is_named(solver, option, value):
    with pytest.raises((TypeError, ValueError), match=f"`{option}`"):
        solver(**{option: value})
