"""Patterns read from traced programs, against Jacobians from dense autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental import sparse

import alvi_jax as alvi
from alvi_jax._jax.compiling import compiled
from alvi_jax._model.binding import bind
from alvi_jax._sparse.colouring import Colouring
from alvi_jax._sparse.detection import sparse_structure
from alvi_jax._sparse.jacobian import plan_for

N = 24
RANDOM = np.random.default_rng(0)
MATRIX = scipy.sparse.random_array((N, N), density=0.1, rng=RANDOM).tocsr()
DENSE, INDEX = MATRIX.toarray(), RANDOM.integers(0, N, N)
BCOO, BCSR = sparse.BCOO.from_scipy_sparse(MATRIX), sparse.BCSR.from_scipy_sparse(MATRIX)
KERNEL = RANDOM.normal(size=(4, 1, 2)) * [0, 1]


def grid(u):
    return u.reshape(4, 6)


def grouped(u):
    image = u.reshape(1, 2, 12)
    return jax.lax.conv_general_dilated(image, KERNEL, (2,), [(1, 0)], feature_group_count=2)


OPERATORS = {
    "slices": lambda u: jnp.pad(u[2::2], (3, 10)) + u[::-1] + jnp.roll(u, 5),
    "gather": lambda u: jnp.sin(u[INDEX]) + u.at[3:6].add(u[:3]),
    "segments": lambda u: jax.ops.segment_sum(u**2, INDEX, N),
    "convolve": lambda u: jnp.convolve(u, np.array([1.0, 0.0, 2.0]), "same"),
    "convolve2d": lambda u: jax.scipy.signal.convolve2d(grid(u), np.eye(3), "same"),
    "grouped convolution": grouped,
    "gradient of one": jax.grad(lambda u: jnp.sum(grouped(u) ** 3)),
    "window": lambda u: jax.lax.reduce_window(u, 0.0, jax.lax.add, (3,), (1,), "same"),
    "vmap": lambda u: jax.vmap(lambda v: v * jax.nn.softmax(v) @ jnp.outer(v, v))(grid(u)),
    "map": lambda u: jax.lax.map(lambda v: v * v[0], grid(u)),
    "scan": lambda u: jax.lax.scan(lambda c, v: (v, c * v), jnp.ones(6), grid(u), reverse=True)[1],
    "left product": lambda u: DENSE[:4, :4] @ grid(u) + grid(u) @ DENSE[:6, :6],
    "dense constant": lambda u: (jnp.eye(N) + 2 * DENSE.T) @ u + (DENSE * u[None]).sum(1),
    "scipy": lambda u: MATRIX @ u + u @ MATRIX,
    "jax sparse": lambda u: BCOO.T @ u + BCSR @ jnp.tanh(u),
    "checkpoint": jax.checkpoint(lambda u: jnp.exp(u[::-1])),
}
# These have slopes that vanish at some points, the start among them.
BRANCHING = {
    "where": (lambda u: jnp.where(u > 0, u[::-1], 0.0), np.eye(N)[::-1]),
    "cond": (
        lambda u: jax.lax.cond(u[0] > 0, jnp.flip, jax.nn.relu, u),
        np.eye(N)[::-1] + np.eye(N),
    ),
    "sort": (lambda u: jnp.sort(grid(u)), np.kron(np.eye(4), np.ones((6, 6)))),
    "moving index": (
        lambda u: grid(u)[jnp.argmax(u) % 4][None] + 0 * grid(u),
        np.tile(np.eye(6), (4, 4)),
    ),
}


def detected(fn):
    kkt = bind(alvi.VI(lambda u, _: fn(u).ravel()), np.zeros(N), None)[0]
    return kkt, sparse_structure(kkt).hessian.pattern.toarray()


@pytest.mark.parametrize("name", OPERATORS)
def test_the_pattern_is_that_of_a_generic_point(name):
    kkt, pattern = detected(OPERATORS[name])
    jacobian = jax.jit(jax.jacfwd(kkt.operator))(np.linspace(0.3, 1.4, N))
    np.testing.assert_array_equal(pattern, jacobian != 0)


@pytest.mark.parametrize("name", BRANCHING)
def test_the_pattern_covers_every_branch(name):
    fn, expected = BRANCHING[name]
    np.testing.assert_array_equal(detected(fn)[1], expected != 0)


@settings(max_examples=30)
@given(st.integers(0, 2**31), st.integers(1, 40), st.integers(1, 40), st.floats(0.02, 0.3))
def test_colours_recover_every_entry(seed, height, width, density):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(height, width)) * (random.random((height, width)) < density)
    matrix[random.integers(height)] = matrix[:, random.integers(width)] = 1.0
    plan = Colouring(scipy.sparse.csr_array(matrix != 0))
    products = [np.zeros(0)]
    for colours, side in ((plan.column_colours, matrix), (plan.row_colours, matrix.T)):
        if colours is not None:
            products += [side @ (colours == colour) for colour in range(colours.max() + 1)]
    found = np.concatenate(products)[plan.places]
    np.testing.assert_array_equal(found, matrix[plan.rows, plan.columns])


def test_a_total_and_a_budget_leave_the_rest_sparse():
    n = 2000
    budget = alvi.LinearInequality(np.ones((1, n)), 1.0)
    problem = alvi.VI(lambda u, _: u**3 + jnp.exp(u.mean()) * u, constraints=[budget])
    plan = plan_for(bind(problem, np.zeros(n), None)[0], "auto")
    assert plan.pattern.size < 6 * n
    assert plan.products + plan.structure.rows.colouring.products <= 4


def test_passed_matrices_are_traced_again_only_for_a_new_pattern():
    traces = []

    @compiled
    def entries(args):
        kkt = bind(alvi.VI(lambda u, args: args[0] @ u + args[1] * u[args[2]]), np.zeros(N), args)[
            0
        ]
        traces.append(None)
        return jnp.asarray(sparse_structure(kkt).hessian.pattern.toarray())

    picks, ones = np.eye(N)[INDEX], np.ones(N)
    for args, expected, count in (
        ((DENSE, ones, INDEX), DENSE + picks, 1),
        ((2 * DENSE, 0 * ones, INDEX.copy()), DENSE + picks, 1),
        ((DENSE.T, ones, INDEX), DENSE.T + picks, 2),
        ((DENSE, ones, INDEX[::-1]), DENSE + picks[::-1], 3),
        ((DENSE, ones, INDEX), DENSE + picks, 3),
    ):
        np.testing.assert_array_equal(entries(args), expected != 0)
        assert len(traces) == count
    assert jax.jit(entries)((DENSE, ones, INDEX)).all()  # nothing is known of a tracer


def test_a_wrong_pattern_is_named():
    pattern = MATRIX.tolil()
    row, column = (int(index[5]) for index in MATRIX.nonzero())
    pattern[row, column] = 0
    problem = alvi.VI(lambda u, matrix: matrix @ u**2, sparsity=pattern)
    with pytest.raises(ValueError, match=f"`sparsity` has no entry at row {row}, column {column},"):
        alvi.solve(problem, np.zeros(N), DENSE, solver=alvi.ALAVI())
    with pytest.raises(ValueError, match=r"`sparsity` must have shape \(3, 3\)"):
        alvi.solve(alvi.VI(lambda u, _: u, sparsity=pattern), np.zeros(3))
    with pytest.raises(TypeError, match="`sparsity`"):
        alvi.VI(lambda u, _: u, sparsity="banded")
