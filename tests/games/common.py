"""The zero-sum game of Samadi and Yousefian, whose equilibria are [11, 60] x {10}."""

import jax.numpy as jnp
import numpy as np

import alvi_jax as alvi

GAME, START = alvi.problems.selection_game().problem, np.array([40.0, 40.0])
LOWER, UPPER = np.array([11.0, 10.0]), np.array([60.0, 50.0])
BEST, WORST = np.array([11.0, 10.0]), np.array([60.0, 10.0])


def bowl(u, args):
    weight, center, offset = args
    return 0.5 * weight * jnp.sum((u - center) ** 2) + offset


NEAREST, FARTHEST = (1.0, 0.0, 0.0), (-1.0, 0.0, 0.0)
