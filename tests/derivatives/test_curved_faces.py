"""Second derivatives at points where the derivative of a projection has accidental zeros."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alvi_jax as alvi
from alvi_jax.sets import Ball, Projection, PSDCone, SecondOrderCone

MATRICES = np.array(
    [
        np.diag([1.0, 2, -1]),
        np.diag([1.0, -1, -1]),
        np.diag([2.0, 2, -1]),
        [[2.0, 1, 0], [1, 3, 0], [0, 0, -1]],
        [[1.0, 2, 0], [2, 1, 0], [0, 0, 4]],
    ]
)
VECTORS = np.array([[0.5, 2, 0], [0, 0, -3], [3, 0, 0], [-3, 0, 0]])


def to_ball(u):
    return u / jnp.maximum(jnp.linalg.norm(u), 1.0)


@pytest.mark.slow_except("ball")
@pytest.mark.parametrize(
    ("where", "targets", "outer", "inner"),
    [
        ({"domain": PSDCone()}, MATRICES, jax.jacfwd, jax.jacrev),
        (
            {"constraints": [alvi.InCone(lambda u, _: u, PSDCone())]},
            MATRICES,
            jax.jacrev,
            jax.jacfwd,
        ),
        ({"domain": SecondOrderCone()}, VECTORS, jax.jacrev, jax.jacrev),
        ({"domain": Ball()}, VECTORS, jax.jacfwd, jax.jacfwd),
        ({"domain": Projection(to_ball)}, VECTORS, jax.jacfwd, jax.jacrev),
    ],
    ids=["psd", "in_cone", "second_order", "ball", "projection"],
)
def test_second_derivatives_match_differences(where, targets, outer, inner):
    rng, shape = np.random.default_rng(0), targets.shape[1:]
    weights, direction = rng.uniform(1, 4, shape), rng.normal(size=shape)
    problem = alvi.VI(lambda u, target: (weights + weights.T) * (u - target), **where)

    def path(t, target):
        moved = target + t * (direction + direction.T)
        return alvi.solve(problem, np.zeros(shape), moved, solver=alvi.Newton()).value

    both, h = jax.jit(outer(inner(lambda *at: (path(*at),) * 2, has_aux=True), has_aux=True)), 1e-3
    for target in targets:
        (_, before), (second, here), (_, after) = (both(t, target) for t in (-h, 0.0, h))
        np.testing.assert_allclose(second, (before - 2 * here + after) / h**2, atol=1e-3)
