"""Derivatives of affine problems that are large enough to be solved through a shared inverse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alvi_jax as alvi
from alvi_jax.sets import Box

N, M = 16, 8


def planted(kind, seed, boxed):
    """Matrices, a solution's data, and the exact slopes of c·x in q and b, from its face."""
    rng = np.random.default_rng(seed)
    root, twist = rng.normal(size=(2, N, N)) / np.sqrt(N)
    H = root @ root.T + 0.5 * np.eye(N) + (twist - twist.T) * (kind != "symmetric")
    A, x, c = rng.normal(size=(M, N)), rng.uniform(-0.8, 0.8, N), rng.normal(size=N)
    active, held = np.arange(M) < 4, (np.arange(N) >= (4 if kind == "vertex" else 12)) & boxed
    if kind == "singular":  # an active row settles the first variable
        H[0], H[:, 0] = 0, 0
    if kind == "pinned":
        A[0] = np.eye(N)[0]
    x[held] = 1
    q = -H @ x - A.T @ (active * rng.uniform(0.5, 1, M)) - held * rng.uniform(0.5, 1, N)
    face = np.concatenate([A[active], np.eye(N)[held]])
    system = np.block([[H, face.T], [face, np.zeros((len(face),) * 2)]])
    pulled = np.linalg.solve(system.T, np.append(c, np.zeros(len(face))))
    in_b = np.zeros(M)
    in_b[active] = pulled[N : N + 4]
    return H, A, q, A @ x + ~active, c, -pulled[:N], in_b


@jax.jit
def slopes(H, A, q, b, c, bound):
    def loss(q, b):
        domain = None if bound is None else Box(-bound, bound)
        problem = alvi.VI(lambda u, _: H @ u + q, domain, constraints=[alvi.LinearInequality(A, b)])
        return c @ alvi.solve(problem, jnp.zeros_like(q)).value

    return jax.grad(loss, (0, 1))(q, b)


@pytest.mark.slow_for("symmetric-0-float32-False", "symmetric-0-float64-True")
@pytest.mark.parametrize("dtype, boxed", [(np.float64, True), (np.float32, False)])
@pytest.mark.parametrize("decades", [0, 6])
@pytest.mark.parametrize("kind", ["symmetric", "skew", "vertex", "singular", "pinned"])
def test_slopes_match_those_of_the_planted_face(kind, decades, dtype, boxed):
    for seed in range(5):
        H, A, q, b, c, in_q, in_b = planted(kind, seed, boxed)
        unit, row = np.split(
            10 ** np.random.default_rng(seed).uniform(-decades, decades, N + M), [N]
        )
        data = unit[:, None] * H * unit, row[:, None] * A * unit, unit * q, row * b, unit * c
        bound = jnp.asarray(1 / unit, dtype) if boxed else None
        got_q, got_b = slopes(*(jnp.asarray(part, dtype) for part in data), bound)
        tolerance = 1e-7 if dtype is np.float64 else 2e-3
        np.testing.assert_allclose(np.asarray(got_q) * unit, in_q, atol=tolerance)
        np.testing.assert_allclose(np.asarray(got_b) * row, in_b, atol=tolerance)
