"""Cones, regularizers, pytrees and sparse matrices, against CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import alvi_jax as alvi
from alvi_jax import regularizers, sets

from ..helpers import close, shift

both = pytest.mark.parametrize("solver", [alvi.ALAVI(), alvi.Newton()], ids=["alavi", "newton"])
TARGET = np.array([[1.5, -0.2, 0.7], [0.1, 2.0, -1.0], [0.3, -0.6, -0.4]])


def nearest(x, target, constraints, extra=0):
    objective = cp.Minimize(cp.sum_squares(x - target) / 2 + extra)
    cp.Problem(objective, constraints).solve(cp.SCS, eps=1e-10)
    return x.value


@both
def test_second_order_cones_and_their_multipliers(solver):
    rng = np.random.default_rng(0)
    B, d = rng.normal(size=(2, 3, 4)), np.array([[0.3, 0, 0], [0.1, 0, 0]])
    target = 3 * rng.normal(size=4)
    cone = alvi.InCone(lambda u, _: jnp.asarray(B) @ u + d, sets.SecondOrderCone())
    solution = alvi.solve(alvi.VI(shift, constraints=[cone]), np.zeros(4), target, solver=solver)
    x = cp.Variable(4)
    cones = [cp.SOC(B[k, 0] @ x + d[k, 0], B[k, 1:] @ x) for k in range(2)]
    close(solution.value, nearest(x, target, cones), 1e-6)
    duals = [np.concatenate([np.ravel(part) for part in c.dual_value]) for c in cones]
    assert np.abs(duals).max() > 0.1
    close(solution.multipliers[0], duals, 1e-5)


@pytest.mark.slow_except("None")
@pytest.mark.parametrize("solver", [alvi.ALAVI(), alvi.ALAVI(linearize=False), None])
def test_nonlinear_matrix_constraint(solver):
    bound = np.array([[1.0, 0.3, 0], [0.3, 0.5, 0.1], [0, 0.1, 2.0]])
    constraint = alvi.InCone(lambda u, _: bound - u @ u.T, sets.PSDCone())
    problem = alvi.VI(shift, constraints=[constraint])
    solution = alvi.solve(problem, np.zeros((3, 3)), TARGET, solver=solver)
    x = cp.Variable((3, 3))
    close(solution.value, nearest(x, TARGET, [cp.bmat([[bound, x], [x.T, np.eye(3)]]) >> 0]), 1e-6)


@pytest.mark.slow_for("newton")
@both
def test_nearest_correlation_matrix(solver):
    unit_diagonal = alvi.Equality(lambda u, _: jnp.diag(u) - 1)
    problem = alvi.VI(shift, sets.PSDCone(), constraints=[unit_diagonal])
    solution = alvi.solve(problem, np.eye(3), 2 * TARGET, solver=solver)
    x = cp.Variable((3, 3), PSD=True)
    close(solution.value, nearest(x, 2 * TARGET, [cp.diag(x) == 1]), 1e-6)


def rows(x):
    return cp.norm(x, 2, axis=1)


DOMAINS = {
    "free": (None, lambda x: []),
    "box": (sets.Box(-0.2, 0.6), lambda x: [x >= -0.2, x <= 0.6]),
    "simplex": (sets.Simplex(), lambda x: [x >= 0, cp.sum(x, axis=1) == 1]),
    "ball": (sets.Ball(0.5, 0.2), lambda x: [rows(x - 0.2) <= 0.5]),
    "l1_ball": (sets.L1Ball(0.8), lambda x: [cp.norm(x, 1, axis=1) <= 0.8]),
    "halfspace": (sets.Halfspace(np.ones(3), 0.1), lambda x: [cp.sum(x, axis=1) <= 0.1]),
    "second_order": (sets.SecondOrderCone(), lambda x: [rows(x[:, 1:]) <= x[:, 0]]),
    "psd": (sets.PSDCone(), lambda x: [x == x.T, x >> 0]),
    "own": (sets.Projection(lambda u: jnp.maximum(u, 0.1)), lambda x: [x >= 0.1]),
}
REGULARIZERS = {
    "l1": (regularizers.L1(0.3, 0.25), lambda x: 0.3 * cp.sum(cp.abs(x - 0.25))),
    "group": (regularizers.GroupL2(0.5), lambda x: 0.5 * cp.sum(rows(x))),
    "own": (
        regularizers.Prox(lambda u, t: u - t * jnp.sum(u) / (1 + t * u.size)),
        lambda x: cp.square(cp.sum(x)) / 2,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("regularizer", "solver"),
    [("l1", alvi.Newton()), ("group", alvi.ALAVI()), ("own", alvi.ALAVI())],
)
def test_every_domain_with_a_regularizer(regularizer, solver):
    term, penalty = REGULARIZERS[regularizer]
    if regularizer == "own":
        term = regularizers.Prox(lambda us, t, one=term.fn: {k: one(u, t) for k, u in us.items()})
    domain = sets.Product({name: pair[0] for name, pair in DOMAINS.items()})
    problem = alvi.VI(lambda us, _: {k: u - TARGET for k, u in us.items()}, domain, term)
    solution = alvi.solve(problem, dict.fromkeys(DOMAINS, 0 * TARGET), solver=solver, atol=1e-9)
    assert solution.multipliers == ()
    for name, (_, constraints) in DOMAINS.items():
        x = cp.Variable((3, 3))
        close(solution.value[name], nearest(x, TARGET, constraints(x), penalty(x)), 1e-6)


@pytest.mark.slow_except("free-own")
@pytest.mark.parametrize(
    ("domain", "regularizer"), [("box", "l1"), ("box", "group"), ("free", "own")]
)
def test_alavi_pairs_domains_with_regularizers(domain, regularizer):
    (region, constraints), (term, penalty) = DOMAINS[domain], REGULARIZERS[regularizer]
    solution = alvi.solve(alvi.VI(shift, region, term), 0 * TARGET, TARGET, solver=alvi.ALAVI())
    x = cp.Variable((3, 3))
    close(solution.value, nearest(x, TARGET, constraints(x), penalty(x)), 1e-6)


@pytest.mark.slow
@both
def test_own_cone_in_a_product_of_cones(solver):
    cones = sets.Product([sets.Projection(lambda u: jnp.minimum(u, 0.0)), sets.NonNegative()])
    problem = alvi.VI(shift, constraints=[alvi.InCone(lambda u, _: [u[:2], u[2:] - 1], cones)])
    solution = alvi.solve(problem, np.zeros(3), np.array([2.0, -1.0, 0.0]), solver=solver)
    close(solution.value, [0, -1, 1])
    close(np.concatenate(solution.multipliers[0]), [-2, 0, 1])


@pytest.mark.parametrize(
    "kind",
    [scipy.sparse.csc_matrix, sparse.BCOO.fromdense, sparse.BCSR.fromdense, sparse.CSR.fromdense],
)
def test_sparse_formats(kind):
    A = np.array([[1.0, 0, 1], [0, 2, 0]])
    problem = alvi.VI(shift, constraints=[alvi.LinearEquality(kind(A), np.array([1.0, 4.0]))])
    close(alvi.solve(problem, np.zeros(3), 0.0, solver=alvi.ALAVI()).value, [0.5, 2, 0.5])


@pytest.mark.slow
def test_a_large_sparse_matrix_stays_sparse():
    pairs = scipy.sparse.kron(scipy.sparse.eye(20_000), np.ones((1, 2)))
    problem = alvi.VI(shift, constraints=[alvi.LinearInequality(pairs, 1.0)])
    program = jax.jit(lambda problem: alvi.solve(problem, jnp.zeros(40_000), 1.0, throw=False))
    program = program.lower(problem).compile()
    assert program.memory_analysis().temp_size_in_bytes < 300e6  # dense, A alone is 6.4 GB
    close(program(problem).value, 0.5)


def test_operator_without_forward_mode():
    def operator(u, _):
        return jax.pure_callback(lambda u: np.asarray(u) ** 3 - 8, u, u)

    close(alvi.solve(alvi.VI(operator), np.ones(1)).value, 2)
    with pytest.raises(ValueError, match="ALAVI"):
        alvi.solve(alvi.VI(operator), np.ones(1), solver=alvi.Newton())
