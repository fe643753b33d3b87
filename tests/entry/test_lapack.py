"""No large batch reaches LAPACK, where jaxlib before 0.12 can deadlock."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alvi_jax as alvi
from alvi_jax._jax.lapack import serial

pytestmark = pytest.mark.skipif(jax.__version_info__ >= (0, 12), reason="nothing is replaced")
A = np.random.default_rng(0).normal(size=(2, 8, 24, 24))
A = A @ A.mT + np.eye(24)


def batched_calls(fn, *args, platform="cpu"):
    text = jax.jit(fn).trace(*args).lower(lowering_platforms=(platform,)).as_text()
    return re.findall(r'@(?:lapack|cusolver)_(\w+)\(.*num_batch_dims = "[1-9]', text)


@jax.custom_vjp
def inverse(a):
    return jnp.linalg.inv(a)


inverse.defvjp(lambda a: (inverse(a), a), lambda a, g: (-(inverse(a) @ g.mT @ inverse(a)).mT,))


def every_kind(a):
    bands = a[..., 0], 9 + jnp.diagonal(a, 0, -2, -1), a[..., 1]
    parts = jnp.linalg.eigvalsh(a), jnp.linalg.svdvals(a), jnp.linalg.cholesky(a), inverse(a)
    parts += jnp.linalg.slogdet(a)[1], jnp.linalg.qr(a)[1], jnp.linalg.solve(a, a * a)
    return sum(
        jnp.sin(part).sum() for part in (*parts, jax.lax.linalg.tridiagonal_solve(*bands, a))
    )


def test_values_and_gradients_are_kept():
    found = jax.vmap(jax.value_and_grad(lambda a: serial(every_kind, a)))
    assert batched_calls(found, A) == [] and batched_calls(found, A, platform="cuda")
    # One matrix at a time, so that the reference cannot deadlock.
    values, gradients = jax.lax.map(jax.value_and_grad(every_kind), A.reshape(16, 24, 24))
    value, gradient = jax.jit(found)(A)
    np.testing.assert_allclose(value, values.reshape(2, 8).sum(1), rtol=1e-8)
    np.testing.assert_allclose(gradient, gradients.reshape(A.shape), rtol=1e-6, atol=1e-6)


def test_the_gradient_of_a_batch_of_solves():
    def operator(u, a):
        return u - jax.grad(lambda m: jnp.linalg.slogdet(m)[1].sum())(a + u)

    def loss(a):
        return alvi.solve(alvi.VI(operator, alvi.sets.PSDCone()), 0 * a, a).value.sum()

    assert batched_calls(jax.vmap(jax.grad(loss)), A[:, :2, :16, :16]) == []
