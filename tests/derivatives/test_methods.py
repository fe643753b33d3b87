"""The linear methods behind the implicit derivative, and who pays for the later ones."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alvi_jax as alvi
from alvi_jax._linalg.checked import first_accurate

from ..helpers import close


def test_a_later_method_runs_once_for_each_system_that_needs_it():
    seen = []

    def solve(a, b):
        def exact(b):
            jax.debug.callback(lambda a: seen.append(float(a)), a)
            return b / a, jnp.array(True)

        return first_accurate([lambda b: (b, b[0] * a == b[0]), exact], a > 0, b)[0]

    systems, sides = jnp.array([1.0, 2.0, -1.0, 1.0, 4.0]), jnp.array([[1.0], [3.0], [5.0]])
    expected = sides[None] / abs(systems)[:, None, None]
    over_sides = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))
    over_systems = jax.vmap(jax.vmap(solve, (0, None)), (None, 0), 1)
    for both in (over_sides, over_systems):
        seen.clear()
        close(jax.jit(both)(systems, sides), expected)
        jax.effects_barrier()
        assert sorted(seen) == [2, 4]


@pytest.mark.slow
def test_a_barely_monotone_network_needs_no_factorisation_of_its_own():
    operator = alvi.MonotoneOperator(3, 64, modulus=0.01, key=jax.random.key(0))
    operator = eqx.tree_at(lambda op: op.root, operator, 0.3 * operator.root)
    problem, xs = (
        alvi.VI(operator, alvi.sets.NonNegative()),
        np.random.default_rng(0).normal(size=(4, 3)),
    )

    def total(x):
        u = alvi.solve(problem, jnp.zeros(64), x).value
        return u.sum(), u

    H, W = jax.jacfwd(operator, (0, 1))(jnp.zeros(64), xs[0])
    for slope, u in zip(*jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(xs), strict=True):
        free = np.asarray(u) > 0
        close(slope, -np.linalg.solve(H[free][:, free], W[free]).sum(axis=0), 1e-6)
