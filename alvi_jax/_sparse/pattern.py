"""Where a sparse square matrix may be nonzero, and what that says about factorising it."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

# Nested dissection takes longer to find than minimum degree. It repays that from about this many
# operations of a factorisation for each entry of the matrix.
_DISSECTION_WORK = 5000


class Fill(NamedTuple):
    """A fill-reducing ordering, and the triangular factor that it leads to."""

    method: str
    permutation: np.ndarray
    entries: float
    operations: float


class Pattern:
    """A symmetric set of positions that holds the diagonal, sorted by row and then by column.

    Attributes:
        signs: A sign for each row, which may make the matrix symmetric.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, signs: np.ndarray) -> None:
        self.order = order = signs.size
        self.signs = signs
        rows, columns = rows.astype(np.int64), columns.astype(np.int64)
        keys = [rows * order + columns, columns * order + rows, np.arange(order) * (order + 1)]
        keys = np.sort(np.concatenate(keys))
        self._keys = keys[np.append(True, keys[1:] != keys[:-1])]
        self.rows, self.columns = (part.astype(np.int32) for part in np.divmod(self._keys, order))
        self.starts = np.searchsorted(self.rows, np.arange(order + 1)).astype(np.int32)

    @property
    def size(self) -> int:
        return self.rows.size

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The index of each of these positions, all of which must be in the pattern."""
        keys = rows.astype(np.int64) * self.order + columns
        return np.searchsorted(self._keys, keys).astype(np.int32)

    @functools.cached_property
    def mirror(self) -> np.ndarray:
        """Indexing the values of a matrix by this gives those of its transpose."""
        return self.locate(self.columns, self.rows)

    def matrix(self, values: np.ndarray) -> Any:
        return scipy.sparse.csr_array((values, self.columns, self.starts), (self.order,) * 2)

    def triangle(self, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The indices of the positions that are kept, their columns, and where each row starts."""
        indices = np.flatnonzero(kept)
        return indices, self.columns[indices], np.searchsorted(indices, self.starts)

    def as_feral(self) -> tuple[Any, np.ndarray]:
        """A symmetric matrix of FERAL's with this pattern, and the indices of its values."""
        import feral

        indices, columns, starts = self.triangle(self.columns >= self.rows)
        ones = np.ones(indices.size)
        return feral.CscMatrix(self.order, starts, columns.astype(np.int64), ones), indices

    @functools.cached_property
    def fill(self) -> Fill:
        import feral

        def analyze(method: str) -> Fill:
            analysis = feral.analyze(self.as_feral()[0], ordering=method)
            counts = np.asarray(analysis.col_counts, float)
            return Fill(method, np.asarray(analysis.perm), counts.sum(), float(counts @ counts))

        quick = analyze("amd")
        if quick.operations < _DISSECTION_WORK * self.size:
            return quick
        return min(quick, analyze("metis"), key=lambda fill: fill.operations)
