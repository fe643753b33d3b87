"""`solve_batch` on one device, and lowered for accelerators."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alvi_jax as alvi
from alvi_jax._batching.scheduler import chunk_width
from benchmarks.alavi import residual

from ..helpers import affine, close, monotone_affine, shift

QUICK = {"solver": alvi.ALAVI(), "atol": 1e-9}


@pytest.mark.slow_except("1")
@pytest.mark.parametrize("chunk_size", [1, 2, None])
def test_any_chunk_size_solves_every_lane_and_isolates_a_bad_one(chunk_size, capfd):
    good = alvi.problems.ncvi1(jax.random.key(0), 5, batch=131)
    bad = good._replace(u0=good.u0.at[7].set(jnp.nan))
    solution = alvi.solve_batch(*bad, chunk_size=chunk_size, progress=True, history=3, **QUICK)
    assert np.flatnonzero(~solution.converged).tolist() == [7]
    assert (solution.history.steps[:, -1] == solution.stats.steps).all()
    others = jax.tree.map(
        lambda x: np.delete(x, 7, axis=0) if np.ndim(x) else x,
        (good, solution.value, solution.multipliers[0]),
    )
    assert residual(*others) <= 1.001e-9
    jax.effects_barrier()
    assert "131/131" in capfd.readouterr().err


def test_axes_warm_starts_and_throw():
    targets = jnp.arange(10.0).reshape(2, 5)
    problem = alvi.VI(
        lambda u, a: u - a["t"], constraints=[alvi.LinearEquality([[1.0, 1.0]], [0.0])]
    )

    def solve(u0, multipliers, **options):
        in_axes = None, 0, {"t": 1}
        return alvi.solve_batch(
            problem,
            u0,
            {"t": targets},
            in_axes=in_axes,
            multipliers=multipliers,
            **QUICK,
            **options,
        )

    cold = solve(jnp.zeros((5, 2)), (jnp.zeros((5, 1)),), throw=True)
    close(cold.value, [[-2.5, 2.5]] * 5)
    assert solve(cold.value, cold.multipliers, throw=True).stats.steps.max() == 0
    with pytest.raises(RuntimeError, match="Instance 3.*max_steps"):
        solve(cold.value.at[3].add(1.0), cold.multipliers, throw=True, max_steps=1)


@pytest.mark.slow_for("unrolled")
@pytest.mark.parametrize("adjoint", [None, alvi.UnrolledAdjoint()], ids=["implicit", "unrolled"])
def test_gradients_of_shared_closed_over_and_batched_arrays(adjoint):
    M = monotone_affine(0, 3)[0]
    offsets = jax.random.normal(jax.random.key(0), (11, 3))  # so the last chunk is padded

    def loss(M, offsets):
        problem = alvi.VI(lambda u, c: M @ u + c)
        options = {"in_axes": (None, None, 0), "chunk_size": 4, "adjoint": adjoint}
        solution = alvi.solve_batch(problem, jnp.zeros(3), offsets, **options, **QUICK)
        return jnp.sum(solution.value**2)

    ours = jax.jit(jax.grad(loss, (0, 1)))(M, offsets.at[0].set(jnp.nan))
    exact = jax.grad(lambda M, c: jnp.sum(jnp.linalg.solve(M, c[1:].T) ** 2), (0, 1))(M, offsets)
    jax.tree.map(close, ours, exact)


def test_memory_follows_the_chunk():
    def scratch(batch):
        def solve(ts):
            options = {"in_axes": (None, None, 0), "chunk_size": 2, **QUICK}
            return alvi.solve_batch(alvi.VI(shift), jnp.zeros(50), ts, **options).value

        program = jax.jit(solve).lower(jnp.zeros((batch, 50))).compile()
        return program.memory_analysis().temp_size_in_bytes / (batch * 50 * 8)

    assert scratch(20_000) < 4  # in copies of the result; the solver's state alone is over ten


def test_accelerators_get_wide_chunks():
    assert chunk_width(160_000, 4096, "cpu") == 1 < chunk_width(3000, 4096, "cpu") <= 32
    assert chunk_width(160_000, 4096, "gpu") == 4096


@pytest.mark.slow_for("conic")
@pytest.mark.parametrize("conic", [True, False], ids=["conic", "qp"])
def test_solve_and_gradient_lower_without_callbacks_at_full_precision(conic, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # schedule as on an accelerator

    def loss(M, A, offsets):
        rows = alvi.LinearInequality(A, 1.0)
        cone = alvi.InCone(lambda u, _: 1 + (A @ u).reshape(2, 2), alvi.sets.PSDCone())
        problem = alvi.VI(affine, constraints=[rows])
        if conic:
            problem = alvi.VI(affine, alvi.sets.Simplex(), constraints=[rows, cone])
        u0, in_axes = jnp.zeros(3, jnp.float32), (None, None, (None, 0))
        return jnp.sum(alvi.solve_batch(problem, u0, (M, offsets), in_axes=in_axes).value ** 2)

    shapes = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in ((3, 3), (4, 3), (64, 3))]
    program = jax.jit(jax.value_and_grad(loss, (0, 1, 2)))
    exports = [jax.export.export(program, platforms=[name])(*shapes) for name in ("cuda", "tpu")]
    text = "\n".join(exported.mlir_module() for exported in exports)
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv)", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert len(products) > 20
    assert [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []
