"""Moving the origin of a variable changes neither a derivative nor a refusal."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alvi_jax as alvi
from alvi_jax import sets

from ..helpers import close

TARGET, NORMAL = np.array([3.0, 4.0]), np.array([0.6, 0.8])
ALONG = np.eye(2) - np.outer(NORMAL, NORMAL)


def onto_disc(center):
    return sets.Projection(
        lambda u: center + (u - center) / jnp.maximum(jnp.linalg.norm(u - center), 1)
    )


# A set about a centre, whether it follows that centre, and the slopes of its projection at TARGET.
SETS = {
    "ball": (lambda c: sets.Ball(1.0, c), True, ALONG / 5),
    "projection": (onto_disc, True, ALONG / 5),
    "halfspace": (lambda c: sets.Halfspace(NORMAL, NORMAL @ c), True, ALONG),
    "simplex": (lambda _: sets.Simplex(5.0), False, np.eye(2) - 0.5),
}


@functools.partial(jax.jit, static_argnums=0)
def slopes(name, center, other):
    """x is the projection of t + y, and y = 0 is a free variable whose origin is `other`."""
    make, moves, _ = SETS[name]
    center = jnp.full(2, center if moves else 0.0)
    twice = alvi.Equality(lambda u, _: jnp.array([1.0, 2.0]) * (u[1][0] - other))

    def operator(u, t):
        return u[0] - center - t - (u[1] - other), u[1] - other

    problem = alvi.VI(operator, sets.Product((make(center), None)), constraints=[twice])
    start = make(center).project(center + TARGET), jnp.full(2, other)
    return jax.jacrev(lambda t: alvi.solve(problem, start, t, solver=alvi.ALAVI()).value[0])(TARGET)


@pytest.mark.slow_except("halfspace")
@pytest.mark.parametrize("name", SETS)
def test_a_coupled_set_far_away_or_beside_a_variable_that_is(name):
    for center, other in ((0.0, 0.0), (1e11, 0.0), (0.0, 1e11), (1e7, 1e11), (1e11, -1e11)):
        close(slopes(name, center, other), SETS[name][2], 1e-3)


def test_a_multiple_root_far_away_is_refused():
    """The point is one rounding off the root, where the true slope is infinite."""
    problem = alvi.VI(lambda u, t: (u - 1e8) ** 3 - t)
    root = jax.grad(lambda t: alvi.solve(problem, 1e8 + 2e-8, t, atol=1e-12, throw=False).value)
    assert np.isnan(root(0.0))
