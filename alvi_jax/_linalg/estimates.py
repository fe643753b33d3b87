"""Estimates of norms and Lipschitz constants, from products alone."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import divide, finite_or, indices, norm, probe
from .._model.kkt import KKT

_ROW_PROBES = 16  # random products, which give a row's norm to about a fifth


def spectral_norm(linear: Callable[[Array], Array], like: Array, iterations: int = 20) -> Array:
    """The norm of a linear map by power iteration, which approaches it from below."""
    transposed = jax.linear_transpose(linear, like)

    def iterate(_: Array, vector: Array) -> Array:
        image = linear(divide(vector, norm(vector)))
        return transposed(divide(image, norm(image)))[0]

    return norm(jax.lax.fori_loop(0, iterations, iterate, probe(like)))


def row_norms(kkt: KKT, x: Array) -> Array:
    """The Euclidean norm of each row of ∇Θ(x): exact for few rows, sampled for many."""
    if kkt.m <= 4 * _ROW_PROBES:
        pullback, index = kkt.pullback(x)[1], indices(kkt.m)
        return jax.lax.map(lambda row: norm(pullback((index == row).astype(x.dtype))), index)

    def add(seed: Array, total: Array) -> Array:
        return total + jax.jvp(kkt.theta, (x,), (jnp.sign(probe(x, seed)),))[1] ** 2

    return jnp.sqrt(jax.lax.fori_loop(0, _ROW_PROBES, add, kkt.dual.layout.zeros()) / _ROW_PROBES)


def sampled_lipschitz(
    kkt: KKT, fn: Callable[[Array], Array], center: Array, key: Array, samples: int = 16
) -> Array:
    """The largest Jacobian norm of `fn` at `center` and at random points of the domain near it."""
    spread = 1 + jnp.abs(center)

    def at_sample(index: Array) -> Array:
        noise = jax.random.normal(jax.random.fold_in(key, index), center.shape, center.dtype)
        x = kkt.domain.prox(center + jnp.where(index == 0, 0.0, spread * noise))
        return finite_or(spectral_norm(jax.linearize(fn, x)[1], x, iterations=40))

    return jnp.max(jax.lax.map(at_sample, jnp.arange(samples)))


def sampled_constants(kkt: KKT, center: Array, key: Array, samples: int) -> tuple[Array, Array]:
    """That of G, and that of the user's constraints, which leave out a hidden one."""

    def constraints(x: Array) -> Array:
        return kkt.dual.layout.flatten(kkt.multipliers(kkt.theta(x)))

    lipschitz = sampled_lipschitz(kkt, kkt.operator, center, key, samples)
    if not kkt.structure.constraint_count:
        return lipschitz, jnp.zeros_like(lipschitz)
    return lipschitz, sampled_lipschitz(kkt, constraints, center, key, samples)
