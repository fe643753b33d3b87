"""Newton's method on plain equations, and on steep terms far from zero."""

import jax
import jax.numpy as jnp
import numpy as np

import alvi_jax as alvi

from ..helpers import close

ROOT = np.array([1.0, 2.0, 0.5])
MIXES = [np.eye(3), -np.eye(3), np.array([[0.0, -1, 0], [0, 0, 1], [-1, 0, 0]])]


def newton(problem):
    return jax.jit(lambda u0, args: alvi.solve(problem, u0, args, solver=alvi.Newton()))


def test_rows_may_have_any_order_and_sign():
    """A step along the force would leave the domain of the logarithm."""
    solve = newton(alvi.VI(lambda u, mix: mix @ jnp.cumsum(jnp.log(u / ROOT))))
    for mix in MIXES:
        solution = solve(jnp.array([0.05, 0.1, 0.02]), mix)
        close(solution.value, ROOT, 1e-9)
        assert solution.stats.steps <= 12


def test_brown_s_system_from_a_nearly_singular_start():
    def brown(u, _):
        return jnp.append(u[:-1] + u.sum() - u.size - 1, u.prod() - 1)

    close(brown(alvi.solve(alvi.VI(brown), jnp.full(30, 0.5)).value, None), np.zeros(30), 1e-9)


def test_steep_terms_with_a_constraint_at_any_origin():
    """By symmetry the budget is shared by the first two, and the third rests on its bound."""

    @jax.jit
    def solve(origin):
        budget = alvi.Inequality(lambda u, _: jnp.sum(u - origin) - 1)
        problem = alvi.VI(
            lambda u, _: jnp.exp(u - origin) - np.array([9.0, 9.0, 0.0]),
            alvi.sets.Box(origin),
            constraints=[budget],
        )
        return alvi.solve(problem, origin + np.array([0.0, 3.0, 2.0]), solver=alvi.Newton())

    for origin in (0.0, 1e6, -1e11):
        solution = solve(jnp.full(3, origin))
        close(solution.value - origin, [0.5, 0.5, 0.0], 1e-3)
        assert solution.stats.steps <= 30
