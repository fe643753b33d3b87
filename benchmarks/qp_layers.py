"""Batched QP layers, forward and backward, beside qpax and cvxpylayers with Moreau.

Minimise uᵀQu/2 + qᵀu with A u <= b, where only q is batched. Each contender runs in its own
process, so no first call gains from another's.
"""

import functools
import importlib.util
import sys

import jax
import jax.numpy as jnp
import numpy as np

import alvi_jax as alvi

from .common import duration, first_call, in_fresh_process, in_turns, measure, print_table

SIZES = ((256, 20, 20), (64, 100, 50))


def generate(batch, n, m):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(n, n))
    Q, A = root @ root.T / n + 0.1 * np.eye(n), rng.normal(size=(m, n))
    return Q, A, rng.uniform(0.1, 1, m), rng.normal(size=(batch, n)), rng.normal(size=(batch, n))


def exact(Q, A, b, q, weight, guess):
    """The solution and the gradient of weight · u, from an active set checked against the KKT."""
    active = A @ guess > b - 1e-6
    for _ in range(100):
        rows = A[active]
        matrix = np.block([[Q, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
        u, p = np.split(np.linalg.solve(matrix, np.append(-q, b[active])), [q.size])
        if p.min(initial=0) < 0:
            active[np.flatnonzero(active)[p.argmin()]] = False
        elif (A @ u - b).max() > 1e-11:
            active[(A @ u - b).argmax()] = True
        else:
            return u, -np.linalg.solve(matrix, np.append(weight, 0 * p))[: q.size]
    raise RuntimeError("no exact active set was found")


def ours(Q, A, b):
    problem = alvi.VI(lambda u, q: Q @ u + q, constraints=[alvi.LinearInequality(A, b)])
    return lambda qs: (
        alvi.solve_batch(problem, jnp.zeros_like(Q[0]), qs, in_axes=(None, None, 0)).value
    )


def with_qpax(Q, A, b):
    import qpax

    none = jnp.zeros((0, len(Q))), jnp.zeros(0)
    return jax.vmap(
        lambda q: qpax.solve_qp_primal(Q, q, *none, A, b, solver_tol=1e-8, target_kappa=1e-8)
    )


def with_moreau(Q, A, b):
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    u, q = cp.Variable(len(Q)), cp.Parameter(len(Q))
    objective = cp.Minimize(cp.quad_form(u, cp.psd_wrap(np.array(Q))) / 2 + q @ u)
    problem = cp.Problem(objective, [np.array(A) @ u <= np.array(b)])
    layer = CvxpyLayer(problem, parameters=[q], variables=[u], solver=cp.MOREAU)
    return lambda qs: layer(qs)[0]


CONTENDERS = {"alvi_jax": ours, "qpax": with_qpax, "moreau": with_moreau}


def run_one(name, *size):
    Q, A, b, qs, weights = generate(*size)
    layer = CONTENDERS[name](*map(jnp.asarray, (Q, A, b)))

    @jax.jit
    def both_passes(qs):
        values, pullback = jax.vjp(layer, qs)
        return values, pullback(jnp.asarray(weights))[0]

    given = jnp.asarray(qs)
    lowered, tracing = first_call(both_passes.lower, given)
    program, compiling = first_call(lowered.compile)
    result, running, best = measure(program, given, repeats=30)
    values, gradients = map(np.asarray, result)
    truth = np.array([exact(Q, A, b, *row) for row in zip(qs, weights, values, strict=True)])
    errors = abs(values - truth[:, 0]).max(), abs(gradients - truth[:, 1]).max()
    kernels = program.as_text().count(" fusion(")
    print(best, *errors, tracing + compiling + running, tracing, compiling, kernels)


def run_apart(name, size):
    return [float(word) for word in in_fresh_process(__spec__.name, name, *size)[-7:]]


def main():
    names, speeds, starts = list(filter(importlib.util.find_spec, CONTENDERS)), [], []
    for size in SIZES:
        label = "{} of n={}, m={}".format(*size)
        results = in_turns([functools.partial(run_apart, name, size) for name in names])
        for name, (best, error, slope_error, *first, kernels) in zip(names, results, strict=True):
            ratio, errors = f"{best / results[0, 0]:.2f}", (f"{error:.0e}", f"{slope_error:.0e}")
            speeds.append((label, name, duration(best), ratio, *errors))
            starts.append((label, name, *map(duration, first), int(kernels)))
    print_table(("Batch", "Layer", "Both passes", "Over ours", "Error", "Gradient error"), speeds)
    print_table(("Batch", "Layer", "First call", "Tracing", "Compiling", "XLA kernels"), starts)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        run_one(sys.argv[1], *map(int, sys.argv[2:]))
    else:
        main()
