"""Operators with loops of unknown length, complex intermediates, or single precision."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

import alvi_jax as alvi
from alvi_jax._model.binding import bind
from alvi_jax._sparse.detection import sparse_structure

from ..helpers import close


def looping(u, a):
    return (
        u + jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * u), (0, u**0))[1] - a
    )


@pytest.mark.slow_for("4000")
@pytest.mark.parametrize("size", [1, 4000])
def test_forward_mode_through_a_while_loop(size):
    slopes = jax.jacfwd(lambda a: alvi.solve(alvi.VI(looping), jnp.full(size, 2.0), a).value)
    close(slopes(2.0), np.full(size, 1 / 3))


def test_reverse_mode_through_a_while_loop_says_why_it_fails():
    with pytest.raises(ValueError, match="Reverse-mode .* lax.while_loop"):
        jax.jit(jax.grad(lambda a: alvi.solve(alvi.VI(looping), 2.0, a).value)).trace(2.0)


def banded(u, load):
    v = jax.lax.complex(*jnp.split(u, 2))
    r = (1 - 3j) * (2 * v - jnp.pad(v[1:], (0, 1)) - jnp.pad(v[:-1], (1, 0)))
    return jnp.concatenate([r.real, r.imag]) + 1e-4 * u - load


def test_complex_intermediates():
    load = np.random.default_rng(0).normal(size=800)
    expected = np.linalg.solve(jax.jacfwd(banded)(load, load), load)
    close(alvi.solve(alvi.VI(banded), jnp.zeros(800), load).value, expected, 1e-5)


@pytest.mark.parametrize(
    "mix", [jnp.conj, jnp.fft.fft, lambda v: v * jnp.sum(v), lambda v: jnp.exp(v[::-1])]
)
def test_the_pattern_covers_what_passes_through_complex_numbers(mix):
    def operator(u, _):
        return u + mix(jax.lax.complex(u, jnp.roll(u, 1))).imag

    u = np.linspace(0.1, 1, 40)
    pattern = sparse_structure(bind(alvi.VI(operator), u, None)[0]).hessian.pattern.toarray()
    assert pattern[jax.jacfwd(operator)(u, None) != 0].all()


@pytest.mark.slow_except("3-solver2")
@pytest.mark.parametrize(("size", "solver"), [(3000, None), (3100, None), (3, lx.LSMR(1e-6, 1e-6))])
def test_a_float32_gradient_with_x64_on(size, solver):
    problem = alvi.VI(lambda u, t: u + u**3 - t + (u.mean() - u) * jnp.cos(u).mean() / 10)
    options = {"solver": alvi.ALAVI(), "adjoint": alvi.ImplicitAdjoint(linear_solver=solver)}

    def mean(t):
        return alvi.solve(problem, jnp.zeros(size, jnp.float32), t, **options).value.mean()

    close(jax.grad(mean)(np.float32(2)), 0.25, 1e-4)
