"""The paths found so far, with their flows, and the ways in which flow can move between them."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

_MAX_IDLE_ROUNDS = 3  # dropping an empty path at once can make the rounds cycle


@dataclasses.dataclass(frozen=True)
class Paths:
    links: Any  # a sparse matrix with a row for each path
    pairs: np.ndarray
    flows: np.ndarray
    idle: np.ndarray  # rounds since each path last had flow

    @classmethod
    def empty(cls, links: Any, pairs: np.ndarray) -> "Paths":
        return cls(links, pairs, np.zeros(pairs.size), np.zeros(pairs.size, int))

    @property
    def link_flows(self) -> np.ndarray:
        return self.links.T @ self.flows

    def least_costs(self, link_costs: np.ndarray, pair_count: int) -> np.ndarray:
        """The cost of each pair's best path; minus infinity for a pair without trips."""
        least = np.full(pair_count, -np.inf)
        least[self.pairs] = np.inf
        np.minimum.at(least, self.pairs, self.links @ link_costs)
        return least

    def main(self) -> np.ndarray:
        """For each path, the path of its pair that has the most flow."""
        order = np.lexsort((-self.flows, self.pairs))
        return order[np.searchsorted(self.pairs[order], self.pairs)]

    def joined(self, other: "Paths") -> "Paths":
        return Paths(
            sparse.vstack([self.links, other.links], format="csr"),
            np.concatenate([self.pairs, other.pairs]),
            np.concatenate([self.flows, other.flows]),
            np.concatenate([self.idle, other.idle]),
        )

    def with_flows(self, flows: np.ndarray) -> "Paths":
        idle = np.where(flows > 0, 0, self.idle + 1)
        kept = np.flatnonzero(idle <= _MAX_IDLE_ROUNDS)
        return Paths(self.links[kept], self.pairs[kept], flows[kept], idle[kept])


class Detours:
    """A box inside the pairs' simplices of path flows, around the present flows.

    A detour moves flow from a pair's main path to another. It touches only the links on which the
    two differ, and pairs whose paths differ in the same links share one detour. Each path may give
    up all its flow, or take an equal part of the main path's, so a point that solves the problem on
    its own box solves it on the simplices.

    Attributes:
        links: A sparse matrix with a row for each detour: 1 on links that gain, -1 on the others.
        lower: The least amount of each detour, at most zero.
        upper: The greatest, at least zero.
    """

    def __init__(self, paths: Paths, demand: np.ndarray) -> None:
        self._paths, self._demand = paths, demand
        main = paths.main()
        self._others = others = np.flatnonzero(main != np.arange(main.size))
        self._mains = mains = main[others]
        differences = paths.links[others] - paths.links[mains]
        # Sums of small integers are exact, so equal rows have equal keys.
        weights = np.random.default_rng(0).integers(1, 2**50, differences.shape[1])
        keys = differences.astype(np.int64) @ weights
        _, first, self._detours = np.unique(np.abs(keys), return_index=True, return_inverse=True)
        self._aligned = keys == keys[first][self._detours]
        self._gives = paths.flows[others]
        self._takes = paths.flows[mains] / np.bincount(mains, minlength=main.size)[mains]
        self.links = differences[first]
        self.lower = -np.bincount(self._detours, np.where(self._aligned, self._gives, self._takes))
        self.upper = np.bincount(self._detours, np.where(self._aligned, self._takes, self._gives))

    def apply(self, fractions: np.ndarray) -> Paths:
        """Move by these fractions of `upper`, or where they are negative, of `lower`."""
        paths, own = self._paths, np.where(self._aligned, 1, -1) * fractions[self._detours]
        flows = paths.flows.copy()
        flows[self._others] += own * np.where(own > 0, self._takes, self._gives)
        # The main path takes the remainder, so rounding errors in the demand do not add up.
        taken = np.bincount(self._mains, flows[self._others], flows.size)[self._mains]
        flows[self._mains] = np.maximum(self._demand[paths.pairs[self._mains]] - taken, 0.0)
        return paths.with_flows(flows)
