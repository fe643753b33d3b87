"""`error_estimate` and `explain`, on problems whose answers are known."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alvi_jax as alvi
from alvi_jax import sets
from alvi_jax._run.solution import Stats
from alvi_jax.diagnostics import error_estimate, explain


def at(value, *multipliers, status=alvi.Status.converged):
    stats = Stats(0, 0)
    return alvi.Solution(value, multipliers, jnp.zeros(()), status, stats, None, (), None)


def assert_close_above(estimate, error):
    assert np.all(estimate >= np.abs(error)) and np.all(estimate <= 10 * np.abs(error) + 1e-12)


def test_estimate_is_in_each_entrys_units_under_vmap():
    unit, exact = jnp.array([1e-6, 1.0, 1e6]), jnp.array([1.0, 2.0, 0.0])
    problem = alvi.VI(
        lambda u, _: (u / unit) ** 3 - jnp.array([1.0, 8.0, -1.0]), sets.NonNegative()
    )
    errors = jnp.array([[1e-3, -1e-6, 0.0], [-1e-8, 1e-2, 1e-9]]) * unit[None]
    found = jax.vmap(lambda e: error_estimate(problem, at(exact * unit + e)))(errors)
    assert_close_above(found, errors)


@pytest.mark.parametrize("kind", ["ball", "cone", "repeated", "hidden"])
def test_estimate_on_a_face(kind):
    exact, error = jnp.array([0.6, 0.8]), jnp.array([8e-5, -6e-5])
    cone = alvi.InCone(lambda u, _: jnp.append(1.0, u), sets.SecondOrderCone())
    twice = alvi.LinearEquality(jnp.stack([exact, exact]), 1.0)
    norm = alvi.regularizers.GroupL2(1.0)
    options, multipliers = {
        "ball": ({"domain": sets.Ball(1.0)}, ()),
        "cone": ({"constraints": [cone]}, (jnp.append(1.0, -exact),)),
        "repeated": ({"constraints": [twice]}, (jnp.full(2, 0.5),)),
        "hidden": ({"domain": sets.Box(-5.0, 5.0), "regularizer": norm}, ()),
    }[kind]
    problem = alvi.VI(lambda u, _: u - 2 * exact, **options)
    assert_close_above(error_estimate(problem, at(exact + error, *multipliers)), error)


def test_estimate_shows_what_is_not_determined():
    def operator(u, _):
        line = u["line"].sum() - 1 + jnp.zeros(2)
        return {"line": line, "fixed": u["fixed"] - 1}

    found = error_estimate(alvi.VI(operator), at({"line": jnp.full(2, 0.5), "fixed": 1.0}))
    assert found["fixed"] < 1e-14 and np.all(found["line"] > 0.1)


@pytest.mark.parametrize("domain", [sets.NonNegative(), sets.Simplex()])
def test_estimate_sees_a_tie_from_its_end(domain):
    """The first two entries can trade places, unless the second costs more."""
    problem, end = alvi.VI(lambda u, costs: costs + u.sum() - 1, domain), at(jnp.eye(3)[0])
    tied, alone = (error_estimate(problem, end, jnp.array([0, c, 1.0])) for c in (0, 1e-6))
    assert np.all(tied[:2] > 0.1) and tied[2] < 1e-12 and np.all(alone < 1e-12)


def test_estimate_of_a_fading_force_and_of_a_triple_root():
    problem = alvi.VI(lambda u, a: jnp.where(a > 0, -jax.nn.sigmoid(-u), (u - 1) ** 3))
    assert error_estimate(problem, at(20.0), 1.0) > 20
    assert_close_above(error_estimate(problem, at(1.001), -1.0), 0.001)


def test_estimate_is_matrix_free_for_a_large_problem():
    exact = jnp.linspace(1.0, 2.0, 20_000)
    problem = alvi.VI(lambda u, _: u**3 - exact**3 + jnp.mean(u - exact))
    error = 1e-6 * jnp.cos(7 * exact)
    assert_close_above(error_estimate(problem, at(exact + error)), error)


def test_explain_ranks_rows_by_their_own_terms():
    problem = alvi.VI(lambda u, _: {"wage": 1e9 * (u["wage"] - 1), "price": u["price"] - 2})
    value = {"wage": 1 + 1e-7, "price": jnp.array([[2.0, 2.0], [2.5, 2.0]])}
    lines = explain(problem, at(value, status=alvi.Status.stalled)).splitlines()
    assert "stalled" in lines[0] and lines[-1].startswith("Next: ")
    assert lines[1] == (
        "Worst rows: u['price'][1, 0] has a net force of 0.5; u['wage'] has a net force of 100."
    )
    value["price"] = value["price"].at[0, 1].set(jnp.nan)
    assert "Not finite: u['price'][0, 1]." in explain(
        problem, at(value, status=alvi.Status.nonfinite)
    )
    for status in ("converged", "max_steps", "diverged", "infeasible"):
        text = explain(problem, at(value, status=getattr(alvi.Status, status)))
        assert status in text and len(text.splitlines()) <= 5


def test_error_starts_with_the_explanation():
    limits = alvi.Inequality(lambda u, a: {"demand": a - u, "loose": u - 9, "supply": u - 1})
    problem, solver = alvi.VI(lambda u, _: u, constraints=[limits]), alvi.ALAVI()
    sol = alvi.solve(problem, 0.0, 2.0, solver=solver, throw=False)
    text = explain(problem, sol, 2.0)
    assert "constraints[0]['demand']" in text and "constraints[0]['supply']" in text
    assert "loose" not in text and "ALAVI" in text
    with pytest.raises(eqx.EquinoxRuntimeError) as caught:
        alvi.solve(problem, 0.0, 2.0, solver=solver)
    assert str(caught.value).startswith(text) and len(str(caught.value).splitlines()) <= 6


def test_bad_input_is_named():
    problem = alvi.VI(lambda u, _: u)
    with pytest.raises(TypeError, match="`sol`"):
        error_estimate(problem, 1.0)
    with pytest.raises(ValueError, match="one instance"):
        explain(problem, jax.vmap(at)(jnp.zeros(2)))
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda u: explain(problem, at(u)))(1.0)


@pytest.mark.slow
@pytest.mark.parametrize("origin", [1e3, 1e6])
def test_solve_all_at_any_origin(origin):
    cubic = alvi.VI(lambda u, roots: jnp.prod(u - roots))
    found = alvi.solve_all(cubic, origin, origin + jnp.arange(1.0, 4.0))
    np.testing.assert_allclose(np.sort(found.value[found.converged]) - origin, [1, 2, 3])
    assert found.isolated[:3].all()
    box = alvi.sets.Box(origin, origin + 1)
    line = alvi.VI(lambda u, total: jnp.full(2, u.sum() - total), box)
    found = alvi.solve_all(line, jnp.full(2, origin), 2 * origin + 1, max_solutions=2)
    assert found.converged.all() and not found.isolated.any()


@pytest.mark.slow
def test_solve_all_in_any_units():
    cubic = alvi.VI(lambda u, roots: jnp.prod(u - roots))
    for unit in (1e-12, 1e-6, 1e-4, 1.0, 1e6):
        for start in (0.0, 1.0):
            found = alvi.solve_all(cubic, start, unit * jnp.arange(1.0, 4.0))
            np.testing.assert_allclose(np.sort(found.value[found.converged]) / unit, [1, 2, 3])
            assert found.isolated[:3].all()
    found = alvi.solve_all(cubic, 1.0, jnp.array([-1e-9, 0.0, 1e-9]))
    np.testing.assert_allclose(np.sort(found.value[found.converged]), [-1e-9, 0, 1e-9])
