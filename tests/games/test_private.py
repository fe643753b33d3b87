"""Private constraints and weights, on the costs (x - 1)² and (y - 0.5)² with x + y <= limit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alvi_jax as alvi
from alvi_jax import games

COSTS = [lambda u, _: (u[0] - 1) ** 2, lambda u, _: (u[1] - 0.5) ** 2]
BUDGET = alvi.Inequality(lambda u, limit: u[0] + u[1] - limit)
CAP = alvi.Inequality(lambda u, _: u[1] - 0.25)
START, NEWTON = (0.0, 0.0), alvi.Newton()
COUPLED = games.nash(COSTS, private=[BUDGET, None], weights=[2, 3])


def test_weights_divide_the_shared_price_and_leave_private_ones():
    def solve(cap):
        own = alvi.Inequality(jax.tree_util.Partial(lambda cap, u, _: u[1] - cap, cap))
        game = games.nash(COSTS, shared=BUDGET, private=[[], [own]], weights=np.array([1, 3]))
        solution = alvi.solve(game, START, 1.0, solver=NEWTON)
        return solution.value, games.player_multipliers(game, solution.multipliers)

    solve = jax.jit(solve)
    value, (first, second) = solve(1.0)
    assert_allclose([*value, *first, *second], [0.625, 0.375, 0.75, 0.25, 0], atol=1e-8)
    # Each player's marginal gain is the sum of its multipliers: 0.5 for both.
    value, (first, second) = solve(0.25)
    assert_allclose([*value, *first, *second], [0.75, 0.25, 0.5, 1 / 6, 1 / 3], atol=1e-8)


def test_a_private_constraint_moves_only_its_player():
    def solve(limit, **options):
        return alvi.solve(COUPLED, START, limit, solver=NEWTON, **options)

    def outputs(limit):
        solution = solve(limit)
        return jnp.stack([*solution.value, *solution.multipliers])

    values, slopes = jax.jvp(outputs, (1.0,), (1.0,))
    assert_allclose(values, [0.5, 0.5, 1], atol=1e-8)
    assert_allclose(slopes, [1, 0, -2], atol=1e-7)


def test_the_multipliers_of_private_constraints_warm_start():
    options = {"solver": alvi.Extragradient(0.1), "max_steps": 0, "throw": False}
    assert alvi.solve(COUPLED, (0.5, 0.5), 1.0, multipliers=(1.0,), **options).residual == 0
    assert alvi.solve(COUPLED, (0.5, 0.5), 1.0, multipliers=(0.0,), **options).residual > 1


@pytest.mark.slow
def test_only_its_own_player_is_held_to_a_private_constraint_when_deviating():
    result = games.deviation_gains(COUPLED, (0.6, 0.2), 1.0)
    assert result.converged
    assert_allclose(result.responses, [0.8, 0.5], atol=1e-7)
    assert_allclose(result.gains, [0.4**2 - 0.2**2, 0.3**2], atol=1e-7)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: games.nash(COSTS, private=[CAP]), "private"),
        (lambda: games.nash(COSTS, private=CAP), "private"),
        (lambda: games.nash(COSTS, private=[None, [sum]]), r"private\[1\]"),
        (lambda: games.nash(COSTS, weights=[1.0]), "weights"),
        (lambda: games.nash(COSTS, weights=[1.0, 0.0]), "weights"),
        (lambda: games.nash(COSTS, weights=np.ones((2, 2))), "weights"),
        (lambda: games.player_multipliers(COUPLED, ()), "multipliers"),
        (lambda: alvi.solve(COUPLED, np.zeros(2), 1.0), "u0"),
        (lambda: alvi.select(COUPLED, START, 1.0, objective=COSTS[0]), r"private\[0\]"),
    ],
)
def test_bad_arguments_are_named(call, name):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        call()


def test_it_keeps_the_regularizer_aux_and_sparsity():
    problem = alvi.VI(
        lambda u, args: (COUPLED.operator(u, args), u[0] + u[1]),
        regularizer=alvi.regularizers.L1(1.2),
        constraints=COUPLED.constraints,
        sparsity=np.eye(2),
        has_aux=True,
    )
    solution = alvi.solve(problem, START, 0.8, solver=alvi.Newton("sparse"))
    assert_allclose([*solution.value, solution.aux], [0.5, 0.3, 0.8], atol=1e-8)


def test_layers_batches_steppers_and_diagnostics_take_it():
    layer, limits = alvi.EquilibriumLayer(COUPLED, START, solver=NEWTON), jnp.array([1.0, 2.0])
    assert_allclose(layer.solve_batch(limits).value, [[0.5, 1], [0.5, 0.5]], atol=1e-8)
    assert_allclose(jax.grad(lambda limit: layer(limit)[0])(1.0), 1, atol=1e-7)
    stepper = alvi.Stepper(COUPLED, alvi.Extragradient(0.1))
    state = jax.lax.fori_loop(0, 2000, lambda _, s: stepper.step(s, 1.0), stepper.init(START, 1.0))
    assert_allclose(state.value, [0.5, 0.5], atol=1e-6)
    assert alvi.diagnostics.kkt_error(COUPLED, (0.5, 0.5), (1.0,), 1.0) == 0
