"""The entries of a sparse matrix, from a few products with it and with its transpose.

Columns that share no row are given one colour, and one product yields all of them, after Curtis,
Powell and Reid. A long row would need a colour for each entry, so it comes from the transpose.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from .._linalg.jacobian import Linear


def colour_columns(pattern: Any) -> np.ndarray:
    """Greedily. Each row keeps the colours that it has met as the bits of an integer."""
    by_column = scipy.sparse.csc_array(pattern)
    rows, starts = np.ravel(by_column.indices).tolist(), np.ravel(by_column.indptr).tolist()
    met, colours = [0] * pattern.shape[0], []
    for start, end in zip(starts, starts[1:], strict=False):
        own, taken = rows[start:end], 0
        for row in own:
            taken |= met[row]
        lowest = ~taken & (taken + 1)
        for row in own:
            met[row] |= lowest
        colours.append(lowest.bit_length() - 1)
    return np.array(colours, np.int32)


def _long_rows(pattern: Any) -> np.ndarray:
    """The rows to take from the transpose, chosen by a lower bound on the colours needed."""
    lengths = np.diff(pattern.indptr)

    def colours(cut: int) -> int:
        in_long_rows = pattern.indices[np.repeat(lengths > cut, lengths)]
        both = 0 < cut < lengths.max()  # which doubles the code to compile
        short, long = lengths[lengths <= cut], np.bincount(in_long_rows)
        return (short.max(initial=0) + long.max(initial=0)) * (1 + both)

    longest = int(lengths.max(initial=0))
    cuts = [longest, 0, *(2**k for k in range(longest.bit_length()))]
    return lengths > (min(cuts, key=colours) if longest else 0)


def _products(linear: Linear, colours: np.ndarray, dtype: Any) -> Array:
    def product(colour: Array) -> Array:
        return linear((colours == colour).astype(dtype))

    return jax.lax.map(product, jnp.arange(colours.max() + 1, dtype=jnp.int32)).ravel()


class Colouring:
    """A plan for reading one pattern.

    Attributes:
        rows, columns: The positions of the entries.
        places: Where each entry is found in the result of `compressed`.
        size: The length of that result.
        products: How many products it takes.
    """

    def __init__(self, pattern: Any) -> None:
        entries, long = pattern.tocoo(), _long_rows(pattern)
        (self.rows, self.columns), self._shape = entries.coords, pattern.shape
        backward = long[self.rows]
        self.places, self.size, self.products = np.zeros(entries.nnz, np.int64), 0, 0
        self.column_colours = self.row_colours = None
        if not backward.all():
            self.column_colours = colours = colour_columns(pattern[~long])
            self._add(~backward, colours[self.columns], self.rows, self._shape[0])
        if backward.any():
            self.row_colours = colours = np.full(long.size, -1, np.int32)
            colours[long] = colour_columns(pattern[long].T)
            self._add(backward, colours[self.rows], self.columns, self._shape[1])

    def _add(self, chosen: np.ndarray, colours: np.ndarray, index: np.ndarray, length: int) -> None:
        self.places[chosen] = (self.size + colours.astype(np.int64) * length + index)[chosen]
        count = int(colours[chosen].max()) + 1
        self.size, self.products = self.size + count * length, self.products + count

    def compressed(self, linear: Linear, dtype: Any) -> Array:
        parts = [jnp.zeros(0, dtype)]
        if self.column_colours is not None:
            parts.append(_products(linear, self.column_colours, dtype))
        if self.row_colours is not None:
            pullback = jax.vjp(linear, jnp.zeros(self._shape[1], dtype))[1]
            parts.append(_products(lambda v: pullback(v)[0], self.row_colours, dtype))
        return jnp.concatenate(parts)
