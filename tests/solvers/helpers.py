"""Small problems that share their compiled solves, and a way to see a solver's iterates."""

import jax
import jax.numpy as jnp
import numpy as np

import alvi_jax as alvi
from alvi_jax._jax.compiling import compiled
from alvi_jax._model.binding import bind
from alvi_jax._model.tracing import traced
from alvi_jax._run.start import first_point
from alvi_jax._solvers.base import Request

ROTATION = np.array([[0.0, 1.0], [-1.0, 0.0]])


def polynomial(u, args):
    matrix, offset, square, cube = args
    return matrix @ u + offset + square * u**2 + cube * u**3


def on_box(matrix, offset, u0, lower=-np.inf, upper=np.inf, square=0.0, cube=0.0):
    """A problem, its start and its args. Those of one size all compile to the same program."""
    args = tuple(np.asarray(x, float) for x in (matrix, offset, square, cube))
    return alvi.VI(polynomial, alvi.sets.Box(lower, upper)), np.asarray(u0, float), args


def monotone_matrix(n, seed, symmetric=1.0):
    first, second = np.random.default_rng(seed).normal(size=(2, n, n))
    return symmetric * (first @ first.T / n + 0.2 * np.eye(n)) + (second - second.T) / 2


@compiled
def _states(solver, problem, u0, steps):
    kkt, x0, p0 = bind(problem, u0)
    solver = solver._prepare(kkt, Request())
    first = solver._init(kkt, first_point(kkt, x0, p0)[0])
    later = jax.lax.scan(lambda s, _: (solver._step(kkt, s),) * 2, first, length=steps)[1]
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later)


def states(solver, problem, u0, args, steps):
    """The first state and the one after each step, stacked as NumPy arrays."""
    problem = traced(problem, u0, args)
    return jax.tree.map(np.asarray, _states(problem.trace_options(solver), problem, u0, steps))
