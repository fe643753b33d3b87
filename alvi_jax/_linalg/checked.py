"""Linear solves that say whether they can be trusted, for systems of entries of about unit size.

`cutoff` is the relative size below which a singular value may be noise.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import lineax as lx
from jax import Array
from jax.custom_batching import custom_vmap
from jax.tree_util import Partial

from .._common.numerics import by_precision, divide, eps_of, finite_or, max_norm, norm, pick, probe
from .._jax.control import in_any_lane, run_where_needed, select
from .._jax.lapack import serial
from .._jax.platforms import platform
from .._jax.programs import Closed
from .jacobian import Linear
from .krylov import gmres

Result = tuple[Array, Array]  # the solution, and whether it is accurate
Method = Callable[[Array], Result]  # from the right-hand side

SVD_ORDER = 1200  # beyond this, LSMR handles singular systems
_MAX_REFINEMENTS = 12
_PASSES = 4  # each reaches rows that are smaller than the last by the tolerance
_GAP = 100  # between the singular values that are kept and those taken for zero


def _tolerance(b: Array) -> float:
    return by_precision(b, 1e-10, 1e-5)


def _passes(norms: Array, cutoff: Array) -> Array:
    """A small residual, reached without leaning on singular values below the cutoff."""
    residual, x, b = norms
    return (residual <= _tolerance(b) * b + 10 * eps_of(b) * x) & (cutoff * x <= b)


def _solves(residual: Array, x: Array, b: Array, cutoff: Array) -> Array:
    return _passes(jax.vmap(norm)(jnp.stack([residual, x, b])), cutoff)


def by_refinement(matvec: Linear, approximate: Linear, b: Array, cutoff: Array) -> Result:
    """Refine the solution of a nearby system. A second, generic right-hand side shows whether the
    matrix is singular even when `b` lies in its range, and that rows which `b` barely reaches have
    converged too."""
    sides = jnp.stack([b, probe(b)])

    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, _, done = carry
        x += jax.vmap(approximate)(residual)
        remaining = sides - jax.vmap(matvec)(x)
        return x, remaining, jnp.sum(jnp.stack([remaining, x, sides, residual]) ** 2, -1), done + 1

    def improving(carry: tuple[Array, ...]) -> Array:
        (after, _, side, before), done = jnp.sqrt(carry[2]), carry[3]
        going = jnp.any((after > 0.01 * _tolerance(b) * side) & (after < 0.3 * before))
        # Instances that have finished go on with the rest, which is cheaper than holding them.
        return (done == 0) | (in_any_lane(going) & (done < _MAX_REFINEMENTS))

    first = jnp.zeros_like(sides), sides, jnp.zeros((4, 2), b.dtype), jnp.zeros((), jnp.int32)
    x, _, squares, _ = jax.lax.while_loop(improving, refine, first)
    return x[0], jnp.all(_passes(jnp.sqrt(squares[:3]), cutoff))


def by_rows(matvec: Linear, solve: Linear, b: Array) -> Result:
    """For a system with no scales: an iterative solve, repeated until each row's residual is small
    beside that row's own terms."""

    def once(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x = carry[0] + solve(carry[1])
        image, *others = jax.vmap(matvec)(jnp.stack([x, probe(x) * x, probe(x, 1) * x]))
        terms = jnp.abs(b) + sum(map(jnp.abs, others))
        met = jnp.abs(b - image) <= by_precision(b, 1e-9, 2e-4) * terms
        left = jnp.where(met, 0.0, b - image)
        return x, left, jnp.sum(jnp.abs(left)), carry[3] + 1

    x, _, unmet, _ = jax.lax.while_loop(
        lambda carry: in_any_lane(carry[2] != 0) & (carry[3] < _PASSES),
        once,
        (jnp.zeros_like(b), b, jnp.ones((), b.dtype), jnp.zeros((), jnp.int32)),
    )
    return x, unmet == 0


def by_gmres(matvec: Linear, b: Array, cutoff: Array) -> Result:
    """An iterative solve is accurate only beside the largest rows, so it is repeated for those
    that it left with a residual beside their own terms."""

    def once(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, wanted, _, done = carry
        size = max_norm(wanted)
        side = divide(wanted, size)
        change = gmres(matvec, side, 0.1 * _tolerance(b), max_cycles=200)[0]
        x += size * change
        images = jax.vmap(matvec)(jnp.stack([change, x, probe(x) * x]))
        residual, terms = b - images[1], jnp.abs(b) + jnp.abs(images[2]) + jnp.abs(x)
        left = jnp.where(jnp.abs(residual) > _tolerance(b) ** 0.5 * terms, residual, 0.0)
        return x, left, _solves(side - images[0], change, side, cutoff), done + 1

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return jnp.any(carry[1] != 0) & carry[2] & (carry[3] < _PASSES)

    first = jnp.zeros_like(b), b, jnp.ones((), bool), jnp.zeros((), jnp.int32)
    x, _, accurate, _ = jax.lax.while_loop(unfinished, once, first)
    return x, accurate


def by_lsmr(matvec: Linear, b: Array, cutoff: Array) -> Result:
    tolerance = 0.01 * _tolerance(b)
    solver = lx.LSMR(tolerance, tolerance, max_steps=min(20 * b.size, 50_000), conlim=1 / eps_of(b))
    x = _with_lineax(solver, matvec, b)
    return x, _solves((b - matvec(x)) / 100, x, b, cutoff)


def by_svd(
    matrix: Array,
    b: Array,
    cutoff: Array,
    excuses: tuple[Array, Array, Callable[[Array], Array]] | None = None,
) -> Result:
    """The solution of least norm. A singular system must be consistent, row by row.

    `excuses` holds the rows that need not be, a vector, and a test of a null vector of the
    transpose. If the vector is consistent with the transpose and the test passes, what is left out
    of `b` does not matter to the solution's product with its like.
    """
    left, values, right = serial(jnp.linalg.svd, finite_or(matrix))
    # The rows are of unit size, so if all singular values are small they are all noise.
    least = cutoff * jnp.maximum(values[0], cutoff**0.5)
    kept = values > least
    unclear = ~kept[-1] & kept & (values < _GAP * least)
    inverse = (left * divide(1.0, jnp.where(kept, values, 0.0))[None, :]) @ right

    def solve(matrix: Array, inverse: Array, basis: Array, b: Array) -> Result:
        x = jax.lax.fori_loop(0, 3, lambda _, x: x + (b - matrix @ x) @ inverse, jnp.zeros_like(b))
        terms = jnp.abs(matrix) @ jnp.abs(x) + jnp.abs(b)
        null = jnp.where(kept[None, :], 0.0, basis)
        terms += jnp.abs(null @ null.T) @ terms + eps_of(b) ** 0.5 * max_norm(terms)
        # An entry of the matrix that is not finite leaves no row consistent.
        return x, jnp.abs(b - matrix @ x) - 10 * cutoff * terms

    if excuses is None:
        x, excess = solve(matrix, inverse, left, b)
        return x, jnp.all((excess <= 0) & ~unclear)
    excused, other, test = excuses
    pairs = (matrix, matrix.T), (inverse, inverse.T), (left, right.T), (b, other)
    x, excess = jax.vmap(solve)(*map(jnp.stack, pairs))
    allowed = jnp.stack([jnp.where(excused, jnp.inf, 0), jnp.zeros_like(b)]).astype(b.dtype)
    own, transposed = jnp.all((excess <= allowed) & ~unclear[None, :], axis=1)
    return x[0], own | (transposed & test(left @ jnp.where(kept, 0.0, probe(b))))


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


def first_accurate(methods: Sequence[Method], wanted: Array, b: Array) -> Result:
    """Try each method in turn. Only an instance whose result is `wanted` goes past the first."""
    result = methods[0](b)
    if len(methods) == 1:
        return result
    rest = functools.partial(first_accurate, methods[1:], jnp.ones((), bool))
    needed = wanted & ~result[1]
    if platform() != "cpu":
        return run_where_needed(needed, lambda _: rest(b), result)
    return _retry(Closed(jax.jit(rest), b), needed, b, result)


@custom_vmap
def _retry(method: Method, needed: Array, b: Array, result: Result) -> Result:
    """`method` is a pytree. Under `vmap`, systems take their turns, and only where `needed`."""
    return jax.lax.cond(needed, lambda: method(b), lambda: result)


@_retry.def_vmap
def _(size: int, batched: Any, method: Method, *rest: Any) -> tuple[Result, Any]:
    needed, b, result = jax.tree.map(
        lambda x, has: x if has else jnp.broadcast_to(x, (size, *x.shape)), rest, tuple(batched[1:])
    )
    if not any(flags := jax.tree.leaves(batched[0])):  # one system, which is factorised once
        shared = Partial(lambda method, b: jax.vmap(method)(b), method)
        return jax.vmap(select)(needed, _retry(shared, needed.any(), b, result), result), (
            True,
            True,
        )

    def of_lane(method: Method, lane: Array, b: Array) -> Result:
        arrays, treedef = jax.tree.flatten(method)
        own = (pick(x, lane) if has else x for x, has in zip(arrays, flags, strict=True))
        return treedef.unflatten(own)(b)

    def turn(lane: Array, result: Result) -> Result:
        own = jax.tree.map(lambda x: pick(x, lane), (needed, b, result))
        new = _retry(Partial(of_lane, method, lane), *own)
        return jax.tree.map(
            lambda x, new: jax.lax.dynamic_update_index_in_dim(x, new, lane, 0), result, new
        )

    return jax.lax.fori_loop(0, size * in_any_lane(needed.any()).astype(int), turn, result), (
        True,
        True,
    )
