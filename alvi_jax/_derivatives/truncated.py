"""The implicit derivative, solved only as far as training needs."""

import functools
import math
import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from .._analysis.reverse_only import ViaReverse
from .._common.checks import require_count, require_instance, require_nonnegative
from .._common.numerics import all_finite, divide, max_norm
from .._jax.control import full_precision, in_any_lane, replace
from .._linalg import anderson
from .._linalg.jacobian import Linear
from .._model.kkt import KKT
from .._run import solution as codes
from .implicit import AbstractAdjoint, require_derivative
from .report import linear_solve
from .sides import Sides
from .unrolled import raise_in_derivative

_MEMORY = 5


class TruncatedAdjoint(AbstractAdjoint):
    """The implicit derivative by a matrix-free iteration, which returns its best iterate.

    It suits operators of the form z - cell(z, x), and others whose slopes are about 1. Its limit
    is no error, even with `throw=True`: pass `report=` to the solve to see who met it.

    Args:
        rtol: Stop when the linear system's residual is this small beside its solution, in norm.
        max_steps: The most steps to take. With 0 the gradient is Jacobian-free: that of one
            projected step of unit length from the solution.
    """

    rtol: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(self, rtol: float = 1e-3, max_steps: int = 30) -> None:
        require_count("max_steps", max_steps)
        self.rtol, self.max_steps = static_tolerance(rtol), int(max_steps)

    def _attach(self, throw: bool, kkt: KKT, w: Array, code: Array, report: Any = None) -> Array:
        leaves, treedef = jax.tree.flatten(kkt)
        w = _solution(self, treedef, [jnp.asarray(leaf) for leaf in leaves], w, code, report)
        return raise_in_derivative(w, code) if throw else w

    def _solve(self, kkt: KKT, matvec: Linear, b: Array) -> tuple[Array, Array]:
        """The best iterate, and whether it met the tolerance."""
        if self.max_steps == 0:
            return b, jnp.array(False)
        size = max_norm(b)  # so that no square overflows or underflows
        b, parts = divide(b, size), [*map(math.prod, kkt.primal.layout.shapes), kkt.m]
        limits = anderson.Limits(self.rtol, self.max_steps, parts=parts, checks_last=False)
        with full_precision():
            run = anderson.iterate(lambda y: b + (y - matvec(y)), b, _MEMORY, limits)
        return size * run.best, run.progress.ending == anderson.CONVERGED


def static_tolerance(rtol: Any) -> float:
    require_instance("rtol", rtol, numbers.Real, "a Python number")
    require_nonnegative("rtol", rtol)
    return float(rtol)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solution(
    adjoint: TruncatedAdjoint, treedef: Any, leaves: list[Array], w: Array, code: Array, report: Any
) -> Array:
    return w


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(
    adjoint: TruncatedAdjoint, treedef: Any, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    leaves, _, code, _ = primals
    w = _solution(adjoint, treedef, *primals)  # not `primals[1]`, which has no second derivative
    usable, kkt = codes.is_differentiable(code), treedef.unflatten(leaves)
    moving = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}
    if not moving:
        return w, jnp.zeros_like(w)
    require_derivative(kkt)
    at, *leaves = _borrowed(usable, [w, *leaves])
    moving = {i: jnp.where(in_any_lane(usable), t, 0) for i, t in moving.items()}
    varied = {i: leaves[i] for i in moving}
    sides = Sides(kkt, kkt.split(at)[0], list(moving), means_only=True)

    smooth = ~sides.is_cornered(kkt, at, kkt.is_active(kkt.at(at)))

    def natural_map(varied: dict[int, Array], w: Array, bare: bool = False) -> Array:
        kkt = treedef.unflatten([varied.get(i, leaf) for i, leaf in enumerate(leaves)])
        kkt = sides(kkt)
        if bare and isinstance(kkt.operator, ViaReverse):
            kkt = replace(kkt, operator=kkt.operator.fn)
        field = kkt.at(w).field
        return field if kkt.primal.is_everything and not kkt.m else w - kkt.prox(w - field)

    def solve(transposed: bool, matvec: Linear, b: Array) -> tuple[Array, Array, Array]:
        if transposed and kkt.structure.reverse_only:  # `matvec` would form the whole Jacobian
            pullback = jax.vjp(functools.partial(natural_map, varied, bare=True), at)[1]
            matvec = lambda y: pullback(y)[0]  # noqa: E731
        x, accurate = adjoint._solve(kkt, matvec, b)
        return x, accurate & smooth & (code == codes.CONVERGED), usable & all_finite(x)

    def deferred(y: Array) -> Array:
        return jax.jvp(functools.partial(natural_map, varied), (at,), (y,))[1]

    with full_precision():
        b = -jax.jvp(functools.partial(natural_map, w=at), (varied,), (moving,))[1]
        product = deferred
        if not kkt.structure.reverse_only:
            product = jax.linearize(functools.partial(natural_map, varied), at)[1]
        nothing = 0 * at  # JAX cannot differentiate a solve in which everything is constant
        move = linear_solve(
            lambda y: product(y) + nothing * y, b, solve, kkt.structure.reverse_mode, tangents[3]
        )
    return w, jnp.where(usable, move, 0.0)


@jax.custom_jvp
def _borrowed(usable: Array, arrays: list[Array]) -> list[Array]:
    """Under `vmap`, gives each failed instance the arrays of one that did not fail.

    A zero cotangent times a NaN is NaN, which would reach shared weights. Masking each instance's
    gradient would cure that too, but needs a copy of the weights for each.
    """
    return _from_usable_lane(usable, arrays)


_borrowed.defjvp(lambda primals, tangents: (_borrowed(*primals), tangents[1]))


@custom_vmap
def _from_usable_lane(usable: Array, arrays: list[Array]) -> list[Array]:
    return arrays


@_from_usable_lane.def_vmap
def _(size: int, batched: Any, usable: Array, arrays: list[Array]) -> tuple[list[Array], Any]:
    if batched[0]:
        lanes = jnp.where(usable, jnp.arange(size), jnp.argmax(usable))
        arrays = [x[lanes] if has else x for x, has in zip(arrays, batched[1], strict=True)]
    return _from_usable_lane(jnp.any(usable), arrays), batched[1]
