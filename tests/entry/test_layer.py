"""Equilibrium layers in Equinox models."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import alvi_jax as alvi

from ..helpers import close


def make_layer(seed):
    operator = alvi.MonotoneOperator(2, 3, key=jax.random.key(seed))
    problem = alvi.VI(operator, alvi.sets.Box(-2.0, jnp.full(3, -0.1)))
    return alvi.EquilibriumLayer(problem, jnp.full(3, 0.1))


@pytest.mark.slow
def test_training_compiles_once_and_survives_serialisation(tmp_path):
    xs = jax.random.normal(jax.random.key(0), (16, 2))
    targets = jnp.minimum(xs @ jnp.array([[0.3, 0, -0.2], [0, 0.2, 0.2]]), 0.2)
    layer, optimizer = make_layer(1), optax.adam(0.03)
    state = optimizer.init(eqx.filter(layer, eqx.is_array))
    chex.clear_trace_counter()

    @eqx.filter_jit
    @chex.assert_max_traces(n=1)
    def step(layer, state):
        loss, grads = eqx.filter_value_and_grad(
            lambda layer: jnp.mean((jax.vmap(layer)(xs) - targets) ** 2)
        )(layer)
        with jax.numpy_dtype_promotion("standard"):  # which Adam relies on
            updates, state = optimizer.update(grads, state)
        return eqx.apply_updates(layer, updates), state, loss

    losses = []
    for _ in range(100):
        layer, state, loss = step(layer, state)
        losses.append(float(loss))
    assert losses[-1] < 0.01 * losses[0]
    np.testing.assert_array_equal(layer.u0, 0.1)
    assert layer.problem.domain.lower == -2.0
    # The bounds began active, and so had a gradient: they no longer cut off the targets.
    assert layer.problem.domain.upper.min() > 0.18

    eqx.tree_serialise_leaves(tmp_path / "layer.eqx", layer)
    restored = eqx.tree_deserialise_leaves(tmp_path / "layer.eqx", make_layer(2))
    assert eqx.tree_equal(restored, layer)
    close(jnp.mean((restored.solve_batch(xs).value - targets) ** 2), step(layer, state)[2])


@given(st.integers(0, 1000), st.floats(0.1, 100))
def test_operator_is_strongly_monotone_for_any_weights(seed, size):
    operator = alvi.MonotoneOperator(2, 3, modulus=0.3, key=jax.random.key(seed))
    operator = jax.tree.map(lambda weight: size * weight, operator)
    matrix = np.asarray(jax.jacfwd(operator)(jnp.zeros(3), jnp.ones(2)))
    assert np.linalg.eigvalsh(matrix + matrix.T)[0] / 2 >= 0.3 - 1e-9
