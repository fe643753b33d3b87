"""Checking the user's `sparsity` against a true Jacobian-vector product."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import eps_of, finite_or, probe
from .._jax.arguments import run_now
from .._model.kkt import KKT
from .colouring import Colouring
from .indexing import take


def _complain(wrong: Any, row: Any, column: Any) -> None:
    if wrong:
        raise ValueError(
            f"`sparsity` has no entry at row {int(row)}, column {int(column)}, but that entry of "
            "the operator depends on that entry of the flattened `u`."
        )


def check_given_pattern(kkt: KKT) -> None:
    """Raise now if the problem's arrays are known, and otherwise when the program runs."""
    sparsity = kkt.structure.sparsity
    if sparsity.given is None or not kkt.structure.forward_mode:
        return
    colouring, like = Colouring(sparsity.given), kkt.primal.layout.zeros
    rows, columns = colouring.rows, colouring.columns

    def mismatch(arrays: list[Array]) -> tuple[Array, Array, Array]:
        # A pattern holds at every point, and at the start many slopes may happen to vanish.
        x, v = jnp.abs(probe(like(), 1)), probe(like())
        linear = jax.linearize(sparsity.treedef.unflatten(arrays)[0], x)[1]
        terms = take(colouring.compressed(linear, x.dtype), colouring.places) * take(v, columns)
        true, sizes = linear(v), like().at[rows].add(jnp.abs(terms))
        errors = finite_or(jnp.abs(like().at[rows].add(terms) - true) / (sizes + jnp.abs(true)))
        row = jnp.argmax(errors).astype(rows.dtype)
        slopes = jax.linear_transpose(linear, x)(like().at[row].set(1.0))[0]
        stray = finite_or(jnp.abs(slopes)).at[jnp.where(rows == row, columns, x.size)].set(0.0)
        return (errors[row] > eps_of(x) ** 0.5) & jnp.any(stray > 0), row, jnp.argmax(stray)

    known = [source.glimpse() for source in sparsity.sources]
    if all(array is not None for array in known):
        _complain(*run_now(mismatch, known))
    else:
        arrays = jax.lax.stop_gradient(jax.tree.leaves((kkt.operator, kkt.theta)))
        jax.debug.callback(_complain, *mismatch(arrays))
