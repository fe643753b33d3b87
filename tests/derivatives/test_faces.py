"""Derivatives on faces that are hard to see: at the origin, across units, and under traces."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alvi_jax as alvi
from alvi_jax._analysis.structure import is_entrywise
from alvi_jax.sets import Ball, Halfspace, L1Ball, Projection, Simplex

from ..helpers import close


def slope(problem_of, start, at):
    """Of the solution, in the parameter of `problem_of`."""
    at = jnp.asarray(at, start.dtype)
    return jax.jit(jax.jacfwd(lambda t: alvi.solve(problem_of(t), start).value))(at)


def pulled_to(target, domain):
    return alvi.VI(lambda u, _: u - jnp.asarray(target, u.dtype), domain)


def onto_disc(u):
    center = jnp.array([1, 0], u.dtype)
    return center + (u - center) / jnp.maximum(jnp.linalg.norm(u - center), 1)


def onto_halfplane(offset):
    def project(u):
        normal = jnp.array([1, 2], u.dtype)
        return u - normal * jnp.maximum(normal @ u - offset, 0) / 5

    return Projection(project)


# Each solution is a projection, and lies at the origin when t = 0.
AT_THE_ORIGIN = {
    "disc": (lambda t: pulled_to([-1, t], Ball(1.0, jnp.array([1, 0], t.dtype))), [0, 0.5]),
    "radius": (lambda t: pulled_to([-1, 0], Ball(1 + t, jnp.array([1, 0], t.dtype))), [-1, 0]),
    "own disc": (lambda t: pulled_to([-1, t], Projection(onto_disc)), [0, 0.5]),
    "own halfplane": (lambda t: pulled_to([1, 2], onto_halfplane(t)), [0.2, 0.4]),
    "empty l1 ball": (lambda t: pulled_to([1, -2], L1Ball(t)), [0, -1]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AT_THE_ORIGIN)
def test_a_boundary_through_the_origin(name):
    problem_of, expected = AT_THE_ORIGIN[name]
    close(slope(problem_of, jnp.zeros(2, jnp.float32), 0), expected, 1e-4)


def test_a_boundary_that_just_misses_the_origin():
    problem_of, expected = AT_THE_ORIGIN["disc"]
    close(slope(problem_of, jnp.ones(2, jnp.float32), 1e-25), expected, 1e-4)


@pytest.mark.slow
def test_a_trace_under_a_mask_does_not_hide_the_face_of_a_simplex():
    def problem_of(t):
        return pulled_to([0.6 + t, 0.4, -0.3, -1e27], Simplex())

    close(slope(problem_of, jnp.array([0.6, 0.4, 1e-28, 1e-45]), 0), [0.5, -0.5, 0, 0], 1e-9)


@pytest.mark.slow_for("halfspace")
@pytest.mark.parametrize(
    "domain_of, expected",
    [
        (lambda unit: Halfspace(1 / unit, 1.0), np.array([2, -1, -1]) / 3),
        (lambda unit: Projection(lambda u: jnp.minimum(u, 2.5 * unit)), [1, 0, 0]),
    ],
    ids=["halfspace", "own box"],
)
def test_entries_of_one_set_in_very_different_units(domain_of, expected):
    unit = jnp.array([1e-7, 1.0, 1e7])

    def problem_of(t):
        target = jnp.array([1 + t, 2, 3])
        return alvi.VI(lambda u, _: (u / unit - target) / unit, domain_of(unit))

    close(slope(problem_of, jnp.zeros(3), 0) / unit, expected, 1e-7)


@pytest.mark.parametrize(
    "fn, entrywise",
    [
        (lambda u: jnp.clip(u, -jnp.arange(2.0), 1), True),
        (jax.nn.relu, True),
        (onto_disc, False),
        (lambda u: jnp.maximum(u[::-1], 0), False),
        (lambda u: u - u.mean(), False),
    ],
)
def test_only_a_projection_that_reads_each_entry_alone_gets_separate_steps(fn, entrywise):
    assert is_entrywise(fn, jnp.ones(2)) == entrywise
