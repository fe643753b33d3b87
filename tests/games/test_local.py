"""Local equilibria, against curvatures that are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alvi_jax as alvi
from alvi_jax import games, sets
from alvi_jax._jax.control import replace

WELLS = games.nash(
    [
        lambda u, a: u[0] ** 4 / 4 - a * u[0] ** 2 / 2,
        lambda u, _: jnp.sum((u[1] - u[0]) ** 2),
    ]
)


def at(value, *multipliers):
    """A converged solution at this point."""
    zero = jnp.zeros(())
    return alvi.Solution(value, multipliers, zero, alvi.Status.converged, None, None, (), None)


def test_default_leaves_a_maximum_that_newton_finds():
    start, a = (0.1, jnp.zeros(2)), jnp.array([1.0, -1.0])
    sol = alvi.solve_batch(WELLS, start, a, in_axes=(None, None, 0), history=3)
    np.testing.assert_allclose(sol.value[0], [1, 0], atol=1e-8)
    np.testing.assert_array_equal(sum(stage.steps for stage in sol.stages), sol.stats.steps)
    np.testing.assert_array_equal(sol.history.steps[:, -1], sol.stats.steps)
    assert sol.stats.steps[1] < 10  # the convex game


@pytest.mark.slow
def test_plain_call_and_derivative_use_the_minimum():
    def first(a, start=0.1):
        return alvi.solve(WELLS, (start, jnp.zeros(2)), a).value[0]

    np.testing.assert_allclose([first(1.0), first(1.0, -1.01)], [1, -1], atol=1e-8)
    np.testing.assert_allclose(jax.grad(first)(1.0), 0.5, atol=1e-8)


def test_each_player_is_judged_alone_under_jit_and_vmap():
    def judge(x):
        return games.is_local_nash(WELLS, at((x, jnp.full(2, x))), 1.0)

    found = jax.jit(jax.vmap(judge))(jnp.array([0.0, 1.0]))
    np.testing.assert_array_equal(found, [[False, True], [True, True]])
    unfinished = replace(at((1.0, jnp.ones(2))), status=alvi.Status.stalled)
    assert not games.is_local_nash(WELLS, unfinished, 1.0).any()


def concave(u, a):
    return -(u[0][0] ** 2) / 2 - a * u[0][1] ** 2 / 2


def follower(u, _):
    return u[1] ** 2


@pytest.mark.parametrize(
    ("options", "multipliers"),
    [
        ({"domains": [sets.Ball(1.0), None]}, ()),
        ({"shared": alvi.Inequality(lambda u, _: u[0] @ u[0] - 1 + u[1] ** 2)}, (0.5,)),
        ({"private": [alvi.Equality(lambda u, _: u[0] @ u[0] - 1 + u[1]), None]}, (0.5,)),
        (
            {"shared": alvi.InCone(lambda u, _: jnp.append(1.0, u[0]), sets.SecondOrderCone())},
            (jnp.array([1.0, -1.0, 0.0]),),
        ),
    ],
    ids=["ball", "shared", "private", "cone"],
)
def test_a_curved_face_counts(options, multipliers):
    """On the unit circle, (1, 0) is a minimum just if a < 1."""
    game, sol = games.nash([concave, follower], **options), at((jnp.eye(2)[0], 0.0), *multipliers)
    found = [games.is_local_nash(game, sol, a).tolist() for a in (-1.0, 0.95, 1.05)]
    assert found == [[True, True], [True, True], [False, True]]


def test_a_private_row_does_not_hold_another_player():
    costs = [lambda u, _: -u[0], lambda u, _: -(u[1] ** 2)]
    game = games.nash(costs, private=[alvi.Inequality(lambda u, _: u[0] + u[1]), None])
    assert games.is_local_nash(game, at((0.0, 0.0), 1.0)).tolist() == [True, False]


def test_many_players_and_bounds():
    def cost(own, total, player, a):
        return (total - own) * own - a[player] * own**2

    game = games.symmetric_nash(cost, sets.Box(-1.0, 1.0))
    sol, a = at(jnp.array([0.0, 0.0, 1.0, -1.0])), jnp.array([-1.0, 1e-3, 1.0, 1.0])
    assert games.is_local_nash(game, sol, a).tolist() == [True, False, True, True]


def test_minimax_wants_a_maximum_of_the_second_player():
    game = games.minimax(lambda u, a: u[0] ** 2 + 5 * u[0] * u[1] + a * u[1] ** 2)
    found = [games.is_local_nash(game, at((0.0, 0.0)), a).tolist() for a in (-1.0, 0.0, 1.0)]
    assert found == [[True, True], [True, True], [True, False]]


@pytest.mark.slow
def test_no_gain_behind_a_nonconvex_constraint():
    """Each wants a point inside the unit circle around the other, and stops at its edge."""
    goals = jnp.array([[0.3, 0.1], [-0.3, -0.1]])
    game = games.nash(
        [lambda u, _, i=i: jnp.sum((u[i] - goals[i]) ** 2) for i in (0, 1)],
        shared=alvi.Inequality(lambda u, _: 1 - jnp.linalg.norm(u[0] - u[1])),
    )
    found = games.deviation_gains(game, tuple(goals / (2 * jnp.linalg.norm(goals[0]))))
    assert found.converged
    np.testing.assert_allclose(found.gains, 0, atol=1e-9)


@pytest.mark.parametrize(
    ("domain", "peak"),
    [(sets.Box(0.0, 1.0), [0.0, 0.0]), (sets.Box(1.0, 2.0), [2.0, 1.0]), (sets.Simplex(), [1, 0])],
)
def test_a_bound_with_no_force_on_it_does_not_shelter_a_maximum(domain, peak):
    peak = np.array(peak, float)
    game = games.nash([lambda u, sign: sign * jnp.sum((u[0] - peak) ** 2)], [domain])
    found = [games.is_local_nash(game, at((peak,)), sign)[0] for sign in (-1.0, 1.0)]
    assert found == [False, True]
