"""Games built from their costs, against published solutions and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import alvi_jax as alvi
from alvi_jax import games
from alvi_jax.sets import Box, NonNegative, Simplex


def quadratic_cost(i, x, args):
    return x[i] * (args[i][0] * x[i] + args[i][1] * x[1 - i] + args[i][2])


def two_players(upper, sign, limit):
    costs = [FIRST_COST, SECOND_COST]
    return games.nash(costs, Box(0.0, upper), [alvi.LinearInequality(np.full((1, 2), sign), limit)])


FIRST_COST, SECOND_COST = (functools.partial(quadratic_cost, i) for i in (0, 1))
HARKER, HARKER_COSTS = two_players(10.0, 1.0, 15.0), ((1.0, 8 / 3, -34.0), (1.0, 1.25, -24.25))
ROSEN_COSTS = (0.5, -1.0, 0.0), (1.0, 1.0, 0.0)


def assert_equilibrium(solution, value, prices):
    assert_allclose(np.hstack(jax.tree.leaves(solution.value)), value, atol=2e-6)
    assert_allclose(solution.multipliers[0], prices, atol=1e-5)


def test_harker():
    assert_equilibrium(alvi.solve(HARKER, (0.0, 0.0), HARKER_COSTS), [5, 9], 0)


def test_rosen():
    game = two_players(np.inf, -1.0, -1.0)
    assert_equilibrium(alvi.solve(game, (1.0, 1.0), ROSEN_COSTS), [1, 0], 1)


def test_river_basin():
    def cost(i, a, b, x, _):
        return x[i] * (a + b * x[i] - 3 + 0.01 * sum(x))

    data = [(0, 0.10, 0.01), (1, 0.12, 0.05), (2, 0.15, 0.01)]
    limits = alvi.LinearInequality([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]], 100.0)
    game = games.nash([functools.partial(cost, *row) for row in data], NonNegative(), limits)
    solution = alvi.solve(game, (0.0, 0.0, 0.0))
    assert_equilibrium(solution, [21.144796, 16.027853, 2.725963], [0.57436, 0])


def test_internet_switching():
    capacity = alvi.LinearInequality(np.ones((1, 10)), 1.0)
    game = games.symmetric_nash(lambda x, s, i, _: -x / s * (1 - s), Box(0.01, np.inf), capacity)
    assert_equilibrium(alvi.solve(game, np.full(10, 0.01)), 0.09, 0)


def test_cournot():
    def cost(q, total, firm, _):
        unit, b = jnp.array([[10, 8, 6, 4, 2], [1.2, 1.1, 1, 0.9, 0.8]])[:, firm]
        production = unit * q + 5 * b / (b + 1) * (q / 5) ** ((b + 1) / b)
        return production - q * (5000 / total) ** (1 / 1.1)

    game = games.symmetric_nash(cost, NonNegative(), alvi.Inequality(lambda q, cap: q.sum() - cap))
    outputs = [36.932511, 41.818142, 43.706579, 42.659240, 39.178953]
    assert_equilibrium(alvi.solve(game, np.full(5, 10.0), 1000.0), outputs, 0)
    for cap, price in ((75.0, 27.928565), (150.0, 7.127068)):
        solution = alvi.solve(game, np.full(5, 10.0), cap)
        assert_allclose([solution.value.sum(), solution.multipliers[0]], [cap, price], atol=2e-6)


def linear_cournot(q, total, firm, unit_costs):
    return q * (unit_costs[firm] - 10 + total)


def test_the_program_does_not_grow_with_the_players():
    operator = games.symmetric_nash(linear_cournot).operator
    sizes = {len(jax.make_jaxpr(operator)(np.ones(n), np.ones(n)).eqns) for n in (3, 3000)}
    assert len(sizes) == 1


def test_stacked_and_listed_players_agree_on_pytrees():
    def share(own, player, weights):
        return weights[player] * own["effort"] ** 2

    def cost(own, total, player, weights):
        return own["price"] ** 2 * weights[player] + jnp.sin(total) @ own["effort"] * own["price"]

    def listed(player, u, weights):
        total = sum(share(own, other, weights) for other, own in enumerate(u))
        return cost(u[player], total, player, weights)

    rng = np.random.default_rng(0)
    u, weights = (
        {"effort": rng.normal(size=(3, 2)), "price": rng.normal(size=3)},
        rng.normal(size=3),
    )
    rows = tuple({name: leaf[i] for name, leaf in u.items()} for i in range(3))
    stacked = games.symmetric_nash(cost, contribution=share)
    separate = games.nash([functools.partial(listed, i) for i in range(3)])
    found, expected = (
        jax.jit(stacked.operator)(u, weights),
        jax.jit(separate.operator)(rows, weights),
    )
    for name in u:
        assert_allclose(found[name], np.stack([row[name] for row in expected]), atol=1e-12)
    costs = jax.jit(games.player_costs)(separate, rows, weights)
    assert_allclose(jax.jit(games.utilitarian(stacked))(u, weights), np.mean(costs))
    assert_allclose(jax.jit(games.egalitarian(stacked))(u, weights), np.max(costs))


def test_minimax_is_the_game_with_opposite_costs():
    def payoff(u, matrix):
        return u[0] @ matrix @ u[1]

    rng = np.random.default_rng(0)
    matrix, u = rng.normal(size=(2, 3)), (rng.normal(size=2), rng.normal(size=3))
    game = games.minimax(payoff, [Simplex(), None])
    assert_allclose(np.hstack(game.operator(u, matrix)), [*(matrix @ u[1]), *(-u[0] @ matrix)])
    assert_allclose(games.player_costs(game, u, matrix), np.array([1, -1]) * payoff(u, matrix))


@pytest.mark.slow_for("profile0-responses0-gains0")
@pytest.mark.parametrize(
    ("profile", "responses", "gains"),
    [
        ((5.0, 9.0), [5, 9], [0, 0]),
        ((9.5, 5.5), [9.5, 5.5], [0, 0]),  # an equilibrium too, but not the variational one
        ((2.0, 7.0), [23 / 3, 10], [(17 / 3) ** 2, 14.25]),
    ],
)
def test_deviations_in_harkers_game(profile, responses, gains):
    result = games.deviation_gains(HARKER, profile, HARKER_COSTS)
    assert result.converged
    assert_allclose(result.responses, responses, atol=1e-7)
    assert_allclose(result.gains, gains, atol=1e-7)


@pytest.mark.slow
def test_one_players_units_do_not_hide_anothers_gain():
    game = games.nash(
        [lambda u, _: 1e-4 * (u[0] / 1e4 - 1) ** 2, lambda u, _: (1e4 * u[1] - 1) ** 2]
    )
    result = games.deviation_gains(game, (np.float32(0), np.float32(0)))
    assert result.converged
    assert_allclose(result.gains, [1e-4, 1], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("profile", [[0.5, 1.0, 0.0, 0.25], [3.0, 2.0, 0.0, 0.0]])
def test_deviations_of_stacked_players(profile):
    u, unit, upper = (
        np.array(profile),
        np.array([1.0, 2.0, 3.0, 9.5]),
        np.array([9.0, 2.0, 1.0, 9.0]),
    )
    cap = alvi.LinearInequality(np.ones((1, 4)), 5.0)
    result = games.deviation_gains(
        games.symmetric_nash(linear_cournot, Box(0.0, upper), cap), u, unit
    )
    others = u.sum() - u
    best = np.clip((10 - unit - others) / 2, 0, np.minimum(upper, 5 - others))
    assert result.converged
    assert_allclose(result.responses, best, atol=1e-7)
    expected = u * (unit - 10 + u.sum()) - best * (unit - 10 + others + best)
    assert_allclose(result.gains, expected, atol=1e-7)


@pytest.mark.slow
def test_a_game_over_the_solutions_of_a_complementarity_problem():
    """0 <= u ⊥ (u₁ + u₂ - 1, u₁ + u₂ - 1) >= 0 is a segment. Rosen's players pick its end."""
    shared = alvi.VI(lambda u, _: (u[0] + u[1] - 1,) * 2, NonNegative())
    result = alvi.select(
        shared, (0.0, 3.0), ROSEN_COSTS, outer=games.nash([FIRST_COST, SECOND_COST])
    )
    assert_allclose(result.value, [1, 0], atol=1e-7)
    assert result.objective is None


