"""Running one solver inside another, on a subproblem with no functional constraints."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._common.checks import require_instance
from ..._common.numerics import eps_of, finite_or, norm
from ..._common.trees import Layout, StaticFunction
from ..._jax.control import replace, select
from ..._model.blocks import Block, Terms
from ..._model.kkt import KKT, Point
from ..base import ADAPT_EVERY, CONTINUE, FAILED, AbstractSolver, Request, count

MAX_INNER_STEPS = 2000


def require_inner(inner: Any) -> None:
    require_instance("inner", inner, AbstractSolver, "a solver such as `alvi.GoldenRatio()`")


def _no_rows(x: Array) -> Array:
    return jnp.zeros(0, x.dtype)  # jaxlib 0.10 miscompiles around some empty slices


def subproblem(kkt: KKT, operator: Callable[[Array], Array], lifted: bool) -> KKT:
    """The VI of `operator` over x, or over (x, p) if `lifted`. Its leaves must all be arrays."""
    primal, domain, dtype = kkt.primal, kkt.domain, kkt.primal.layout.dtype
    if lifted and kkt.m:
        trees = (block.layout.unflatten(block.layout.zeros()) for block in (kkt.primal, kkt.dual))
        layout = Layout.of(tuple(trees), dtype)
        primal, domain = (Block(Terms((b.term, kkt.dual.term)), layout) for b in (primal, domain))
    structure = replace(
        kkt.structure,
        constraint_count=0,
        affine_operator=False,
        affine_rows=(),
        private=(),
        strongly_monotone=False,
    )
    no_multipliers = Block(Terms(()), Layout.of((), dtype))
    return replace(
        kkt,
        operator=operator,
        theta=StaticFunction(_no_rows),
        primal=primal,
        dual=no_multipliers,
        domain=domain,
        structure=structure,
    )


def inner_point(y: Array, value: Array) -> Point:
    """The point of a subproblem whose operator is already known there."""
    return Point(x=y, p=_no_rows(y), g=value, theta=_no_rows(y), force=value)


def prox_move(sub: KKT, point: Point, step: Array) -> tuple[Array, Array]:
    """The length of a prox step, and whether it is only rounding. Held entries add no rounding."""
    move = sub.primal.residual(point.x, point.g, step)
    noise = norm(point.x) + step * norm(jnp.where(move == 0, 0.0, point.g))
    length = finite_or(norm(move), jnp.inf)
    return length, length <= 2 * eps_of(move) * finite_or(noise)


def run_round(
    solver: AbstractSolver, sub: KKT, state: Any, done: Callable[[Point], Array]
) -> tuple[Any, Array]:
    """An adaptation and a few steps, as in the driver. Returns the state and the steps taken."""
    return jax.lax.while_loop(
        lambda c: (c[1] < ADAPT_EVERY) & (c[0].signal == CONTINUE) & ~done(c[0].point),
        lambda c: (solver._step(sub, c[0]), c[1] + 1),
        (solver._adapt(sub, state), count(0)),
    )


def solve_inner(solver: AbstractSolver, sub: KKT, start: Point, step: Array, fall: float) -> Array:
    """Run until a prox step of size `step` has shrunk by the factor `fall`, or is rounding."""
    solver, target = solver._prepare(sub, Request()), fall * prox_move(sub, start, step)[0]

    def done(point: Point) -> Array:
        length, rounding = prox_move(sub, point, step)
        return rounding | (length <= target)

    def one_round(carry: tuple[Any, Point, Array]) -> tuple[Any, Point, Array]:
        state, taken = run_round(solver, sub, carry[0], done)
        return state, select(state.point.finite, state.point, carry[1]), carry[2] + taken + 1

    return jax.lax.while_loop(
        lambda carry: ~done(carry[1]) & (carry[0].signal != FAILED) & (carry[2] < MAX_INNER_STEPS),
        one_round,
        (solver._init(sub, start), start, count(0)),
    )[1].x
