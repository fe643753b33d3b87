"""Lemke and Howson's path to an equilibrium of a bimatrix game, with the lexicographic rule.

Each player's payoffs give a polytope {y >= 0 : A y <= 1} of the opponent's scaled strategies. The
m + n pure strategies label the columns of both tableaux: a strategy's weight in one, and its slack
in the other. At an equilibrium no label is basic in both.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import by_precision
from .._jax.control import select
from .._jax.lapack import serial

# Entries of a tableau are of order one, and those closer than this count as equal.
_TIE = 1e-11, 4e-6  # in float64, and in float32


def tie(like: Array) -> float:
    return by_precision(like, *_TIE)


class Tableau(NamedTuple):
    matrix: Array  # the right-hand side is the last column
    basis: Array  # the label of each row


def _gains(payoffs: Array) -> tuple[Array, Array]:
    """The payoffs relative to the safest row, and a unit for them.

    That keeps every best response and gives the one positive row that bounds the polytope, so a
    prohibitive row need not shift and swamp the rest.
    """
    gains = payoffs - jax.lax.stop_gradient(payoffs[None, jnp.argmax(jnp.min(payoffs, axis=1))])
    least = jnp.min(jnp.where(gains == 0, jnp.inf, jnp.abs(gains)))
    return gains, jax.lax.stop_gradient(jnp.maximum(jnp.max(gains), least))


def _first_tableau(payoffs: Array, slacks_first: bool) -> Tableau:
    """The polytope of a player whose strategies are the rows of `payoffs`, at its origin."""
    rows, columns = payoffs.shape
    scaled = 1 + jnp.divide(*_gains(payoffs))
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(scaled), axis=1, keepdims=True, initial=1.0))
    blocks = [jnp.eye(rows, dtype=payoffs.dtype), scaled / size]
    matrix = jnp.hstack([*(blocks if slacks_first else blocks[::-1]), 1 / size])
    return Tableau(matrix, jnp.arange(rows, dtype=jnp.int32) + (0 if slacks_first else columns))


def first_tableaux(A: Array, B: Array) -> tuple[Tableau, Tableau]:
    """Those of x and of y."""
    return _first_tableau(B.T, slacks_first=False), _first_tableau(A, slacks_first=True)


def losses(payoffs: Array, other: Array) -> Array:
    """What each row wins less than foresight would. Its terms are positive, so none cancel."""
    return (jnp.max(payoffs, axis=0, keepdims=True) - payoffs) @ other


def _leaving_row(matrix: Array, column: Array, slacks: Array) -> Array:
    """The row of least ratio. Ties go to the columns of the first basis in turn, which amounts to
    a perturbation under which no vertex is degenerate, so the path cannot cycle."""

    def least(candidates: Array, values: Array) -> Array:
        ratios = jnp.where(candidates, values / column, jnp.inf)
        return candidates & ((ratios - jnp.min(ratios)) * column <= tie(matrix))

    candidates = jax.lax.while_loop(
        lambda carry: (jnp.sum(carry[0]) > 1) & (carry[1] < slacks.size),
        lambda carry: (least(carry[0], matrix[:, slacks[0] + carry[1]]), carry[1] + 1),
        (least(column > tie(matrix), matrix[:, -1]), jnp.zeros((), jnp.int32)),
    )[0]
    return jnp.argmax(candidates)


def _pivot(tableau: Tableau, label: Array, slacks: Array) -> tuple[Tableau, Array]:
    """Bring `label` into the basis. Also returns the label that leaves."""
    matrix, basis = tableau
    column = matrix[:, label]
    row = _leaving_row(matrix, column, slacks)
    chosen, scaled = jnp.arange(basis.size) == row, matrix[row] / column[row]
    matrix = jnp.where(chosen[:, None], scaled[None], matrix - column[:, None] * scaled[None])
    return Tableau(matrix, jnp.where(chosen, label, basis)), basis[row]


def follow_path(
    first: tuple[Tableau, ...], dropped: Array, limit: Array
) -> tuple[tuple[Array, ...], Array, Array]:
    """The bases at the end of the path on which the label `dropped` is missing, the pivots taken,
    and whether the end was reached within about `limit` of them."""

    def advance(carry: tuple[tuple[Tableau, ...], Array, Array]) -> Any:
        tableaux, label, pivots = list(carry[0]), *carry[1:]
        for side, old in enumerate(tableaux):
            due = jnp.where(pivots == 0, jnp.all(old.basis != label), label != dropped)
            moved = _pivot(old, label, first[side].basis)
            tableaux[side], label = select(due, moved, (old, label))
            pivots += due.astype(pivots.dtype)
        return tuple(tableaux), label, pivots

    def ended(tableaux: tuple[Tableau, ...], label: Array, pivots: Array) -> Array:
        """At an equilibrium, or carried out of the polytope by rounding."""
        lowest = jnp.min(jnp.concatenate([tableau.matrix[:, -1] for tableau in tableaux]))
        return (pivots > 0) & ((label == dropped) | ~(lowest > -(tie(lowest) ** 0.5)))

    end = jax.lax.while_loop(
        lambda carry: ~ended(*carry) & (carry[2] < limit),
        advance,
        (first, dropped, jnp.zeros_like(limit)),
    )
    return tuple(tableau.basis for tableau in end[0]), end[2], ended(*end)


def _misfit(payoffs: Array, first: Tableau, weights: Array, slacks: Array) -> Array:
    """The tableau's residual, up to the scale of the weights, but from the payoffs themselves."""
    loss = losses(payoffs, weights)
    return (loss - jnp.min(loss)) / _gains(payoffs)[1] * first.matrix[:, -1] - slacks


def strategies(A: Array, B: Array, bases: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    """x and y at these bases, solved afresh so that no pivot's rounding remains, and whether
    either vertex is degenerate."""
    first, m = first_tableaux(A, B), len(A)

    def by_label(values: Array) -> list[Array]:
        parts = zip(bases, jnp.split(values, [bases[0].size]), strict=True)
        return [jnp.zeros_like(values).at[basis].set(part) for basis, part in parts]

    # As one system: jaxlib 0.10 can deadlock on two batched factorisations that run side by side.
    blocks = [tableau.matrix[:, basis] for tableau, basis in zip(first, bases, strict=True)]
    system = jax.scipy.linalg.block_diag(*blocks)
    factors = serial(jax.scipy.linalg.lu_factor, jax.lax.stop_gradient(system))

    def solve(_: Any, rhs: Array, trans: int = 0) -> Array:
        return serial(lambda: jax.scipy.linalg.lu_solve(factors, rhs, trans=trans))

    rhs = jnp.concatenate([tableau.matrix[:, -1] for tableau in first])
    values = jax.lax.custom_linear_solve(
        lambda v: system @ v, rhs, solve, functools.partial(solve, trans=1)
    )
    # A tableau's entries are rounded beside 1, too coarsely for strategies that are nearly pure.
    x, y = by_label(values)
    misfits = _misfit(B.T, first[0], x[:m], x[m:]), _misfit(A, first[1], y[m:], y[:m])
    values += solve(None, jax.lax.stop_gradient(jnp.concatenate(misfits)))
    positive = values > tie(values)
    x, y = by_label(jnp.where(positive, values, 0.0))
    return x[:m] / jnp.sum(x[:m]), y[m:] / jnp.sum(y[m:]), ~jnp.all(positive)
