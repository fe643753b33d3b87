"""A user's own solver and set. The manual's example covers batching and gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alvi_jax as alvi

from .helpers import close, shift


class Tseng(alvi.extend.Solver):
    """Its correction can leave the domain, and its memory starts as Python numbers."""

    size: float

    def init(self, problem, w, g):
        return {"size": self.size, "steps": 0}

    def step(self, problem, w, g, memory):
        ahead = problem.project(w - memory["size"] * g, memory["size"])
        new = ahead - memory["size"] * (problem.operator(ahead) - g)
        return new, memory | {"steps": memory["steps"] + 1}


class Ray(alvi.extend.Set):
    direction: jax.Array
    is_cone = True

    def project(self, u):
        return self.direction * jnp.maximum(u @ self.direction, 0) / jnp.sum(self.direction**2)


def first_block(u, _):
    return u[0]


def shift_blocks(u, target):
    return tuple(shift(block, target) for block in u)


def test_statuses_counts_and_a_regularizer():
    problem = alvi.VI(shift, alvi.sets.Box(-1.0, 1.0), alvi.regularizers.L1(0.5))

    def solve(target, size):
        options = {"solver": Tseng(size), "atol": 1e-6, "max_steps": 200, "throw": False}
        return alvi.solve(problem, jnp.zeros(3, "f4"), np.array(target, "f4"), **options)

    solution = solve([3, 1, 0.2], 0.5)
    assert solution.converged and solution.value.dtype == np.float32
    close(solution.value, [1, 0.5, 0], 1e-5)
    assert solution.stats.operator_evals == 2 * solution.stats.steps + 1
    assert solve([3, 1, 0.2], 1e-4).status == alvi.Status.max_steps
    assert solve([np.nan, 1, 0], 0.5).status == alvi.Status.nonfinite


@pytest.mark.slow
def test_a_set_in_a_product_and_as_a_cone_with_a_gradient_in_its_field():
    target, direction = jnp.array([1.0, 3.0]), jnp.array([1.0, 1.0])

    def total(direction):
        ray = Ray(direction)
        on_ray = [alvi.InCone(first_block, ray)]
        problem = alvi.VI(shift_blocks, alvi.sets.Product((None, ray)), constraints=on_ray)
        u = alvi.solve(problem, (target, target), target, solver=Tseng(0.4)).value
        return u[0][0] + u[1][0]

    expected = jax.value_and_grad(lambda d: 2 * d[0] * (d @ target) / (d @ d))(direction)
    jax.tree.map(close, jax.value_and_grad(total)(direction), expected)


def test_mistakes_are_named():
    class Forgetful(alvi.extend.Solver):
        def step(self, problem, w, g, memory):
            return w - g

    class Flattening(alvi.extend.Set):
        def project(self, u):
            return u.sum()

    with pytest.raises(ValueError, match=r"`Forgetful.step` must return a pair"):
        alvi.solve(alvi.VI(shift), np.zeros(2), np.ones(2), solver=Forgetful())
    with pytest.raises(ValueError, match=r"`Flattening.project` must be shaped"):
        alvi.solve(alvi.VI(shift, Flattening()), np.zeros(2), np.ones(2))
    with pytest.raises(ValueError, match="must be a cone"):
        alvi.InCone(first_block, Flattening())
    with pytest.raises(TypeError, match="abstract.*project"):
        alvi.extend.Set()
