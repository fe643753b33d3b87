"""What a result keeps, so that another assignment can start from it."""

import zlib
from typing import Any

import equinox as eqx
import numpy as np
from scipy import sparse

from ._network import Network, impassable
from ._paths import Paths


class SavedPaths(eqx.Module):
    """`Paths` as plain arrays, which can pass through JAX's transformations with the result."""

    starts: Any  # where each path's links begin in `links`
    links: Any
    pairs: Any
    flows: Any
    idle: Any
    layout: int = eqx.field(static=True)

    @classmethod
    def create(cls, paths: Paths, network: Network) -> "SavedPaths":
        return cls(
            starts=paths.links.indptr,
            links=paths.links.indices,
            pairs=paths.pairs,
            flows=paths.flows,
            idle=paths.idle,
            layout=_layout(network),
        )

    def restored(self, network: Network) -> Paths:
        if self.layout != _layout(network):
            raise ValueError(
                "`warm_start` comes from another network. The links, the pairs, `centroids` and "
                "`first_thru_node` must be the same; times, tolls and demand may differ."
            )
        pairs, links = np.asarray(self.pairs, int), np.asarray(self.links)
        rows = np.ones(links.size), links, np.asarray(self.starts)
        matrix = sparse.csr_array(rows, shape=(pairs.size, network.tails.size))
        return Paths(matrix, pairs, flows=np.asarray(self.flows, float), idle=np.asarray(self.idle))


def _layout(network: Network) -> int:
    """A checksum of all that decides whether a path is valid."""
    checksum, closed = network.tails.size, impassable(network, network.tails)
    for part in (network.tails, network.heads, network.origins, network.destinations, closed):
        checksum = zlib.crc32(np.ascontiguousarray(part).data, checksum)
    return checksum
