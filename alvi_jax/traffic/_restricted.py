"""The problem over a fixed set of detours as a `VI`, for a solver that the user names."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._entry.solve import solve
from .._jax.tracing import Traced
from .._model.problem import VI
from .._solvers.base import AbstractSolver
from ..sets import Box
from ._costs import Costs
from ._descent import DetourProblem

_REDUCTION = 0.03  # of the residual in one round; more is wasted while paths are missing
_MIN_SIZE = 128  # small networks then share one compiled solve


class Moves(eqx.Module):
    """A sparse map from the variables to changes in link flows, padded with zeros."""

    rows: Any
    links: Any
    weights: Any

    @classmethod
    def create(cls, matrix: Any, scales: np.ndarray, entries: int) -> "Moves":
        matrix = matrix.tocoo()
        parts = matrix.row.astype(np.int32), matrix.col.astype(np.int32)
        return cls(*(padded(x, entries) for x in (*parts, matrix.data * scales[matrix.row])))

    def added_to(self, flows: Any, x: Array) -> Array:
        return _accumulate(jnp.asarray(flows, x.dtype), self.links, self.weights, x, self.rows)

    def price(self, link_costs: Array, x: Array) -> Array:
        """The transposed map: what a unit of each variable costs."""
        return _accumulate(jnp.zeros_like(x), self.rows, self.weights, link_costs, self.links)


def _accumulate(total: Array, targets: Any, weights: Any, values: Array, sources: Any) -> Array:
    options: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    terms = jnp.asarray(weights, values.dtype) * values.at[sources].get(**options)
    return total.at[targets].add(terms, **options)


def padded(vector: np.ndarray, size: int) -> np.ndarray:
    return np.pad(vector, (0, size - vector.size))


def round_up(size: int) -> int:
    """The next power of two."""
    return 1 << max(int(size) - 1, 0).bit_length()


def _operator(x: Array, args: tuple[Traced, Moves, Array]) -> Array:
    costs, moves, flows = args
    moved = moves.added_to(flows, x)  # rounding may take it below zero
    return moves.price(costs(jnp.where(moved < 0, 0.0, moved)), x)


class Restricted:
    """Gives the rounds of one assignment to a solver of the library. Shapes only ever grow."""

    def __init__(self, costs: Costs, solver: AbstractSolver) -> None:
        self._costs, self._solver = Traced(costs, (np.zeros(costs.tolls.size),)), solver
        # Each shape costs a compilation, so the first has room for the detours to come.
        self._size = round_up(max(costs.tolls.size, _MIN_SIZE))
        self._entries = 8 * self._size

    def __call__(self, box: DetourProblem, steps: int) -> tuple[np.ndarray, bool]:
        """The amount of each detour, and whether the solver reached its aim."""
        size, entries = box.links.shape[0], box.links.nnz
        if size > self._size or entries > self._entries:
            self._size = max(self._size, round_up(3 * size // 2))
            self._entries = max(self._entries, round_up(3 * entries // 2))
        start = box.start()
        scales = 1 / np.sqrt(box.metric(start))
        lower, upper = box.lower / scales, box.upper / scales
        residual = np.max(np.abs(np.clip(-scales * start.prices, lower, upper)))
        problem = VI(_operator, Box(padded(lower, self._size), padded(upper, self._size)))
        args = self._costs, Moves.create(box.links, scales, self._entries), box.flows
        atol = float(_REDUCTION * residual)
        options = {"solver": self._solver, "atol": atol, "max_steps": steps, "throw": False}
        found = solve(problem, np.zeros(self._size), args, **options)
        return np.nan_to_num(np.asarray(found.value)[:size]) * scales, bool(found.converged)
