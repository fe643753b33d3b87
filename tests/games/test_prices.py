"""The prices of anarchy and stability, against closed forms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import alvi_jax as alvi
from alvi_jax import games

from .common import BEST, GAME, NEAREST, START, WORST, bowl


@pytest.mark.slow
def test_the_papers_game():
    anarchy = games.price_of_anarchy(GAME, bowl, START, NEAREST)
    stability = games.price_of_stability(GAME, bowl, START, NEAREST)
    assert anarchy.converged and stability.converged
    assert_allclose([anarchy.ratio, stability.ratio], [3700 / 221, 1], rtol=1e-9)
    assert_allclose([anarchy.equilibrium, stability.equilibrium], [WORST, BEST], atol=1e-9)
    assert_allclose([anarchy.optimum, stability.optimum], [BEST, BEST], atol=1e-9)


def loss(u, args):
    return 20 - args[0] * u[0] * u[1] + args[1] * u[0]


def test_a_row_that_is_zero_only_up_to_rounding():
    """At every equilibrium the first player's slope is 1 - 0.1 × 10, or the like."""
    costs, ratios = [loss, lambda u, args: -loss(u, args)], []

    def size(u, _):
        return u[0] ** 2 + u[1] ** 2

    for slope, least in [(0.1, 10.0), (0.7, 10.0), (1 / 3, 0.3), (1e3 / 7, 49.0)]:
        boxes = [alvi.sets.Box(1.1 * least, 6 * least), alvi.sets.Box(least, 5 * least)]
        start, args = (4 * least, 4 * least), (slope, slope * least)
        ratios.append(games.price_of_anarchy(games.nash(costs, boxes), size, start, args).ratio)
    assert_allclose(ratios, 3700 / 221, rtol=1e-8)


@pytest.mark.slow_for("0")
@pytest.mark.parametrize("seed", range(4))
def test_other_starts_escape_a_local_worst(seed):
    """Both ends of the segment are locally worst, and the first start lies by the milder one."""
    args, start = (1.0, 40.0, 1.0), np.array([55.0, 10.0])
    price = games.price_of_anarchy(GAME, bowl, start, args, key=jax.random.key(seed))
    assert_allclose([price.equilibrium, price.optimum], [BEST, [40, 40]], atol=1e-7)
    assert_allclose(price.ratio, 1 + (29**2 + 30**2) / 2)


@pytest.mark.parametrize("least", [0.0, -1.0])
def test_an_optimum_that_is_not_positive_is_explained(least):
    with pytest.raises(ValueError, match="`social_cost` is zero, negative"):
        games.price_of_anarchy(GAME, bowl, START, (1.0, 20.0, least))


def test_a_small_positive_optimum_is_not_taken_for_zero():
    assert_allclose(games.price_of_stability(GAME, bowl, START, (1.0, 20.0, 1e-6)).ratio, 5e7 + 1)


@pytest.mark.slow
def test_egalitarian_welfare_on_its_kink():
    costs = [lambda u, _: 1 + (u[0] - 1) ** 2 + u[1], lambda u, _: 1 + 2 * (u[1] - 1) ** 2 + u[0]]
    game = games.nash(costs, alvi.sets.Box(0.0, 2.0), alvi.LinearInequality(np.ones((1, 2)), 1.5))
    price = games.price_of_anarchy(game, games.egalitarian(game), (0.0, 0.0), starts=4)
    above = [{"type": "ineq", "fun": lambda z, cost=cost: z[2] - cost(z, None)} for cost in costs]
    epigraph = minimize(lambda z: z[2], [0.5, 0.5, 3], constraints=above, tol=1e-14)
    assert_allclose(price.equilibrium, [2 / 3, 5 / 6], atol=1e-8)
    assert_allclose(price.optimum, epigraph.x[:2], atol=1e-6)
    assert_allclose(price.ratio, costs[0]((2 / 3, 5 / 6), None) / epigraph.fun, rtol=1e-8)


@pytest.mark.parametrize(
    ("cost", "options", "name"),
    [
        (1.0, {}, "social_cost"),
        (lambda u, _: u, {}, "social_cost"),
        (bowl, {"starts": 0}, "starts"),
        (bowl, {"key": 1}, "key"),
    ],
)
def test_bad_arguments_are_named(cost, options, name):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        games.price_of_anarchy(GAME, cost, START, NEAREST, **options)
