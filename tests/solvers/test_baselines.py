"""The baselines against plain implementations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import alvi_jax as alvi

from .helpers import ROTATION, on_box, states

MATRIX, OFFSET = 3 * ROTATION + np.diag([0.5, 0.0]), np.array([1.0, -2.0])
INSTANCE = on_box(MATRIX, OFFSET, [1, 1], -1.0, 1.0, cube=1.0)


def field(x):
    return MATRIX @ x + OFFSET + x**3


def test_fixed_step_extragradient():
    x = states(alvi.Extragradient(0.1), *INSTANCE, 20).point.x
    for old, new in zip(x, x[1:], strict=False):
        ahead = np.clip(old - 0.1 * field(old), -1, 1)
        np.testing.assert_allclose(new, np.clip(old - 0.1 * field(ahead), -1, 1), atol=1e-14)


def test_the_line_search_never_moves_away_from_the_solution():
    """G = u³ is flat at the start, so some early trial step is too long."""
    instance = on_box(np.zeros((2, 2)), [-8, 1], [0, 0], cube=1e6)
    x = states(alvi.Extragradient(), *instance, 200).point.x
    assert np.all(np.diff(x[:40], axis=0) == 0, axis=1).any()
    distances = np.linalg.norm(x - [0.02, -0.01], axis=1)
    assert np.all(np.diff(distances) <= 1e-14) and distances[-1] < 1e-9


def test_golden_ratio_is_malitskys_algorithm():
    run = states(alvi.GoldenRatio(), *INSTANCE, 30)
    phi, theta, step = 1.5, 1.0, run.step[0]
    x = mean = run.point.x[0]
    for found in run.point.x[1:]:
        new = np.clip(mean - step * field(x), -1, 1)
        np.testing.assert_allclose(found, new, atol=1e-10)
        slope = np.sum((field(new) - field(x)) ** 2) / np.sum((new - x) ** 2)
        following = min((1 / phi + 1 / phi**2) * step, phi * theta / (4 * step * slope))
        x, mean = new, ((phi - 1) * new + mean) / phi
        theta, step = phi * following / step, following


def bilinear(u, _):
    return {"min": u["max"] + u["min"], "max": -u["min"]}


def test_an_optimizer_sees_the_operator_and_the_users_pytree():
    optimizer = optax.partition(
        {"min": optax.optimistic_adam_v2(0.05), "max": optax.sgd(0.1)}, {"min": "min", "max": "max"}
    )
    u = {"min": jnp.ones(2), "max": jnp.array([2.0, -1.0])}
    run = states(alvi.OptaxSolver(optimizer), alvi.VI(bilinear), u, None, 5)
    state = optimizer.init(u)
    for _ in range(5):
        with jax.numpy_dtype_promotion("standard"):
            update, state = optimizer.update(bilinear(u, None), state, u)
        u = optax.apply_updates(u, update)
    np.testing.assert_allclose(run.point.x[-1], np.concatenate([u["max"], u["min"]]), rtol=1e-12)


def shifted(u, target):
    return u - target


def test_adam_keeps_the_right_fixed_point_on_a_simplex():
    """Projecting Adam's own update would not: it scales all of these entries of G to -1."""
    solver = alvi.OptaxSolver(optax.optimistic_adam_v2(0.02))
    problem, target = alvi.VI(shifted, alvi.sets.Simplex()), np.array([3.0, 2.6, 1.0])
    solution = alvi.solve(problem, np.full(3, 1 / 3), target, solver=solver, rtol=0, atol=1e-7)
    np.testing.assert_allclose(solution.value, [0.7, 0.3, 0.0], atol=1e-6)
