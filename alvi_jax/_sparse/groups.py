"""The runs of entries that a set couples, such as those of one cone. On them the derivative P of
the projection is block-diagonal."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from .._linalg.jacobian import Linear
from .._model.blocks import Conjugate
from .._model.kkt import KKT
from ..sets._base import AbstractTerm
from ..sets._composite import AbstractProduct
from ..sets._opaque import AbstractOpaque
from .indexing import take
from .pattern import Pattern

_LARGEST = 36  # each entry of a group fills as many places in the matrix


def _runs(term: AbstractTerm, like: Any) -> list[tuple[int, int]]:
    """For each leaf, the size of its groups and their number."""
    if isinstance(term, Conjugate):
        return _runs(term.term, like)
    if isinstance(term, AbstractProduct):
        return [run for runs in term._each(_runs, like) for run in runs]
    shapes = [leaf.shape for leaf in jax.tree.leaves(like)]
    if isinstance(term, AbstractOpaque):
        return [(sum(map(math.prod, shapes)), 1)]
    cuts = [(shape, len(shape) - term._coupled_axes) for shape in shapes]
    return [(math.prod(shape[cut:]), math.prod(shape[:cut])) for shape, cut in cuts]


class Groups:
    def __init__(self, runs: list[tuple[int, int]]) -> None:
        self.key = tuple(run for run in runs if min(run))
        self.largest = max(size for size, _ in self.key)

    @classmethod
    def of(cls, kkt: KKT) -> "Groups | None":
        """None if some group is too large."""
        runs = []
        for block in (kkt.primal, kkt.dual):
            shapes = [jax.ShapeDtypeStruct(s, block.layout.dtype) for s in block.layout.shapes]
            runs += _runs(block.term, block.layout.treedef.unflatten(shapes))
        groups = cls(runs)
        return groups if groups.largest <= _LARGEST else None

    def extended(self, singles: int) -> "Groups":
        return Groups([*self.key, (1, singles)])

    @functools.cached_property
    def _offsets(self) -> np.ndarray:
        """The place of each entry in its group."""
        return np.concatenate([np.tile(np.arange(size), count) for size, count in self.key])

    def closed_pattern(self, rows: np.ndarray, columns: np.ndarray, signs: np.ndarray) -> Pattern:
        """A pattern that holds these positions, and the whole of every block that they touch."""
        if self.largest > 1:
            order, ones = signs.size, np.ones(signs.size, bool)
            labels = np.cumsum(self._offsets == 0) - 1
            member = scipy.sparse.csr_array((ones, (np.arange(order), labels)))
            pairs = np.r_[labels[rows], labels], np.r_[labels[columns], labels]
            blocks = scipy.sparse.csr_array((np.ones(pairs[0].size, bool), pairs))
            rows, columns = (member @ blocks @ member.T).tocoo().coords
        return Pattern(rows, columns, signs)

    def times_blocks(self, pattern: Pattern, values: Array, blocks: Linear) -> Array:
        """The values of M P, from those of M and the product with a symmetric P."""
        # Within a row, the positions of one group follow each other.
        first = np.arange(pattern.size, dtype=np.int32) - self._offsets[pattern.columns]

        def add(offset: Array, total: Array) -> Array:
            column = blocks((self._offsets == offset).astype(values.dtype))
            return total + values.at[first + offset].get(mode="clip") * take(
                column, pattern.columns
            )

        return jax.lax.fori_loop(0, self.largest, add, jnp.zeros_like(values))
