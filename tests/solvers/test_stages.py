"""The stages with which the default solver opens, as layers under `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alvi_jax as alvi

from ..helpers import affine, close, monotone_affine, shift


def stages_run(solution):
    return [stage.solver for stage in solution.stages if np.any(stage.steps)]


def sparsemax(z):
    ordered = np.sort(z)[::-1]
    return np.maximum(z - np.max((np.cumsum(ordered) - 1) / np.arange(1, z.size + 1)), 0)


@pytest.mark.slow_for("simplex")
@pytest.mark.parametrize(
    ("domain", "project"),
    [(alvi.sets.Box(-0.4, 0.3), lambda z: z.clip(-0.4, 0.3)), (alvi.sets.Simplex(), sparsemax)],
    ids=["box", "simplex"],
)
def test_pivoting_takes_a_domain_and_a_matrix_for_each_instance(domain, project):
    data = zip(*(monotone_affine(seed, 6) for seed in range(5)), strict=True)
    M, q = (np.float32(part) for part in data)
    solution = jax.vmap(lambda *args: alvi.solve(alvi.VI(affine, domain), 0 * q[0], args))(M, q)
    assert stages_run(solution) == ["ActiveSet"]
    for u, *args in zip(np.asarray(solution.value), M, q, strict=True):
        close(project(u - affine(u, args)), u, 1e-5)


def test_a_network_is_iterated_and_has_the_gradient_of_its_unrolled_loop():
    rng = np.random.default_rng(0)
    W, xs = rng.normal(size=(64, 64)) / 20, rng.normal(size=(3, 64))
    network = alvi.VI(lambda u, args: u - jnp.tanh(args[0] @ u + args[1]))

    def loss(W):
        solution = jax.vmap(lambda x: alvi.solve(network, 0 * x, (W, x)))(xs)
        return jnp.sum(solution.value**2), solution

    def unrolled(W):
        return jnp.sum(jax.lax.fori_loop(0, 200, lambda _, u: jnp.tanh(u @ W.T + xs), 0 * xs) ** 2)

    gradient, solution = jax.jit(jax.grad(loss, has_aux=True))(W)
    assert stages_run(solution) == ["FixedPoint"]
    close(gradient, jax.grad(unrolled)(W))


@pytest.mark.parametrize(("keep", "expected"), [("best", 0), ("last", 3)])
def test_an_unfinished_solve_returns_the_point_that_is_asked_for(keep, expected):
    """A step of 3 on u - 1 overshoots, so the start stays the best point."""
    options = {"solver": alvi.ALAVI(alpha=3.0), "max_steps": 1, "atol": 1e-9, "throw": False}
    close(alvi.solve(alvi.VI(shift), 0.0, 1.0, keep=keep, **options).value, expected)


@pytest.mark.slow_for("0")
@pytest.mark.parametrize("limit", [0, 3, 9])
def test_the_step_limit_the_counts_and_the_history_cover_all_stages(limit):
    """Pivoting cannot invert this matrix, so Newton takes over."""
    problem = alvi.VI(affine, alvi.sets.Simplex())
    args = np.ones((6, 6)), np.arange(6.0)
    solution = alvi.solve(problem, np.ones(6), args, max_steps=limit, history=4, throw=False)
    assert sum(stage.steps for stage in solution.stages) == solution.stats.steps <= limit
    assert solution.history.steps[-1] == solution.stats.steps
    assert solution.converged or solution.status == alvi.Status.max_steps


def test_newton_and_alavi_hand_over_in_some_lanes_only():
    """From 0, Newton sticks at a false minimum of Billups' residual. From 3 it does not."""
    problem, options = alvi.problems.billups().problem, {"atol": 1e-10}
    solution = jax.vmap(lambda u0: alvi.solve(problem, u0, **options))(jnp.array([[0.0], [3.0]]))
    close(solution.value, np.full((2, 1), 1 + 1.01**0.5))
    newton, alavi = (stage.steps for stage in solution.stages)
    assert np.all(newton > 0) and alavi[0] > 0 == alavi[1]


def test_policy_iteration_lays_a_string_on_an_obstacle():
    """Unloaded, the string runs straight from each end to the tip of a spike."""
    floor = np.where(np.arange(599) == 199, 1.0, -1.0)
    problem = alvi.VI(lambda u, _: -jnp.diff(jnp.pad(u, 1), 2), alvi.sets.Box(floor))
    solution = alvi.solve(problem, np.zeros(599))
    assert stages_run(solution) == ["PolicyIteration"]
    close(solution.value, np.interp(np.arange(1, 600), [0, 200, 600], [0, 1, 0]))


def test_a_monotone_network_has_one_stage_which_keeps_to_the_limit():
    operator = alvi.MonotoneOperator(2, 8, key=jax.random.key(0))
    problem, x = alvi.VI(operator, alvi.sets.NonNegative()), jnp.ones(2)
    short, whole = (
        alvi.solve(problem, jnp.zeros(8), x, max_steps=k, throw=False) for k in (3, 999)
    )
    assert [(stage.solver, stage.steps) for stage in short.stages] == [("FixedPoint", 3)]
    assert short.status == alvi.Status.max_steps and whole.converged
    close(jnp.minimum(whole.value, operator(whole.value, x)), 0)


@pytest.mark.parametrize("solver", [alvi.ActiveSet(), alvi.FixedPoint()])
def test_a_specialist_alone_has_the_verdict_and_the_derivative(solver):
    @jax.jit
    def solve(*args):
        solution = alvi.solve(alvi.VI(affine), jnp.zeros(4), args, solver=solver, throw=False)
        return solution.value.sum(), solution

    M, q = monotone_affine(0, 4)
    gradient = jax.jit(jax.grad(solve, argnums=1, has_aux=True))
    slopes, solution = gradient(M, q)
    assert solution.converged and len(solution.stages) == 1
    close(solution.value, np.linalg.solve(M, -q))
    close(slopes, -np.linalg.inv(M).sum(0))
    assert not gradient(0 * M, q)[1].converged


@pytest.mark.parametrize("solver", [alvi.ActiveSet(), alvi.FixedPoint()])
def test_a_specialist_refuses_what_is_beyond_it(solver):
    problem = alvi.VI(shift, constraints=alvi.Inequality(lambda u, _: u**2 - 1))
    with pytest.raises(ValueError, match=f"`{type(solver).__name__}`.*default solver"):
        alvi.solve(problem, 0.0, 2.0, solver=solver)
