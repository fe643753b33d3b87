"""How often `error_estimate` covers the true error, and by how much it overstates it.

Each problem has a planted solution and a Jacobian with the given condition number. Its data are
exact in float64 up to rounding, which counts as error. A solve is covered if every entry is.
"""

import jax
import numpy as np

import alvi_jax as alvi

from .common import print_table

N, ROWS, DRAWS = 12, 3, 40
CONDITIONS = {"float64": (1e2, 1e6, 1e9, 1e12), "float32": (1e1, 1e3, 1e4, 1e5)}


def operator(u, args):
    return args["M"] @ u + args["weight"] * u**3 - args["load"]


PROBLEMS = {
    "Equations": alvi.VI(operator),
    "Bounds and rows": alvi.VI(
        operator,
        alvi.sets.NonNegative(),
        constraints=[alvi.Inequality(lambda u, args: args["A"] @ u - args["b"])],
    ),
}


def planted(rng, condition, constrained):
    """A solution and its `args`. With constraints, two bounds and two rows are active."""
    free = N - 2 * constrained
    axes = np.linalg.qr(rng.normal(size=(free, free)))[0]
    M, A = np.eye(N), rng.normal(size=(ROWS, N))
    M[:free, :free] = axes * np.geomspace(1, 1 / condition, free) @ axes.T
    held, active = np.arange(N) >= free, np.arange(ROWS) < 2 * constrained
    u, weight = rng.uniform(1, 2, N) * ~held, 0.1 / condition
    load = M @ u + weight * u**3 + A.T @ active - held
    return u, {"M": M, "weight": weight, "load": load, "A": A, "b": A @ u + ~active}


def cells(problem, dtype, condition, rtol):
    rng = np.random.default_rng(0)
    draws = [planted(rng, condition, bool(problem.constraints)) for _ in range(DRAWS)]
    exact, args = jax.tree.map(lambda *leaves: np.stack(leaves), *draws)
    args = jax.tree.map(lambda leaf: leaf.astype(dtype), args)
    sol = alvi.solve_batch(problem, np.ones(N, dtype), args, in_axes=(None, None, 0), rtol=rtol)
    estimate = np.asarray(estimates(problem, sol, args))
    error = np.abs(np.asarray(sol.value) - exact)
    ratio = np.median(estimate[error > 0] / error[error > 0])
    return f"{np.all(estimate >= error, axis=1).sum()} of {DRAWS}", f"{ratio:.1f}"


@jax.jit
def estimates(problem, sol, args):
    return jax.lax.map(lambda one: alvi.diagnostics.error_estimate(problem, *one), (sol, args))


def rows():
    for name, problem in PROBLEMS.items():
        for dtype, conditions in CONDITIONS.items():
            for condition, rtol in [*((c, None) for c in conditions), (10, 1e-2)]:
                found = cells(problem, dtype, condition, rtol)
                yield name, dtype, f"{condition:.0e}", rtol or "default", *found


if __name__ == "__main__":
    header = "Problem", "Precision", "Condition", "rtol", "Covered", "Median estimate / error"
    print_table(header, rows())
