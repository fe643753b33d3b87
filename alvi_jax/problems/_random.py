"""The two random families of Zhao, Zhu and Zhang's section 7."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from jax import Array

from .._common.checks import require_count
from .._model.constraints import LinearInequality
from .._model.problem import VI
from ..regularizers import L1
from ..sets import Box


class Instance(NamedTuple):
    """A problem and its start, so that `alvi.solve(*instance)` solves it."""

    problem: VI
    u0: Any
    args: Any = None


def generate(draw: Callable[[Array], Any], key: Array, batch: int | None) -> Any:
    if batch is None:
        return draw(key)
    require_count("batch", batch, 1)
    return eqx.filter_vmap(draw)(jax.random.split(key, batch))


def _ncvi1_operator(u: Array, args: tuple[Array, Array]) -> Array:
    first, second = args[0] @ jnp.cos(u), args[1] @ jax.nn.sigmoid(u)
    return first * jnp.sum(first * (u - 0.25)) + second * jnp.sum(second * (u - 0.25))


def ncvi1(key: Array, n: int, batch: int | None = None, dtype: Any = float) -> Instance:
    """N-CVI-1: G(u) = (t₁t₁ᵀ + t₂t₂ᵀ)(u - 1/4) on [0, 1]ⁿ with sum(u) <= n/2.

    Here t₁ = A cos u and t₂ = B sigmoid(u), and `args` is the standard normal pair (A, B). G
    vanishes on a set of dimension n - 2, so no solution is isolated. With `batch`, every array
    gains a leading axis, ready for `solve_batch`.
    """
    require_count("n", n, 1)

    def draw(key: Array) -> Instance:
        matrices = tuple(jax.random.normal(k, (n, n), dtype) for k in jax.random.split(key))
        budget = LinearInequality(jnp.ones((1, n), dtype), jnp.full(1, n / 2, dtype))
        problem = VI(_ncvi1_operator, Box(0.0, 1.0), constraints=[budget])
        return Instance(problem, jnp.ones(n, dtype), matrices)

    return generate(draw, key, batch)


def _ncvi2_operator(u: Array, anchor: Array) -> Array:
    return u[::-1] ** 2 * (u - anchor)


def _nearest_to_ones(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The minimiser of |u - 1|₁ over A u <= b and |u| <= 10, with u = 1 + up - down."""
    A, n = A.astype(float), A.shape[1]
    result = scipy.optimize.linprog(
        np.ones(2 * n),
        A_ub=scipy.sparse.csr_array(np.hstack([A, -A])),
        b_ub=b - A.sum(axis=1),
        bounds=np.repeat([[0, 9], [0, 11]], n, axis=0),
    )
    if not result.success:
        raise RuntimeError(f"The linear program that defines N-CVI-2 failed: {result.message}")
    return 1 + result.x[:n] - result.x[n:]


def ncvi2(key: Array, n: int, batch: int | None = None, dtype: Any = float) -> Instance:
    """N-CVI-2: G(u) = reversed(u)² (u - u♯) and J(u) = |u - 1|₁ on [-10, 10]ⁿ with A u <= A 1/2.

    A is standard normal with max(n // 50, 1) rows. `args` is u♯, the feasible point that minimises
    J, which is a solution; SciPy finds it on the host. Where u = 1 is feasible, the start is
    already the answer. With `batch`, every array gains a leading axis.
    """
    return draw_ncvi2(key, n, batch, dtype, infeasible_start=False)


def draw_ncvi2(
    key: Array, n: int, batch: int | None, dtype: Any, infeasible_start: bool
) -> Instance:
    require_count("n", n, 1)

    def draw(key: Array) -> tuple[VI, Array]:
        A = jax.random.normal(key, (max(n // 50, 1), n), dtype)
        if infeasible_start:
            A = jnp.where(jnp.any(jnp.sum(A, axis=1) > 0), A, -A)
        constraint = LinearInequality(A, jnp.sum(A, axis=1) / 2)
        return VI(_ncvi2_operator, Box(-10.0, 10.0), L1(1.0, 1.0), [constraint]), jnp.ones(n, dtype)

    problem, u0 = generate(draw, key, batch)
    A, b = problem.constraints[0].A, problem.constraints[0].b
    anchors = np.vectorize(_nearest_to_ones, signature="(m,n),(m)->(n)")
    if isinstance(A, jax.core.Tracer):  # pyright: ignore[reportAttributeAccessIssue]
        anchor = jax.pure_callback(
            lambda A, b: anchors(A, b).astype(u0.dtype), u0, A, b, vmap_method="broadcast_all"
        )
    else:
        anchor = jnp.asarray(anchors(np.asarray(A), np.asarray(b)), u0.dtype)
    return Instance(problem, u0, anchor)
