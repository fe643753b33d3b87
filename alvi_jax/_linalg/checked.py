"""Linear solves that say whether they can be trusted, for systems of entries of about unit size.

`cutoff` is the relative size below which a singular value may be noise.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
from jax import Array

from .._common.numerics import by_precision, divide, eps_of, finite_or, max_norm, norm, probe
from .._jax.control import run_if
from .._jax.lapack import serial
from .jacobian import Linear, materialize
from .krylov import gmres

Result = tuple[Array, Array]  # the solution, and whether it is accurate

SVD_ORDER = 1200  # beyond this, LSMR handles singular systems
_MAX_REFINEMENTS = 12
_KRYLOV_PASSES = 4  # each reaches rows that are smaller than the last by the tolerance
_GAP = 100  # between the singular values that are kept and those taken for zero


def _tolerance(b: Array) -> float:
    return by_precision(b, 1e-10, 1e-5)


def _solves(residual: Array, x: Array, b: Array, cutoff: Array) -> Array:
    """A small residual, reached without leaning on singular values below the cutoff."""
    allowed = _tolerance(b) * norm(b) + 10 * eps_of(b) * norm(x)
    return (norm(residual) <= allowed) & (cutoff * norm(x) <= norm(b))


def solves_each_row(matvec: Linear, x: Array, b: Array) -> Array:
    """Whether every row's residual is small beside that row's own terms, whatever its units."""
    image, *others = map(matvec, (x, probe(x) * x, probe(x, 1) * x))
    terms = jnp.abs(b) + sum(map(jnp.abs, others))
    return jnp.all(jnp.abs(b - image) <= by_precision(b, 1e-9, 2e-4) * terms)


def by_refinement(matvec: Linear, approximate: Linear, b: Array, cutoff: Array) -> Result:
    """Refine the solution of a nearby system. A second, generic right-hand side shows whether the
    matrix is singular even when `b` lies in its range, and that rows which `b` barely reaches have
    converged too."""
    sides = jnp.stack([b, probe(b)])

    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, _, done = carry
        x += jax.vmap(approximate)(residual)
        remaining = sides - jax.vmap(matvec)(x)
        before, after = (jax.vmap(norm)(r) for r in (residual, remaining))
        open_ = after > 0.01 * _tolerance(b) * jax.vmap(norm)(sides)
        return x, remaining, jnp.any(open_ & (after < 0.3 * before)), done + 1

    x, residual, _, _ = jax.lax.while_loop(
        lambda carry: carry[2] & (carry[3] < _MAX_REFINEMENTS),
        refine,
        (jnp.zeros_like(sides), sides, jnp.ones((), bool), jnp.zeros((), jnp.int32)),
    )
    return x[0], jnp.all(jax.vmap(_solves, (0, 0, 0, None))(residual, x, sides, cutoff))


def _by_passes(matvec: Linear, solve: Linear, b: Array, cutoff: Array) -> Result:
    """An iterative solve is accurate only beside the largest rows, so it is repeated for those
    that it left with a residual beside their own terms."""

    def once(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, wanted, _, done = carry
        size = max_norm(wanted)
        side = divide(wanted, size)
        change = solve(side)
        x += size * change
        images = jax.vmap(matvec)(jnp.stack([change, x, probe(x) * x]))
        residual, terms = b - images[1], jnp.abs(b) + jnp.abs(images[2]) + jnp.abs(x)
        left = jnp.where(jnp.abs(residual) > _tolerance(b) ** 0.5 * terms, residual, 0.0)
        return x, left, _solves(side - images[0], change, side, cutoff), done + 1

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return jnp.any(carry[1] != 0) & carry[2] & (carry[3] < _KRYLOV_PASSES)

    first = jnp.zeros_like(b), b, jnp.ones((), bool), jnp.zeros((), jnp.int32)
    x, _, accurate, _ = jax.lax.while_loop(unfinished, once, first)
    return x, accurate


def by_gmres(matvec: Linear, b: Array, cutoff: Array) -> Result:
    def solve(b: Array) -> Array:
        return gmres(matvec, b, 0.1 * _tolerance(b), max_cycles=200)[0]

    return _by_passes(matvec, solve, b, cutoff)


def by_lsmr(matvec: Linear, b: Array, cutoff: Array) -> Result:
    tolerance = 0.01 * _tolerance(b)
    solver = lx.LSMR(tolerance, tolerance, max_steps=min(20 * b.size, 50_000), conlim=1 / eps_of(b))
    x = _with_lineax(solver, matvec, b)
    return x, _solves((b - matvec(x)) / 100, x, b, cutoff)


def by_svd(
    matvec: Linear,
    b: Array,
    cutoff: Array,
    excuses: tuple[Array, Array, Callable[[Array], Array]] | None = None,
) -> Result:
    """The solution of least norm. A singular system must be consistent, row by row.

    `excuses` holds the rows that need not be, a vector, and a test of a null vector of the
    transpose. If the vector is consistent with the transpose and the test passes, what is left out
    of `b` does not matter to the solution's product with its like.
    """
    matrix = materialize(matvec, b)
    left, values, right = serial(jnp.linalg.svd, finite_or(matrix))
    # The rows are of unit size, so if all singular values are small they are all noise.
    least = cutoff * jnp.maximum(values[0], cutoff**0.5)
    kept = values > least
    clear = jnp.all(kept) | ~jnp.any(kept & (values < _GAP * least))
    inverse = divide(1.0, jnp.where(kept, values, 0.0))

    def solve(matrix: Array, left: Array, right: Array, b: Array, excused: Any) -> Result:
        def refine(_: Array, x: Array) -> Array:
            return x + (((b - matrix @ x) @ left) * inverse) @ right

        x = jax.lax.fori_loop(0, 3, refine, jnp.zeros_like(b))
        terms = jnp.abs(matrix) @ jnp.abs(x) + jnp.abs(b)
        null = jnp.where(kept[None, :], 0.0, left)
        terms += jnp.abs(null @ null.T) @ terms + eps_of(b) ** 0.5 * max_norm(terms)
        return x, jnp.all(excused | (jnp.abs(b - matrix @ x) <= 10 * cutoff * terms))

    if excuses is None:
        x, consistent = solve(matrix, left, right, b, False)
    else:
        pairs = (matrix, matrix.T), (left, right.T), (right, left.T), (b, excuses[1])
        pairs += ((excuses[0], jnp.zeros_like(excuses[0])),)
        x, consistent = jax.vmap(solve)(*map(jnp.stack, pairs))
        null = left @ jnp.where(kept, 0.0, probe(b))
        x, consistent = x[0], consistent[0] | (consistent[1] & excuses[2](null))
    return x, consistent & clear & jnp.all(jnp.isfinite(matrix))


def by_lineax(solver: Any, matvec: Linear, b: Array, cutoff: Array) -> Result:
    """A solver made for least squares need only leave a residual orthogonal to the range."""
    x = _with_lineax(solver, matvec, b)
    residual = b - matvec(x)
    accurate = _solves(residual / 100, x, b, cutoff)
    if is_least_squares(solver):
        gradient = jax.linear_transpose(matvec, b)(residual)[0]
        accurate |= norm(gradient) <= jnp.maximum(10 * cutoff, 100 * _tolerance(b)) * norm(residual)
    return x, accurate


def _with_lineax(solver: Any, matvec: Linear, b: Array) -> Array:
    # Lineax 0.1's LSMR cannot be traced in float32 while x64 is on.
    side = b.astype(float) if isinstance(solver, lx.LSMR) else b
    operator = lx.FunctionLinearOperator(
        lambda v: matvec(v.astype(b.dtype)).astype(side.dtype),
        jax.ShapeDtypeStruct(side.shape, side.dtype),
    )
    found = serial(lambda: lx.linear_solve(operator, side, solver, throw=False).value)
    return found.astype(b.dtype)


def is_least_squares(solver: Any) -> bool:
    return isinstance(solver, lx.SVD | lx.LSMR)


def is_matrix_free(solver: Any) -> bool:
    inner = getattr(solver, "inner_solver", solver)
    return not type(inner).__module__.startswith("lineax") or hasattr(inner, "max_steps")


def with_fallback(first: Result, needed: Array, fallback: Callable[[], Result]) -> Result:
    return run_if(needed & ~first[1], lambda _: fallback(), first)
