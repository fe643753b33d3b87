"""The programs that an accelerator gets: lowered for CUDA, or with its schedule run on the CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alvi_jax as alvi
from alvi_jax._jax.compiling import compiled
from alvi_jax._jax.platforms import platform
from alvi_jax._linalg import newton_step

from ..helpers import affine, close


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def for_cuda(fn, *args):
    return jax.jit(fn).trace(*args).lower(lowering_platforms=("cuda",)).as_text()


def chain_of_springs(u, load):
    return 2 * u - jnp.pad(u[1:], (0, 1)) - jnp.pad(u[:-1], (1, 0)) + u**3 - load


@pytest.mark.slow_for("400")
@pytest.mark.parametrize("size", [10, 400])
def test_every_lu_is_square_and_every_solve_pivots(accelerator, size):
    problem = alvi.VI(chain_of_springs, alvi.sets.NonNegative())

    def loss(load):
        return alvi.solve(problem, 0 * load, load, throw=False).value.sum()

    text = for_cuda(jax.vmap(jax.grad(loss)), jnp.ones((4, size)))
    shapes = re.findall(r"getrf.*? : \(tensor<(?:\d+x)*(\d+)x(\d+)xf64>", text)
    assert shapes and all(rows == columns for rows, columns in shapes)
    assert "gtsv" not in text


def test_placed_arrays_choose_the_schedule(accelerator):
    is_cpu = compiled(lambda x: x * int(platform() == "cpu"))
    assert is_cpu(jax.device_put(1, jax.devices("cpu")[0])) == 1 and is_cpu(jnp.array(1)) == 0


@pytest.mark.slow
def test_later_stages_spend_nothing_on_settled_lanes(accelerator, monkeypatch):
    """Three linear programs, which pivoting cannot take, among strictly convex QPs."""
    batches, solve = [], newton_step.StepSolver.solve

    def counted(self, system, *rest):
        def record(z):
            batches.append(z.size // system.z.size)
            return z

        z = jax.pure_callback(record, system.z, system.z, vmap_method="expand_dims")
        direction = solve(self, system, *rest)
        return direction._replace(y=direction.y + 0 * jnp.nan_to_num(z))

    monkeypatch.setattr(newton_step.StepSolver, "solve", counted)
    q = np.random.default_rng(0).normal(size=(64, 5))
    M = np.eye(5) * (np.arange(64) >= 3)[:, None, None]
    problem = alvi.VI(affine, alvi.sets.Box(-1.0, 1.0))
    found = alvi.solve_batch(problem, np.zeros(5), (M, q), in_axes=(None, None, 0), history=2)
    close(found.value, np.r_[-np.sign(q[:3]), np.clip(-q[3:], -1, 1)])
    assert 0 < len(batches) <= 2 * found.stages[1].steps.max() and max(batches) <= 4
