"""Solves with banded matrices, in JAX, so that they run on any device.

A band is cut into square blocks, which makes it block-tridiagonal. LAPACK's LU, or the device's,
then eliminates two block rows at a time, so the pivoting is as good as that of a dense solve.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.lapack import serial
from .._linalg.jacobian import Linear
from .._linalg.system import row_echelon
from .indexing import take
from .pattern import Pattern

_WIDEST = 64
_LEAST_BLOCK = 12  # smaller blocks would only make the loop longer
_LEAST_BLOCKS = 8
_EMPTINESS = 10  # a band may be this many times as wide as its average row is long


class Band:
    """An ordering that gathers a pattern near the diagonal, and the layout of the result."""

    def __init__(self, pattern: Pattern, order: np.ndarray | None) -> None:
        """`order` is None for the pattern's own."""
        self._pattern, self._order = pattern, order
        self._rank = np.arange(pattern.order) if order is None else np.argsort(order)
        self._rows, self._columns = self._rank[pattern.rows], self._rank[pattern.columns]
        self.width = int(np.max(self._rows - self._columns))

    @classmethod
    def of(cls, pattern: Pattern) -> "Band | None":
        """None if no narrow band is found."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        band = cls(pattern, None)
        if band.width > 1:
            order = reverse_cuthill_mckee(pattern.matrix(np.ones(pattern.size, bool)), True)
            band = min(band, cls(pattern, order), key=lambda band: band.width)
        typical = pattern.size / pattern.order
        widest = min(_WIDEST, pattern.order / _LEAST_BLOCKS, _EMPTINESS * typical)
        return band if band.width <= max(widest, 1) else None

    def _arranged(self, values: Array, shape: tuple[int, ...], *index: np.ndarray) -> Array:
        """An array with the values at `index`, and zeros elsewhere."""
        places = np.full(shape, values.size, np.int32)
        places[index] = np.arange(values.size)
        return take(jnp.pad(values, (0, 1)), places)

    def factor(self, values: Array) -> Linear:
        solve = self._tridiagonal(values) if self.width <= 1 else self._blockwise(values)
        if (order := self._order) is None:
            return solve
        return lambda b: take(solve(take(b, order)), self._rank)

    def _tridiagonal(self, values: Array) -> Linear:
        index = self._columns - self._rows + 1, self._rows
        below, centre, above = self._arranged(values, (3, self._pattern.order), *index)
        solve = functools.partial(serial, jax.lax.linalg.tridiagonal_solve, below, centre, above)
        # Only LAPACK's is sure to pivot.
        return lambda b: jax.lax.platform_dependent(
            b, cpu=lambda b: solve(b[:, None])[:, 0], default=lambda b: self._blockwise(values)(b)
        )

    def _blockwise(self, values: Array) -> Linear:
        order, size = self._pattern.order, max(self.width, _LEAST_BLOCK)
        count = -(-order // size)
        # The padding is an identity matrix, which reaches one block beyond the last.
        block, row = np.divmod(np.r_[self._rows, order : (count + 1) * size], size)
        column = np.r_[self._columns, order : (count + 1) * size] - (block - 1) * size
        values = jnp.append(values, jnp.ones(block.size - values.size, values.dtype))
        strips = self._arranged(values, (count + 1, size, 3 * size), block, row, column)
        identity = jnp.eye(2 * size, dtype=values.dtype)

        def eliminate(left_over: Array, strip: Array) -> tuple[Array, tuple[Array, Array]]:
            # The identity on the right records the row operations, for the right-hand sides.
            panel = jnp.vstack([jnp.pad(left_over, ((0, 0), (0, size))), strip])
            upper = jnp.triu(row_echelon(jnp.hstack([panel, identity])))
            return upper[size:, size : 3 * size], (upper[:size, : 3 * size], upper[:, 3 * size :])

        uppers, operations = jax.lax.scan(eliminate, strips[0, :, size:], strips[1:])[1]

        def forward(left_over: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            reduced = step[0] @ jnp.concatenate([left_over, step[1]])
            return reduced[size:], reduced[:size]

        def backward(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            upper, b = step
            x = serial(
                jax.scipy.linalg.solve_triangular, upper[:, :size], b - upper[:, size:] @ later
            )
            return jnp.concatenate([x, later[:size]]), x

        def solve(b: Array) -> Array:
            pieces = jnp.pad(b, (0, (count + 1) * size - order)).reshape(count + 1, size)
            reduced = jax.lax.scan(forward, pieces[0], (operations, pieces[1:]))[1]
            nothing = jnp.zeros(2 * size, b.dtype)
            return jax.lax.scan(backward, nothing, (uppers, reduced), reverse=True)[1].ravel()[
                :order
            ]

        return solve
