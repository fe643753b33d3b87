"""Shortest routes, from SciPy."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ._network import Network

_BATCH_ENTRIES = 2**22  # bounds the distance tables that are held at once


@dataclasses.dataclass(frozen=True)
class Trees:
    """The shortest routes from a batch of origins, one row for each."""

    pairs: np.ndarray  # the pairs that start at these origins
    rows: np.ndarray  # the row of each
    distances: np.ndarray
    parents: np.ndarray


class Graph:
    """A network's nodes, renumbered from zero.

    A node that cannot be passed is split in two: links arrive at one half and leave the other.
    """

    def __init__(self, network: Network) -> None:
        links, within = network.tails.size, network.origins == network.destinations
        starts = np.concatenate([network.tails, network.origins])
        ends = np.concatenate([network.heads, network.destinations])
        labels, index = np.unique(np.concatenate([starts, ends]), return_inverse=True)
        first = network.first_thru_node
        closed = 0 if first is None else int(np.sum(labels < first))
        starts, ends = np.split(index, 2)
        starts = np.where(starts < closed, starts + labels.size, starts)
        self.size = labels.size + closed
        self.tails, self.heads = starts[:links], ends[:links]
        self.sources = starts[links:]
        self.sinks = np.where(within, self.sources, ends[links:])

    def connected(self) -> np.ndarray:
        """Whether each pair has a route."""
        found = np.zeros(self.sources.size, bool)
        for trees in Search(self, np.ones(self.tails.size)).trees():
            found[trees.pairs] = trees.distances[trees.rows, self.sinks[trees.pairs]] < np.inf
        return found


class Search:
    """A graph under fixed link costs."""

    def __init__(self, graph: Graph, costs: np.ndarray) -> None:
        self.graph = graph
        keys = graph.tails * graph.size + graph.heads
        order = np.lexsort((costs, keys))
        self._keys, first = np.unique(keys[order], return_index=True)
        self._links = links = order[first]  # the cheapest of any parallel links
        # Stored zeros are links that cost nothing.
        ends = graph.tails[links].astype(np.int32), graph.heads[links].astype(np.int32)
        self._matrix = sparse.csr_array((costs[links], ends), shape=(graph.size, graph.size))

    def trees(self) -> Iterator[Trees]:
        graph = self.graph
        sources, rows = np.unique(graph.sources, return_inverse=True)
        batch = max(_BATCH_ENTRIES // graph.size, 1)
        for start in range(0, sources.size, batch):
            pairs = np.flatnonzero((rows >= start) & (rows < start + batch))
            yield Trees(pairs, rows[pairs] - start, *self._from(sources[start : start + batch]))

    def _from(self, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        method = csgraph.dijkstra if self._matrix.data.min() >= 0 else csgraph.bellman_ford
        try:
            return method(self._matrix, indices=sources, return_predecessors=True)
        except csgraph.NegativeCycleError:
            raise ValueError(
                "A loop of links has a negative total cost, so no route is shortest. "
                "Raise the negative `tolls`, or keep `link_times` non-negative."
            ) from None

    def routes(self, lengths_to_beat: Any = np.inf) -> tuple[np.ndarray, np.ndarray, Any]:
        """Each pair's least cost, the pairs that it improves, and a row of links for each."""
        graph = self.graph
        lengths = np.empty(graph.sources.size)
        bounds = np.broadcast_to(lengths_to_beat, lengths.shape)
        pairs, blocks = [np.zeros(0, int)], [sparse.csr_array((0, graph.tails.size))]
        for trees in self.trees():
            lengths[trees.pairs] = trees.distances[trees.rows, graph.sinks[trees.pairs]]
            better = lengths[trees.pairs] < bounds[trees.pairs]
            pairs.append(trees.pairs[better])
            blocks.append(self._trace(trees.parents, trees.rows[better], graph.sinks[pairs[-1]]))
        return lengths, np.concatenate(pairs), sparse.vstack(blocks, format="csr")

    def _trace(self, parents: np.ndarray, rows: np.ndarray, nodes: np.ndarray) -> Any:
        """Walk back from all `nodes` at once."""
        shape, walking = (nodes.size, self.graph.tails.size), np.arange(nodes.size)
        routes, links = [walking[:0]], [walking[:0]]
        while walking.size:
            previous = parents[rows[walking], nodes].astype(np.int64)
            going = previous >= 0
            keys = previous[going] * self.graph.size + nodes[going]
            walking, nodes = walking[going], previous[going]
            routes.append(walking)
            links.append(self._links[np.searchsorted(self._keys, keys)])
        entries = np.concatenate(routes), np.concatenate(links)
        return sparse.csr_array((np.ones(entries[0].size), entries), shape=shape)
