"""Operators at module level, so that tests of one shape share a compiled solve."""

import jax.numpy as jnp
import numpy as np


def shift(u, target):
    return u - target


def affine(u, args):
    return args[0] @ u + args[1]


def monotone_affine(seed, n):
    """A strongly monotone, asymmetric matrix and an offset."""
    rng = np.random.default_rng(seed)
    root, twist = rng.normal(size=(2, n, n)) / np.sqrt(n)
    return jnp.array(root @ root.T + twist - twist.T + 0.5 * np.eye(n)), jnp.array(
        rng.normal(size=n)
    )


def close(actual, expected, atol=1e-7):
    np.testing.assert_allclose(actual, expected, atol=atol, rtol=0)
