"""Shortest routes, from SciPy."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ._network import Network, impassable

_BATCH_ENTRIES = 2**20  # of the distance table in one search, which Ctrl-C cannot interrupt


class Batch(NamedTuple):
    """Sources that are searched from together."""

    sources: np.ndarray
    pairs: np.ndarray  # those that start at these sources, in the sources' order
    rows: np.ndarray  # the place in `sources` of each pair's own


class Routes(NamedTuple):
    """What a search found."""

    lengths: np.ndarray  # the least cost of every pair
    pairs: np.ndarray  # those whose least cost beats the bound that they were given
    links: Any  # a sparse matrix with a row for the route of each of these


class Graph:
    """A network's nodes, renumbered from zero.

    A node that cannot be passed is split in two: links arrive at one half and leave the other.
    """

    def __init__(self, network: Network) -> None:
        ends = network.tails, network.heads, network.origins, network.destinations
        labels, (tails, heads, origins, destinations) = _numbered(ends)
        closed = np.flatnonzero(impassable(network, labels))
        leaving = np.arange(labels.size)
        leaving[closed] = labels.size + np.arange(closed.size)
        self.size = labels.size + closed.size
        self.tails, self.heads, self.sources = leaving[tails], heads, leaving[origins]
        self.sinks = np.where(origins == destinations, self.sources, destinations)

    @functools.cached_property
    def batches(self) -> list[Batch]:
        order = np.argsort(self.sources, kind="stable")
        counts = np.bincount(self.sources)
        sources = np.flatnonzero(counts)
        counts, size = counts[sources], max(_BATCH_ENTRIES // self.size, 1)
        ends, batches = np.concatenate([[0], np.cumsum(counts)]), []
        for start in range(0, sources.size, size):
            stop = min(start + size, sources.size)
            rows = np.repeat(np.arange(stop - start), counts[start:stop])
            batches.append(Batch(sources[start:stop], order[ends[start] : ends[stop]], rows))
        return batches

    def connected(self) -> np.ndarray:
        """Whether each pair has a route."""
        return Search(self, np.ones(self.tails.size)).routes(-np.inf).lengths < np.inf


class Search:
    """A graph under fixed link costs."""

    def __init__(self, graph: Graph, costs: np.ndarray) -> None:
        self.graph = graph
        keys = graph.tails * graph.size + graph.heads
        order = np.lexsort((costs, keys))
        links = order[np.diff(keys[order], prepend=-1) != 0]  # the cheapest of any parallel links
        starts = np.searchsorted(graph.tails[links], np.arange(graph.size + 1))
        layout, shape = (graph.heads[links].astype(np.int32), starts.astype(np.int32)), graph.size
        # Stored zeros are links that cost nothing.
        self._matrix = sparse.csr_array((costs[links], *layout), shape=(shape, shape))
        self._links = sparse.csr_array((links.astype(np.int32), *layout), shape=(shape, shape))

    def trees(self) -> Iterator[tuple[Batch, np.ndarray, np.ndarray]]:
        """Each batch, with the distance and the parent of every node from each of its sources."""
        method = csgraph.dijkstra if self._matrix.data.min() >= 0 else csgraph.bellman_ford
        for batch in self.graph.batches:
            try:
                found = method(self._matrix, indices=batch.sources, return_predecessors=True)
            except csgraph.NegativeCycleError:
                raise ValueError(
                    "A loop of links has a negative total cost, so no route is shortest. "
                    "Raise the negative `tolls`, or keep `link_times` non-negative."
                ) from None
            yield batch, *found

    def routes(self, lengths_to_beat: Any = np.inf) -> Routes:
        graph = self.graph
        lengths = np.empty(graph.sources.size)
        bounds = np.broadcast_to(lengths_to_beat, lengths.shape)
        pairs, blocks = [np.zeros(0, int)], [sparse.csr_array((0, graph.tails.size))]
        for batch, distances, parents in self.trees():
            sinks = graph.sinks[batch.pairs]
            lengths[batch.pairs] = found = distances[batch.rows, sinks]
            better = np.flatnonzero(found < bounds[batch.pairs])
            if better.size:
                pairs.append(batch.pairs[better])
                blocks.append(self._trace(parents, batch.rows[better], sinks[better]))
        return Routes(lengths, np.concatenate(pairs), sparse.vstack(blocks, format="csr"))

    def _trace(self, parents: np.ndarray, rows: np.ndarray, nodes: np.ndarray) -> Any:
        """Walk back from all `nodes` at once."""
        shape = nodes.size, self.graph.tails.size
        walking, offsets = np.arange(nodes.size, dtype=np.int32), rows * self.graph.size
        nodes, steps = nodes.astype(np.int32), []
        while walking.size:
            previous = parents.take(offsets + nodes)
            if not (going := previous >= 0).all():
                walking, offsets = walking[going], offsets[going]
                previous, nodes = previous[going], nodes[going]
            steps.append((walking, previous, nodes))
            nodes = previous
        routes, tails, heads = (np.concatenate(part) for part in zip(*steps, strict=True))
        if routes.size == 0:
            return sparse.csr_array(shape)
        entries = sparse.coo_array(
            (np.ones(routes.size), (routes, self._links[tails, heads])), shape
        )
        entries.has_canonical_format = True  # spares a sort: a route passes no link twice
        return entries.tocsr()


def _numbered(vectors: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The distinct entries in order, and each vector as places among them."""
    largest = max(vector.max(initial=0) for vector in vectors)
    if min(v.min(initial=0) for v in vectors) < 0 or largest > sum(v.size for v in vectors):
        labels = np.unique(np.concatenate(vectors))
        return labels, [np.searchsorted(labels, vector) for vector in vectors]
    # A table is ten times as fast as sorting, which counts in a warm start.
    present = np.zeros(largest + 1, bool)
    for vector in vectors:
        present[vector] = True
    places = np.cumsum(present) - 1
    return np.flatnonzero(present), [places[vector] for vector in vectors]
