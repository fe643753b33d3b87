"""However a function reaches a value, a plain call sees it as it is now."""

import dataclasses
import operator
import sys
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import alvi_jax as alvi

from ..helpers import close, shift

QUICK = {"solver": alvi.ALAVI(), "atol": 1e-9}
knob = types.SimpleNamespace(level=1.0)


@dataclasses.dataclass
class Goal:
    level: float


class Settings(dict):
    def level(self):
        return knob.level


class Plant(eqx.Module):
    def __call__(self, u, _):
        return u - self.level()

    def level(self):
        return knob.level


def by_match(u, _):
    match Goal(knob.level):
        case Goal(level):
            return u - level


def by_import(u, _):
    import stale_settings

    return u - stale_settings.knob.level


@jax.custom_jvp
def with_rule(u):
    return u - knob.level


with_rule.defjvp(lambda primals, tangents: (with_rule(*primals), tangents[0]))

ROUTES = {
    "match": by_match,
    "import": by_import,
    "getattr": lambda u, _: u - operator.attrgetter("lev" + "el")(knob),
    "subclass": lambda u, _, settings=Settings(): u - settings.level(),  # noqa: B008
    "method": Plant(),
    "rule": lambda u, _: with_rule(u),
    "loop": lambda u, _: jax.lax.fori_loop(0, 2, lambda _, v: v - knob.level / 2, u),
}


def levels():
    for knob.level in (1.0, 2.0, 3.0):
        yield knob.level


@pytest.mark.parametrize("route", ROUTES)
def test_each_route_to_a_value(route, monkeypatch):
    monkeypatch.setitem(sys.modules, "stale_settings", sys.modules[__name__])
    problem = alvi.VI(ROUTES[route])
    for level in levels():
        close(alvi.solve(problem, 0.0, **QUICK).value, level)


class Below(alvi.extend.Set):
    def project(self, u):
        return jnp.minimum(u, knob.level)


@pytest.mark.parametrize(
    "parts",
    [
        {"domain": Below()},
        {"constraints": alvi.Inequality(lambda u, _: u - knob.level)},
        {"regularizer": alvi.regularizers.Prox(lambda u, step: u - step * (5 - knob.level))},
    ],
)
def test_sets_constraints_and_regularizers(parts):
    problem = alvi.VI(shift, **parts)
    for level in levels():
        close(alvi.solve(problem, 0.0, 5.0, **QUICK).value, level)


class Creep(alvi.extend.Solver):
    def step(self, problem, w, g, memory):
        return w - 0.1 * knob.level * g, memory


@pytest.mark.parametrize(
    "solver", [Creep(), alvi.OptaxSolver(optax.sgd(lambda _: 0.1 * knob.level))]
)
def test_a_solver_that_holds_code(solver):
    stepper = alvi.Stepper(alvi.VI(shift), solver)
    for level in levels():
        close(stepper.step(stepper.init(0.0, 1.0), 1.0).value, 0.1 * level)


def test_a_batch_and_a_diagnostic():
    problem = alvi.VI(lambda u, t: u - t * knob.level)
    for level in levels():
        found = alvi.solve_batch(problem, 0.0, np.arange(3.0), **QUICK)
        close(found.value, level * np.arange(3))
        close(alvi.diagnostics.kkt_error(problem, 0.0, (), 1.0), level)


def scaled_backwards(holder):
    """The identity, whose backward rule alone reads `holder`."""
    fn = jax.custom_vjp(lambda t: t)
    fn.defvjp(lambda t: (t, None), lambda _, bar: (holder.level * bar,))
    problem = alvi.VI(lambda u, t: u - fn(t))
    return jax.grad(lambda t: alvi.solve(problem, 0.0, t, **QUICK).value)(1.0)


def test_a_backward_rule_and_its_twin_over_another_object():
    first = Goal(1.0)
    close(scaled_backwards(first), 1)
    first.level = 2.0
    close(scaled_backwards(Goal(1.0)), 1)
    close(scaled_backwards(first), 2)


def test_a_rule_that_closes_over_args():
    def force(u, a):
        cube = jax.custom_jvp(lambda x: a * x**3)
        cube.defjvp(lambda x, dx: (cube(*x), 3 * a * x[0] ** 2 * dx[0]))
        return cube(u) - 8

    for a in (1.0, 8.0):
        close(alvi.solve(alvi.VI(force), 1.5, a, **QUICK).value, 2 / a ** (1 / 3))


@pytest.mark.parametrize("in_a_rule", [False, True])
def test_a_float64_array_changed_in_place_without_x64(in_a_rule):
    target = np.ones(2)
    gap = jax.custom_jvp(plain := lambda u: u - target)
    gap.defjvp(lambda u, du: (gap(*u), du[0]))
    problem = alvi.VI(lambda u, _: (gap if in_a_rule else plain)(u))
    with jax.enable_x64(False):
        for _ in range(2):
            target += 1
            close(alvi.solve(problem, np.zeros(2), solver=alvi.ALAVI()).value, target, 1e-5)


def test_the_array_of_another_closure_is_not_used():
    def solver_for(slopes):
        problem = alvi.VI(lambda u, t: slopes * u - t)
        return jax.jit(lambda t: alvi.solve(problem, jnp.zeros(2), t, throw=False, **QUICK).value)

    first = np.ones(2)
    solver_for(first)(jnp.ones(2))
    first *= 2
    close(solver_for(np.ones(2))(jnp.ones(2)), 1)


def test_a_jitted_rule_that_defines_another_without_end():
    def exponential(order):
        @jax.custom_jvp
        def derivative(u):
            return 2.0**order * jnp.exp(2 * u)

        derivative.defjvps(lambda du, _, u: exponential(order + 1)(u) * du)
        return jax.jit(derivative)

    close(alvi.solve(alvi.VI(lambda u, _: exponential(0)(u) - np.e), 0.0, **QUICK).value, 0.5)
