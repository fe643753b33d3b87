"""Moré, Garbow and Hillstrom's square systems, beside SciPy's `root` with exact Jacobians.

Each is run from 1, 10 and 100 times its standard start: as written, and with its rows shuffled and
their signs changed. A run counts if it ends with a residual of 1e-8.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import alvi_jax as alvi

from .common import print_table


def rosenbrock(x):
    return jnp.array([1 - x[0], 10 * (x[1] - x[0] ** 2)])


def powell_singular(x):
    a, b, c, d = x
    return jnp.array([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def powell_badly_scaled(x):
    return jnp.array([1e4 * x[0] * x[1] - 1, jnp.exp(-x).sum() - 1.0001])


@jax.grad
def wood(x):
    a, b, c, d = x
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return (valleys + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2) / 2


def helical_valley(x):
    turn = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + jnp.where(x[0] < 0, 0.5, 0.0)
    return jnp.array([10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


@jax.grad
def watson(x):
    powers = np.vander(np.arange(1, 30) / 29, x.size, increasing=True)
    misfit = powers[:, :-1] @ (np.arange(1.0, x.size) * x[1:]) - (powers @ x) ** 2 - 1
    return (misfit @ misfit + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2) / 2


def chebyquad(x):
    values = [jnp.ones_like(x), 2 * x - 1]
    while len(values) <= x.size:
        values.append(2 * values[1] * values[-1] - values[-2])
    integrals = [0.0 if k % 2 else 1 / (1 - k**2) for k in range(1, x.size + 1)]
    return jnp.stack(values[1:]).mean(axis=1) - np.array(integrals)


def brown_almost_linear(x):
    return jnp.append(x[:-1] + x.sum() - x.size - 1, x.prod() - 1)


def _grid(n):
    return np.arange(1, n + 1) / (n + 1)


def boundary_value(x):
    t = _grid(x.size)
    return t[0] ** 2 * (x + t + 1) ** 3 / 2 - jnp.diff(jnp.pad(x, 1), 2)


def integral_equation(x):
    t = _grid(x.size)
    return x + t[0] / 2 * (np.minimum.outer(t, t) - np.outer(t, t)) @ (x + t + 1) ** 3


def trigonometric(x):
    return x.size - jnp.cos(x).sum() + np.arange(1.0, x.size + 1) * (1 - jnp.cos(x)) - jnp.sin(x)


def variably_dimensioned(x):
    weights = np.arange(1.0, x.size + 1)
    total = weights @ (x - 1)
    return x - 1 + weights * total * (1 + 2 * total**2)


def broyden_tridiagonal(x):
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_banded(x):
    band = np.tri(x.size, k=1) - np.tri(x.size, k=-6) - np.eye(x.size)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


SYSTEMS = [
    (rosenbrock, [-1.2, 1]),
    (powell_singular, [3, -1, 0, 1]),
    (powell_badly_scaled, [0, 1]),
    (wood, [-3, -1, -3, -1]),
    (helical_valley, [-1, 0, 0]),
    *((watson, np.zeros(n)) for n in (6, 9)),
    *((chebyquad, _grid(n)) for n in (5, 6, 7, 9)),
    *((brown_almost_linear, np.full(n, 0.5)) for n in (10, 30, 40)),
    (boundary_value, _grid(10) * (_grid(10) - 1)),
    (integral_equation, _grid(10) * (_grid(10) - 1)),
    (trigonometric, np.full(10, 0.1)),
    (variably_dimensioned, 1 - np.arange(1, 11) / 10),
    (broyden_tridiagonal, -np.ones(10)),
    (broyden_banded, -np.ones(10)),
]


def solved(system, start):
    """For the default, `hybr` and `lm`: which runs end at a root, by order of rows and by start."""
    n, rng = len(start), np.random.default_rng(0)
    mixed = jax.jit(lambda x, mix: mix @ system(x))
    slopes = jax.jit(jax.jacfwd(mixed))
    ours = jax.jit(lambda x, mix: alvi.solve(alvi.VI(mixed), x, mix, throw=False).value)
    methods = [ours] + [
        lambda x, mix, name=name: scipy.optimize.root(mixed, x, mix, name, slopes, 1e-13).x
        for name in ("hybr", "lm")
    ]
    start = np.array(start, float)
    starts = [start] + [factor * (start if start.any() else start + 1) for factor in (10, 100)]
    mixes = np.eye(n), rng.permutation(np.diag(rng.choice([-1.0, 1.0], n)))
    ends = [[[system(method(x, mix)) for x in starts] for mix in mixes] for method in methods]
    return np.abs(np.array(ends)).max(axis=-1) <= 1e-8


def rows():
    def cells(counts):
        return [f"{runs[0, 0]}, {runs.sum()}" for runs in counts]

    total = 0
    for system, start in SYSTEMS:
        counts = solved(system, start).astype(int)
        total += counts
        yield system.__name__, len(start), *cells(counts)
    yield "All", "", *cells(total)


if __name__ == "__main__":
    print("Solved from the standard start, and of all six runs:\n")
    print_table(("System", "n", "Default", "hybr", "lm"), rows())
