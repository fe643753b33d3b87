"""Derivatives in any units, beside infinite slopes, and of operators with one mode or none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import alvi_jax as alvi
from alvi_jax.sets import NonNegative, Product, SecondOrderCone

from ..helpers import close


@jax.jit
def dispatch_slopes(susceptance):
    """A triangle of equal lines. Bus 0 is the cheapest, bus 2 takes the load, and their line is
    full. It carries 2/3 of what bus 0 makes and 1/3 of what bus 1 makes."""
    dtype = susceptance.dtype
    incidence = jnp.array([[1, -1, 0], [0, 1, -1], [1, 0, -1]], dtype)
    costs, load = jnp.array([5, 20, 90], dtype), jnp.array([0, 0, 100], dtype)

    def flows(u):
        return susceptance * (incidence[:, 1:] @ u["angle"])

    problem = alvi.VI(
        lambda u, _: {"angle": 0 * u["angle"], "power": costs + 0.05 * u["power"]},
        Product({"angle": None, "power": NonNegative()}),
        constraints=[
            alvi.Equality(lambda u, _: flows(u) @ incidence + load - u["power"]),
            alvi.Inequality(lambda u, limit: flows(u)[2] - limit),
        ],
    )
    start = {"angle": jnp.zeros(2, dtype), "power": jnp.zeros(3, dtype)}
    return jax.jacfwd(lambda limit: alvi.solve(problem, start, limit).value["power"])(
        jnp.array(50, dtype)
    )


@pytest.mark.slow_except("1000000000.0")
@pytest.mark.parametrize("susceptance", [*np.float32([1e-3, 1, 1e3]), *np.float64([1e-9, 1e9])])
def test_the_unit_of_an_angle_does_not_change_a_market(susceptance):
    close(dispatch_slopes(susceptance), [3, -3, 0], 1e-3)


@jax.jit
def root_slope(offset):
    problem = alvi.VI(lambda u, a: jnp.sqrt(a * u) + offset, NonNegative())
    return jax.grad(lambda a: alvi.solve(problem, jnp.ones(2), a, throw=False).value.sum())(3.0)


def test_an_infinite_slope_at_a_held_entry_is_harmless():
    close(root_slope(jnp.array([-2.0, 1.0])), -4 / 9)


def test_an_infinite_slope_that_matters_is_loud():
    def root(t, throw):
        return alvi.solve(alvi.VI(lambda u, t: u - 1 - jnp.sqrt(t)), 0.0, t, throw=throw).value

    assert np.isnan(jax.grad(root)(0.0, False))
    with pytest.raises(Exception, match="infinite slope"):
        jax.jvp(lambda t: root(t, True), (0.0,), (1.0,))


@pytest.mark.slow
def test_a_contact_that_does_not_touch_has_a_zero_gradient():
    def velocity(impulse, free):
        v = impulse + free
        return v + jnp.array([0.3, 0, 0]) * jnp.linalg.norm(v[1:])

    problem = alvi.VI(velocity, SecondOrderCone())
    impulse = jax.jacrev(lambda free: alvi.solve(problem, jnp.array([1.0, 0.1, 0]), free).value)
    close(impulse(jnp.array([2.0, 0, 0])), np.zeros((3, 3)))


def test_a_derivative_that_does_not_exist_is_nan():
    """With a weight of zero, any change in the second offset leaves no solution."""
    problem = alvi.VI(lambda u, t: jnp.array([1.0, 0.0]) * u - t)
    slopes = jax.jacfwd(lambda t: alvi.solve(problem, jnp.zeros(2), t, throw=False).value)
    slopes = slopes(jnp.array([1.0, 0.0]))
    close(slopes[:, 0], [1, 0])
    assert np.isnan(slopes[:, 1]).all()


def test_price_takers_written_with_stop_gradient():
    def operator(q, demand):
        return jax.grad(lambda q: (q**2 / 2 - jax.lax.stop_gradient(demand - q.sum()) * q).sum())(q)

    # Each of two firms makes q = price = demand / 3.
    close(jax.grad(lambda d: alvi.solve(alvi.VI(operator), jnp.zeros(2), d).value[0])(6.0), 1 / 3)


@jax.custom_vjp
def fifth_power(u):
    return u**5


fifth_power.defvjp(lambda u: (u**5, u), lambda u, g: (5 * u**4 * g,))


@pytest.mark.slow
def test_reverse_only_operator_and_constraint():
    cap = alvi.Inequality(lambda u, t: fifth_power(u[1]) - t[1])
    problem = alvi.VI(lambda u, t: fifth_power(u) + u - jnp.array([t[0], 9.0]), constraints=cap)

    def value(t):
        return alvi.solve(problem, jnp.full(2, 0.5), t, solver=alvi.Newton()).value

    close(jax.jit(jax.jacrev(value))(jnp.array([2.0, 1.0])), np.diag([1 / 6, 1 / 5]))


def test_a_reverse_only_operator_in_a_batch_has_every_derivative():
    problem = alvi.VI(lambda u, t: fifth_power(u) + u - fifth_power(t) - 1)

    def total(ts):
        options = {"solver": alvi.ALAVI(), "atol": 1e-12}
        return jax.vmap(lambda t: alvi.solve(problem, 0.0, t, **options).value)(ts).sum()

    # At t = 1, u = 1. Differentiating twice gives 6 u' = 5 and 6 u'' + 20 u'² = 20.
    slopes, bends = jax.jit(lambda t: jax.jvp(jax.grad(total), (t,), (t,)))(jnp.ones(2))
    close([slopes, bends], [[5 / 6] * 2, [(20 - 20 * 25 / 36) / 6] * 2])


@pytest.mark.slow
def test_an_ode_in_the_operator():
    def miss(start, rate):
        path = odeint(lambda y, _, k: -k * y, start, jnp.array([0.0, 1.0]), rate, rtol=1e-10)
        return path[-1] - 1

    starts = jax.vmap(lambda rate: alvi.solve(alvi.VI(miss), 1.0, rate, rtol=1e-6).value)
    rates = jnp.array([0.5, 1.0])
    close(jax.grad(lambda rates: starts(rates).sum())(rates), np.exp(rates), 1e-5)


@pytest.mark.parametrize(
    "increasing",
    [
        lambda u: jax.pure_callback(np.sinh, jax.ShapeDtypeStruct((), u.dtype), u),
        lambda u: -jax.scipy.special.betainc(jnp.exp(u), 1.0, 0.5),
    ],
)
def test_an_operator_with_no_derivative_solves_and_says_why_it_has_no_gradient(increasing):
    problem, target = alvi.VI(lambda u, t: increasing(u) - t), increasing(jnp.array(0.7))
    close(alvi.solve(problem, 0.0, target).value, 0.7)
    with pytest.raises(TypeError, match="no derivative of its `operator`"):
        jax.grad(lambda t: alvi.solve(problem, 0.0, t).value)(target)
