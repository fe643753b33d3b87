import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import alvi_jax as alvi

from ..helpers import close

A = np.random.default_rng(0).normal(size=(2, 4))


def on_plane(y, A, b):
    return y - A.T @ jnp.linalg.solve(A @ A.T, A @ y - b)


def test_coefficients_follow_args_and_have_gradients():
    plane = alvi.LinearEquality(lambda args: args["A"], lambda args: 2 * args["b"])
    layer = alvi.ProjectionLayer(constraints=plane, solver=alvi.ActiveSet())
    inputs = np.arange(4.0), {"A": A, "b": np.array([1.0, -2.0])}

    def both(project):
        return jax.value_and_grad(lambda *x: jnp.sum(project(*x) ** 3), (0, 1))(*inputs)

    expected = both(lambda y, args: on_plane(y, args["A"], 2 * args["b"]))
    jax.tree.map(close, jax.jit(lambda: both(layer))(), expected)


def test_a_batch_shares_its_factorisation_when_only_b_varies():
    layer = alvi.ProjectionLayer(None, alvi.LinearEquality(A, lambda b: b), solver=alvi.ActiveSet())
    program = str(jax.make_jaxpr(jax.vmap(layer))(np.ones((7, 4)), np.ones((7, 2))))
    assert set(re.findall(r"f64\[([\d,]+)\] \S+ \S+ = lu\b", program)) == {"4,4", "4,8"}


def test_an_earlier_solution_is_a_warm_start():
    rows = alvi.LinearInequality(lambda _: scipy.sparse.eye_array(4), lambda top: top)
    layer, y = alvi.ProjectionLayer(constraints=rows, solver=alvi.ActiveSet()), np.arange(4.0)
    cold = layer.solve(y, 0.5)
    warm = layer.solve(y, 0.6, start=cold)
    close(warm.value, np.minimum(y, 0.6))
    assert warm.stats.steps == 1 < cold.stats.steps
    failed = jax.tree.map(lambda x: x * np.nan if x.dtype == float else x, cold)
    close(layer.solve(y, 0.6, start=failed).value, warm.value)


def test_a_failed_sample_is_reported_and_keeps_its_nan_from_shared_weights():
    def loss(weight, reports):
        total = alvi.LinearEquality(np.ones((1, 3)), lambda demand: weight * jnp.sqrt(demand))
        layer = alvi.ProjectionLayer(None, total, solver=alvi.ActiveSet(), throw=False)
        found = layer.solve_batch(np.zeros((2, 3)), np.array([4.0, -1.0]), report=reports)
        return jnp.sum(jnp.where(found.converged, found.value[:, 0], 0.0))

    slope, reports = jax.jit(jax.grad(loss, (0, 1)))(1.0, jnp.zeros((2, 3)))
    close(slope, 2 / 3)
    close(reports, [[1, 0, 0], [0, 0, 1]])


def test_bad_input_is_named():
    layer = alvi.ProjectionLayer(constraints=alvi.LinearEquality(A, lambda b: b))
    with pytest.raises(ValueError, match=r"`b` of `LinearEquality` must .* shape \(2,\)"):
        layer(np.ones(4), np.ones(3))
    with pytest.raises(TypeError, match="`b` must be an array"):
        layer(np.ones(4))
    with pytest.raises(ValueError, match="`start`"):
        layer.solve(np.ones(4), np.ones(2), start=np.ones(3))
    with pytest.raises(TypeError, match="`b` is a function of one argument"):
        alvi.ProjectionLayer(constraints=alvi.LinearEquality(A, lambda u, b: b))(A[0], 1.0)
    with pytest.raises(TypeError, match="`y`"):
        layer(None)
    with pytest.raises(ValueError, match="`A` must be a matrix"):
        alvi.ProjectionLayer(constraints=alvi.LinearEquality(lambda a: a, 0.0))(A[0], A[0])
    with pytest.raises(TypeError, match="`domain`"):
        alvi.ProjectionLayer(layer.constraints)
