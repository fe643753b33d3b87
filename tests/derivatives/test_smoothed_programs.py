import jax
import jax.numpy as jnp
import numpy as np

import alvi_jax as alvi


def test_a_flow_problem_with_a_redundant_row_has_smoothed_gradients_in_float32():
    """The reference drops that row, and solves weighted least squares by QR in float64."""
    edges = [(i, j) for i in range(16) for j in (i + 1, i + 4) if j < 16 and (j - i > 1 or j % 4)]
    nodes = np.eye(16, dtype="f4")
    A = np.stack([nodes[i] - nodes[j] for i, j in edges], axis=1)
    costs = np.random.default_rng(0).exponential(size=(33, len(edges))).astype("f4")
    flow = alvi.LinearEquality(A, nodes[0] - nodes[-1])
    problem = alvi.VI(lambda u, c: c, alvi.sets.NonNegative(), constraints=flow)

    def paid(c, mu):
        options = {"solver": alvi.InteriorPoint(), "adjoint": alvi.ImplicitAdjoint(mu)}
        solution = alvi.solve(problem, jnp.zeros_like(c), c, throw=False, **options)
        return solution.value @ costs[-1], solution

    slopes = jax.jit(jax.vmap(jax.grad(paid, has_aux=True), (0, None)))
    for mu in (0.3, 0.03, 0.003):
        found, solution = slopes(costs[:-1], np.float32(mu))
        assert solution.converged.all()
        z = np.float64(solution.value) - costs[:-1] - np.float64(solution.multipliers[0]) @ A
        scales = (np.sqrt(z**2 + 4 * mu**2) + z) / (2 * mu)
        for slope, scale in zip(found, scales, strict=True):
            basis, side = np.linalg.qr(scale[:, None] * A[1:].T)[0], scale * costs[-1]
            expected = scale * (basis @ (basis.T @ side) - side)
            np.testing.assert_allclose(slope, expected, atol=2e-3 * abs(expected).max())
