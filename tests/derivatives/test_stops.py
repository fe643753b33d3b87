"""The derivative of a solve follows the operator's values, whoever stopped a gradient in it."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from jax.lax import stop_gradient

import alvi_jax as alvi
from alvi_jax._analysis.stop_gradients import without_stops
from alvi_jax._jax.programs import Closed

from ..helpers import close

POINT = np.array([0.3, 0.8, -0.4])


def stopped(u):
    return jnp.sin(stop_gradient(u)) * u


@jax.custom_jvp
def with_rule(u):
    return stop_gradient(u) ** 2


with_rule.defjvps(lambda tangent, _, u: 2 * u * tangent)


def matrix(u):
    return 3 * jnp.eye(3) + jnp.outer(u, u)


def inner_solve(u):
    return alvi.solve(alvi.VI(lambda v, t: v**3 + v - t), jnp.zeros(3), u).value


def late_carry(u):
    """The stopped carry depends on u only from the second step."""
    return jax.lax.scan(lambda c, _: (stop_gradient(c) * 2 + u, None), jnp.ones(3), length=3)[0]


FUNCTIONS = {
    "jit": lambda u: jax.jit(stopped)(jnp.ones(3)) + jax.jit(stopped)(u),
    "scan": late_carry,
    "cond": lambda u: jax.lax.cond(u[0] > 0, stopped, jnp.cos, u),
    "batched cond": jax.vmap(lambda v: jax.lax.cond(v > 0, jnp.sqrt, stopped, v)),
    "mask": lambda u: jax.lax.select(jnp.arange(3) == 1, u, stop_gradient(u)),
    "checkpoint": jax.checkpoint(stopped),
    "custom_jvp": lambda u: with_rule(stop_gradient(u)),
    "softmax": lambda u: jax.nn.softmax(u) + jax.nn.logsumexp(u) * u,
    "linalg": lambda u: jnp.linalg.solve(matrix(stop_gradient(u)), u),
    "lineax": lambda u: lx.linear_solve(lx.MatrixLinearOperator(matrix(u)), u, lx.QR()).value,
    "solve": lambda u: inner_solve(stop_gradient(u)),
}


def check_slopes(fn):
    closed = Closed(fn, POINT, rewrite=without_stops)
    value = jax.jit(fn)
    slopes = [(value(POINT + h) - value(POINT - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    close(jax.jit(jax.jacrev(lambda u: closed(u)))(POINT), np.transpose(slopes), 1e-6)


@pytest.mark.slow_for("solve")
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_jacobian_is_the_slope_of_the_values(name):
    check_slopes(FUNCTIONS[name])


def test_a_model_in_a_folder_named_jax():
    model = {"stop": stop_gradient}
    source = "def operator(q, cost): return q + cost - stop(10 - q)"
    exec(compile(source, "/site-packages/jax/market.py", "exec"), model)
    close(jax.grad(lambda c: alvi.solve(alvi.VI(model["operator"]), 0.0, c).value)(2.0), -0.5)


def test_a_stop_in_a_constraint_goes_and_one_on_args_stays():
    cap = alvi.Inequality(lambda u, t: u + stop_gradient(u) - t[0] - stop_gradient(t[1]))
    problem = alvi.VI(lambda u, _: u - 5, constraints=cap)
    close(jax.grad(lambda t: alvi.solve(problem, 0.0, t).value)(jnp.ones(2)), [0.5, 0])


@pytest.mark.parametrize(
    "project",
    [
        alvi.sets.Simplex().project,
        alvi.sets.L1Ball().project,
        lambda u: alvi.sets.Epigraph(alvi.regularizers.L1()).project((u[0], u[1:]))[1],
    ],
)
def test_our_own_projections_keep_their_reverse_mode(project):
    check_slopes(project)


def test_a_stop_in_a_projection():
    domain = alvi.sets.Projection(lambda u: jnp.maximum(stop_gradient(u), 0.0))
    problem = alvi.VI(lambda u, t: 2 * u - t, domain)
    close(jax.grad(lambda t: alvi.solve(problem, 0.0, t).value)(1.0), 0.5)
