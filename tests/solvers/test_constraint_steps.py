"""Steps that must allow for the constraints: for their curvature, and for their being sampled."""

import jax
import jax.numpy as jnp
import numpy as np

import alvi_jax as alvi


def test_linearised_steps_allow_for_curvature():
    disc = alvi.Inequality(lambda u, _: u**2 - 0.04)
    problem = alvi.VI(lambda u, _: u - 5, alvi.sets.Box(-1.0, 1.0), constraints=[disc])
    solver = alvi.ALAVI.from_constants(lipschitz=1.0, tau=2.0, linearize=True)
    solution = alvi.solve(problem, 0.0, solver=solver)
    np.testing.assert_allclose([solution.value, solution.multipliers[0]], [0.2, 12], rtol=1e-6)


def test_sampled_constraints_in_any_units():
    angle = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    tangents = np.stack([np.cos(angle), np.sin(angle)], 1)

    def sample(u, args):
        key, unit = args
        return jnp.where(jax.random.uniform(key, (200,)) < 0.1, unit * (tangents @ u - 1), 0.0)

    problem = alvi.VI(lambda u, _: u - np.array([3.0, 0]), constraints=[alvi.Inequality(sample)])
    stepper = alvi.Stepper(problem)

    def train(run):
        keys, unit = run
        start = stepper.init(jnp.zeros(2), (keys[0], unit))
        return jax.lax.scan(lambda s, key: (stepper.step(s, (key, unit)), None), start, keys)[
            0
        ].value

    runs = jax.random.split(jax.random.key(0), (8, 5000)), np.tile([1e4, 10, 1e-3, 10], 2)
    assert np.abs(np.asarray(jax.lax.map(train, runs)) - [1, 0]).max() < 0.2
