"""Compiled programs are reused when they can be, are never stale, and do not pile up."""

import dataclasses
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alvi_jax as alvi
from alvi_jax._jax import compiling
from alvi_jax._jax.programs import equations
from alvi_jax._jax.workarounds import HAS_SMALL_CALLS
from alvi_jax._model.binding import bind

from ..helpers import close, shift

QUICK = {"solver": alvi.ALAVI(), "atol": 1e-9}
GLOBAL_TARGET = 1.0


class Shop:
    def __init__(self):
        self.cost, self.markup = np.array([1.0, 2.0]), 1.0

    def gap(self, price, _):
        return price - self.markup * self.cost


def test_changed_attributes_give_new_answers_from_one_program(traces):
    shop = Shop()
    for markup in (1.0, 2.0, 3.0):
        shop.markup = markup
        shop.cost[0] += 1
        close(alvi.solve(alvi.VI(shop.gap), np.zeros(2), **QUICK).value, markup * shop.cost)
    assert len(traces) == 1


def test_a_plain_dataclass_as_args(traces):
    @dataclasses.dataclass
    class Goal:
        target: np.ndarray
        power: int

    problem = alvi.VI(lambda u, goal: u - goal.target**goal.power)
    for target, power in ((2.0, 1), (3.0, 1), (3.0, 2)):
        goal = Goal(np.array(target), power)
        close(alvi.solve(problem, 0.0, goal, **QUICK).value, target**power)
    assert len(traces) <= 2  # a number is compiled in until it is seen to change


def test_a_changed_global_is_seen(monkeypatch):
    problem = alvi.VI(lambda u, _: u - GLOBAL_TARGET)
    close(alvi.solve(problem, 0.0, **QUICK).value, 1)
    monkeypatch.setitem(globals(), "GLOBAL_TARGET", 4.0)
    close(alvi.solve(problem, 0.0, **QUICK).value, 4)


def test_a_new_lambda_with_the_same_code_reuses_its_program(traces):
    for target in (1.0, 2.0, 3.0):
        close(alvi.solve(alvi.VI(lambda u, t: 2 * (u - t)), 0.0, target, **QUICK).value, target)
    assert len(traces) == 1


def test_the_cache_is_bounded():
    apply = compiling.compiled(lambda power, x: x + power)
    for power in range(compiling._KEPT_PROGRAMS + 3):
        assert apply(power, 1.0) == 1 + power
    assert len(compiling._programs) == compiling._KEPT_PROGRAMS


def test_later_stages_are_compiled_only_when_reached(traces):
    problem = alvi.VI(lambda u, slope: slope * jnp.sinh(u) - 1, alvi.sets.NonNegative())
    solution = alvi.solve(problem, 0.0, 1.0, max_steps=500, throw=False)
    assert [(s.solver, int(s.steps > 0)) for s in solution.stages] == [("Newton", 1), ("ALAVI", 0)]
    assert len(traces) == 1
    assert not alvi.solve(problem, 0.0, 0.0, max_steps=500, throw=False).converged
    assert len(traces) == 2


def test_no_tracer_leaks():
    # Before Python 3.13 Equinox's `error_if` keeps the locals of every frame, which look leaked.
    options = QUICK | {"throw": sys.version_info >= (3, 13)}
    with jax.checking_leaks():
        slope = jax.grad(lambda t: alvi.solve(alvi.VI(lambda u, _: u - t), 0.0, **options).value)
        close(slope(2.0), 1)


def test_a_solution_can_be_exported():
    solve = jax.jit(lambda t: alvi.solve(alvi.VI(shift), 0.0, t, throw=False, **QUICK))
    stored = jax.export.export(solve)(jnp.array(1.0)).serialize()
    solution = jax.export.deserialize(stored).call(jnp.array(3.0))
    assert solution.converged and solution.status == alvi.Status.converged
    close(solution.value, 3)


def structure(operator, *constraints):
    return bind(alvi.VI(operator, constraints=constraints), jnp.zeros(2), None)[0].structure


@pytest.mark.parametrize("flat", [jnp.floor, jnp.round, jnp.sign])
def test_a_constant_derivative_does_not_make_a_constraint_affine(flat):
    found = structure(lambda u, _: u, alvi.Inequality(lambda u, _: 1 - flat(u)))
    assert found.affine_operator and not found.affine_constraints


def test_a_staircase_constraint_is_not_called_infeasible():
    problem = alvi.VI(shift, constraints=alvi.Inequality(lambda u, _: 2 - jnp.round(u)))
    solution = alvi.solve(problem, 0.0, 0.0, solver=alvi.ALAVI(), throw=False, max_steps=300)
    assert solution.status == alvi.Status.max_steps


@jax.custom_jvp
def on_host(u):
    return jax.pure_callback(np.sinh, jax.ShapeDtypeStruct(u.shape, u.dtype), u)


on_host.defjvps(lambda du, _, u: jnp.cosh(u) * du)


@pytest.mark.parametrize(
    "operator",
    [
        lambda u, _: eqx.error_if(u, jnp.any(u < -1e6), "too low") - 1,
        lambda u, _: alvi.solve(alvi.VI(shift), jnp.zeros(2), u).value - 1,
        lambda u, _: on_host(u) - np.sinh(1),
    ],
)
def test_checks_inner_solves_and_callbacks_with_rules_keep_forward_mode(operator):
    found = structure(operator)
    assert found.forward_mode and not found.reverse_only


def test_newton_passes_through_a_check():
    matrix = np.vander(np.linspace(0.1, 1, 5))
    problem = alvi.VI(lambda u, _: (matrix @ (eqx.error_if(u, u[0] > 1e8, "lost") - 2)) @ matrix)
    solution = alvi.solve(problem, np.zeros(5), max_steps=50)
    close(solution.value, 2, 1e-3)


@pytest.mark.skipif(not HAS_SMALL_CALLS, reason="this version of XLA has no such mark")
@pytest.mark.parametrize("solver", [None, alvi.ALAVI(), alvi.Newton()])
@pytest.mark.parametrize("power", [1, 3])
def test_a_small_solve_is_one_kernel(solver, power):
    """One operation that the kernel lacks, anywhere in a solver, would split it up unnoticed."""
    rows = alvi.LinearInequality(np.ones((1, 4)), 1.0)
    problem = alvi.VI(
        lambda u, t: (u if power == 1 else u**power) - t, alvi.sets.Box(0, 1), None, rows
    )
    traced = jax.jit(lambda t: alvi.solve(problem, 0 * t, t, solver=solver)).trace(np.ones(4))
    (kernel,) = (e for e in equations(traced.jaxpr) if e.params.get("name") == "kernel")
    loops = (
        sum(e.primitive.name == "while" for e in equations(p))
        for p in (traced.jaxpr, kernel.params["jaxpr"])
    )
    assert len(set(loops)) == 1
