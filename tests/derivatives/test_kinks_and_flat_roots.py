"""A kink gives the derivative of one side, and a multiple root gives none."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alvi_jax as alvi

from ..helpers import close

# Each has its root at 0 for t = 0, and is listed with its slopes to the left and to the right.
KINKS = [
    (lambda u: u + 3 * jnp.maximum(u, 0), 1, 4),
    (lambda u: u + 3 * jnp.minimum(0, u), 4, 1),
    (lambda u: u + 3 * (jnp.clip(u + 5, 5, 6) - 5), 1, 4),
    (lambda u: u + 3 * jax.lax.clamp(0.0, u, 1.0), 1, 4),
    (lambda u: 2 * u + jnp.abs(-u), 1, 3),
    (lambda u: u + jnp.max(jnp.stack([u, 3 * u, 0.0])), 1, 4),
    (lambda u: u + jax.lax.cummin(jnp.stack([u, 3 * u]))[1], 4, 2),
    (lambda u: u + jax.ops.segment_max(jnp.stack([u, 3 * u]), np.zeros(2, int), 2)[0], 2, 4),
    (lambda u: u + jax.nn.relu(u) - jax.nn.relu(-u), 2, 2),
    (lambda u: u + jnp.maximum(u, 0) - jnp.maximum(-u, 0), 2, 2),
    (lambda u: u + jax.grad(lambda v: jnp.maximum(v, 0) ** 2)(u), 1, 3),
    (lambda u: jax.lax.fori_loop(0, 2, lambda _, v: v + jnp.maximum(v, 0), u), 1, 4),
]


@pytest.mark.slow_for("jacfwd")
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_kink_gives_the_derivative_of_one_side(mode):
    problem = alvi.VI(lambda u, t: jnp.stack([kink[0](u[i]) for i, kink in enumerate(KINKS)]) - t)
    slopes = mode(lambda t: alvi.solve(problem, jnp.zeros(len(KINKS)), t).value)(0.0)
    sides = 1 / np.array([kink[1:] for kink in KINKS])
    close(np.min(np.abs(sides - np.asarray(slopes)[:, None]), axis=1), np.zeros(len(KINKS)))


def test_a_kink_in_a_parameter_to_second_order():
    problem = alvi.VI(lambda u, t: u - jnp.maximum(t, 0) ** 2 - jnp.maximum(t, 0))
    slope = jax.grad(lambda t: alvi.solve(problem, 0.0, t).value)
    close(jax.jit(jax.value_and_grad(slope))(0.0), [1, 2])


def test_a_kink_in_a_constraint_gives_one_side_and_a_corner_is_refused():
    """u₀ follows t through a kink in u, and u₁ through one in t. Once u₂ and u₃ are pulled into
    their corner, neither piece has the solution."""

    def rows(u, t):
        return jnp.stack([u[1] - t[0] - 3 * jnp.maximum(t[0], 0), jnp.max(u[2:]) - 1])

    follows = alvi.Equality(lambda u, t: u[0] + 3 * jnp.maximum(u[0], 0) - t[0])
    problem = alvi.VI(
        lambda u, t: u - jnp.array([0, 5, t[1], t[2]]), constraints=[follows, alvi.Inequality(rows)]
    )

    @jax.jit
    @partial(jax.jacrev, has_aux=True)
    def slopes(t):
        start = (
            jnp.array([0, 0, 1, 1.0]) * jnp.minimum(t[1], 1),
            (0.0, jnp.array([5, 2 * t[1] - 2])),
        )
        options = {"multipliers": start[1], "solver": alvi.ALAVI(), "throw": False}
        solution = alvi.solve(problem, start[0], t, **options)
        return solution.value, solution.converged

    (free, converged), cornered = slopes(jnp.array([0, 0.5, 0.5])), slopes(jnp.array([0, 5, 5.0]))
    assert converged and cornered[1] and np.isnan(cornered[0][2:, 1:]).all()
    close(free, [[0.25, 0, 0], [4, 0, 0], [0, 1, 0], [0, 0, 1]])


def test_a_truncated_gradient_takes_one_side_too():
    problem = alvi.VI(lambda u, t: u + jnp.maximum(u, 0) / 2 - t)
    options = {"solver": alvi.ALAVI(), "atol": 1e-9, "adjoint": alvi.TruncatedAdjoint(1e-9)}
    close(jax.grad(lambda t: alvi.solve(problem, 0.0, t, **options).value)(0.0), 2 / 3)


@jax.custom_vjp
def same(x):
    return x


same.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))


@pytest.mark.slow_for("<lambda>0")
@pytest.mark.parametrize(
    "operator",
    [
        lambda u, t: same(u) + 3 * jnp.maximum(u, 0) - t,
        lambda u, t: u + 3 * jnp.maximum(u, 0) - same(t),
    ],
)
def test_a_kink_beside_a_reverse_only_function(operator):
    slope = jax.grad(lambda t: alvi.solve(alvi.VI(operator), 0.0, t).value)(0.0)
    close(min(abs(slope - 1), abs(slope - 0.25)), 0)


def flat_in_one_entry(u, c):
    return (u + u**3 - c).at[0].set((u[0] - c) ** 5)


def flat_along_a_diagonal(u, c):
    return u - jnp.mean(u) + jnp.mean(u - c) ** 3


@pytest.mark.slow_except("<lambda>-start1-jacfwd")
@pytest.mark.parametrize(
    ("operator", "start", "mode"),
    [
        (lambda u, c: (u - c) ** 3, np.full(1, 3.0), jax.jacrev),
        (lambda u, c: u**3 - c**3, np.full(1, 3.0, np.float32), jax.jacfwd),
        (flat_along_a_diagonal, np.zeros(4), jax.jacrev),
        (flat_in_one_entry, np.zeros(4000), jax.jacfwd),
    ],
)
def test_a_multiple_root_is_refused(operator, start, mode):
    def first(c):
        return alvi.solve(alvi.VI(operator), start, c, throw=False).value[0]

    assert np.isnan(mode(first)(start.dtype.type(0)))


def test_a_multiple_root_raises():
    with pytest.raises(Exception, match="singular"):
        jax.grad(lambda c: alvi.solve(alvi.VI(lambda u, c: (u - c) ** 3), 0.0, c).value)(0.0)


def test_a_point_a_little_off_a_multiple_root_is_refused():
    problem = alvi.VI(lambda u, c: u**3 - c**3)
    root = jax.grad(lambda c: alvi.solve(problem, 1e-5, c, atol=1e-9, throw=False).value)
    assert np.isnan(root(0.0))


@pytest.mark.slow_for("jacfwd")
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_line_of_solutions_keeps_its_derivative(mode):
    problem = alvi.VI(lambda u, t: jnp.full(2, jnp.sum(u) ** 3 - t))
    close(mode(lambda t: alvi.solve(problem, jnp.ones(2), t).value)(1.0), [1 / 6, 1 / 6])
