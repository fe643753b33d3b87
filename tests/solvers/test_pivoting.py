"""The active-set method that the default solver tries first on affine problems on polyhedra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import alvi_jax as alvi
from alvi_jax._linalg.pivoting import Pivoting
from alvi_jax._model.binding import bind

from ..helpers import affine, close

N, ROWS, EQUALITIES = 6, 14, 2


def generate(seed, degenerate=False):
    """A strictly convex QP built around a known solution. Returns its data and that solution."""
    rng = np.random.default_rng(seed)
    root, A, E = (rng.normal(size=(rows, N)) for rows in (N, ROWS, EQUALITIES))
    H, x = root @ root.T / N + 0.1 * np.eye(N), rng.normal(size=N)
    p = np.pad(rng.random(3) + 0.1, (0, ROWS - 3))
    slack = np.where(p > 0, 0, rng.random(ROWS) + 0.1)
    if degenerate:  # repeated rows, and more of them tight than there are variables
        A[1], E[1], slack[:9] = A[0], 2 * E[0], 0
    q = -H @ x - p @ A - rng.normal(size=EQUALITIES) @ E
    units = 10 ** rng.uniform(-3, 3, ROWS)
    return (H, q, units[:, None] * A, units * (A @ x + slack), E, E @ x), x


def problem_of(A, b, E, f):
    return alvi.VI(affine, constraints=[alvi.LinearInequality(A, b), alvi.LinearEquality(E, f)])


@jax.jit
def pivot(data, p0):
    """The method alone, so that no fallback can hide a failure."""
    kkt, x0, _ = bind(problem_of(*data[2:]), jnp.zeros(N), data[:2])
    return Pivoting.of(kkt).solve(kkt, kkt.evaluate(x0, p0), jnp.int32(1000))


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_any_starting_active_set_leads_to_the_solution(seed, degenerate, cold):
    data, known = generate(seed, degenerate)
    H, q, A, _, E, _ = data
    guess = np.random.default_rng(seed).normal(size=ROWS).clip(0) / np.abs(A).max(axis=1)
    x, p, _, ended, _ = pivot(data, np.pad(guess * (not cold), (0, EQUALITIES)))
    assert ended and p[:ROWS].min() > -1e-9
    close(x, known)
    close(H @ x + q + p @ np.vstack([A, E]), 0)


def test_the_right_active_set_needs_no_change():
    data, known = generate(0)
    _, p, changes, *_ = pivot(data, np.zeros(ROWS + EQUALITIES))
    x, _, again, *_ = pivot(data, 3 * p)
    assert changes >= 3 and again == 0
    close(x, known)


def test_signs_of_other_cones():
    cones = alvi.sets.Box(np.array([-np.inf, 0, -np.inf, 0]), np.array([0, np.inf, np.inf, 0]))
    cone = alvi.InCone(lambda u, _: u, cones)
    target = jnp.array([1.0, -2.0, 3.0, 4.0])
    kkt, x0, p0 = bind(alvi.VI(lambda u, t: u - t, constraints=[cone]), jnp.zeros(4), target)
    x, p, *_ = jax.jit(lambda: Pivoting.of(kkt).solve(kkt, kkt.evaluate(x0, p0), jnp.int32(9)))()
    close(x, [0, 0, 3, 0])
    close(p, [-1, 2, 0, -4])


@pytest.mark.slow_for("gpu")
@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_lanes_that_cannot_pivot_go_to_the_iterative_solver(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)  # it picks a loop or `vmap`
    (H, q, A, b, E, f), known = generate(1)
    opposed = np.vstack([A[:-1], -A[0]]), np.append(b[:-1], -b[0] - np.abs(A[0]).max())
    lanes = [
        (H, q, A, b, E, f),
        (0 * H, H @ known + q, A, b, E, f),  # a linear program, which `known` solves too
        (H, q, *opposed, E, f),
        (H, q * np.nan, A, b, E, f),
    ]

    def solve(data):
        problem = problem_of(*data[2:])
        return alvi.solve(problem, jnp.zeros(N), data[:2], throw=False, history=40)

    result = jax.jit(jax.vmap(solve))([np.stack(parts) for parts in zip(*lanes, strict=True)])
    assert result.converged.tolist() == [True, True, False, False]
    assert (result.status == alvi.Status.infeasible)[2]
    assert (result.status == alvi.Status.nonfinite)[3]
    close(result.value[0], known, 1e-11)
    close(lanes[1][1] @ (result.value[1] - known), 0)
    steps = int(result.stats.steps[0])
    assert result.history.steps[0, : steps + 1].tolist() == list(range(steps + 1))
    assert result.history.residuals[0, steps - 1] > 1 > 1e-9 > result.history.residuals[0, steps]