def test_feasibility_is_equation_10():
    rng = np.random.default_rng(0)
    matrix, b, u = rng.normal(size=(2, 3)), rng.normal(size=2), np.array([1.0, -2.0, 0.5])
    convex = alvi.Inequality(lambda u, _: jnp.stack([u @ u - 1, u[1]]))
    problem = games.feasibility([alvi.LinearEquality(matrix, b), convex])
    expected = matrix.T @ (matrix @ u - b) + (u @ u - 1) * 2 * u
    assert_allclose(problem.operator(u, None), expected)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: games.nash([]), "costs"),
        (lambda: games.nash(linear_cournot), "costs"),
        (lambda: games.nash([sum, 1.0]), r"costs\[1\]"),
        (lambda: games.nash([sum, sum], [NonNegative()]), "domains"),
        (lambda: games.nash([sum], [(0, 1)]), "domains"),
        (lambda: games.nash([sum], shared=[sum]), "shared"),
        (lambda: alvi.solve(HARKER, np.zeros(2)), "u0"),
        (lambda: alvi.solve(games.nash([lambda u, _: u[0]]), (np.zeros(2),)), r"costs\[0\]"),
        (lambda: alvi.solve(games.symmetric_nash(linear_cournot), 0.0), "u0"),
        (lambda: games.deviation_gains(alvi.VI(sum), 0.0), "game"),
        (lambda: games.utilitarian(alvi.VI(sum)), "game"),
    ],
)
def test_bad_arguments_are_named(call, name):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        call()
