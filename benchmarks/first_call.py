"""First calls in a fresh process, beside qpax; a warm call; and memory over many lambdas."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import alvi_jax as alvi

from .common import (
    duration,
    first_call,
    in_fresh_process,
    in_turns,
    measure,
    peak_gigabytes,
    print_table,
)

N = 5
_ROOT = np.random.default_rng(0).normal(size=(N, N))
Q, OFFSET = _ROOT @ _ROOT.T + np.eye(N), np.linspace(-3, 2, N)


def ours(q):
    budget = alvi.LinearInequality(np.ones((1, N)), 0.5)
    problem = alvi.VI(lambda u, q: Q @ u + 0.1 * u**3 + q, alvi.sets.Box(-1.0, 1.0), None, [budget])
    return alvi.solve(problem, np.zeros(N), q).value


def with_qpax(q):
    """The same problem without its cubic term."""
    import qpax

    rows, limits = np.vstack([np.ones(N), np.eye(N), -np.eye(N)]), np.append(0.5, np.ones(2 * N))
    return qpax.solve_qp_primal(Q, q, jnp.zeros((0, N)), jnp.zeros(0), rows, limits)


def first(name, form):
    if name == "qpax":
        import qpax  # noqa: F401  # importing is not timed
    solve = {"ours": ours, "qpax": jax.jit(with_qpax)}[name]
    fn = solve if form == "solve" else jax.jit(jax.grad(lambda q: solve(q)[0]))
    jnp.zeros(1).block_until_ready()  # starts the backend
    return [first_call(fn, OFFSET)[1]]


def warm_rows():
    """What a plain call spends on tracing, beside the same solve under `jit`."""
    plain, jitted = (measure(fn, OFFSET, repeats=200)[2] for fn in (ours, jax.jit(ours)))
    yield duration(plain), duration(jitted)


def lambdas(count, kind):
    """Peak memory after each quarter of the solves. A "closure" holds a new number each time."""
    for index in range(int(count)):
        held = float(index) if kind == "closure" else 0.0
        problem = alvi.VI(lambda u, t, held=held: u - t - held)
        alvi.solve(problem, 0.0, float(index), solver=alvi.ALAVI(), atol=1e-6)
        if (index + 1) % (int(count) // 4) == 0:
            yield peak_gigabytes()


def apart(*words):
    return [float(word) for word in in_fresh_process(__spec__.name, *words)]


def rows():
    for form, label in (("solve", "`solve`"), ("grad", "`jit(grad(...))`")):
        jobs = [functools.partial(apart, "first", name, form) for name in ("ours", "qpax")]
        (own,), (peer,) = in_turns(jobs, rounds=5)
        yield label, duration(own), duration(peer), f"{own / peer:.1f}"


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(*{"first": first, "lambdas": lambdas}[sys.argv[1]](*sys.argv[2:]))
    else:
        print_table(("First call", "Ours", "qpax", "Ratio"), rows())
        print("Peak memory in GB after each quarter of a run of solves, each with a new lambda:\n")
        runs = (("same numbers", "args", 1000), ("a new number", "closure", 120))
        print_table(
            ("The lambda holds", "Solves", "1/4", "2/4", "3/4", "4/4"),
            ((a, n, *(f"{x:.2f}" for x in apart("lambdas", n, kind))) for a, kind, n in runs),
        )
        # Last, since a child process inherits the peak memory of this one.
        print_table(("A warm plain call", "The same under `jit`"), warm_rows())
