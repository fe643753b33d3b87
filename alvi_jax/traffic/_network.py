"""A road network and its demand: data and checks only."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from .._common.checks import is_concrete, require_count
from .._jax.control import replace
from ._costs import Delay


class Network(eqx.Module):
    """Directed links, and trips between pairs of nodes. `read_tntp` and `read_csv` build one.

    A link with flow v takes the time `free_flow_time * (1 + b * (v / capacity) ** power)`. Each
    argument that describes links or pairs is a scalar, or has one entry for each. Every argument
    is also an attribute, held as a NumPy array in double precision unless JAX is tracing it.

    Args:
        tails: The node at which each link starts. Nodes are any integers.
        heads: The node at which it ends. Links may be parallel.
        origins: The node at which each pair's trips start.
        destinations: The node at which they end. Trips within one node use no link.
        demand: The number of trips of each pair. Or a matrix, from each zone to each zone, whose
            entries become the pairs, row by row. `origins` and `destinations` are then the nodes
            of its rows and its columns. By default they count from 1, or from 0 if that is a node.
        free_flow_time: The time on an empty link.
        capacity: Positive, unless `b` is zero.
        b: The delay at capacity, relative to the free-flow time.
        power: How steeply the delay grows.
        tolls: Charges, in units of time. They steer drivers but are no part of travel time.
        first_thru_node: Nodes below this may start or end a route, but cannot be passed.
        centroids: Further nodes that cannot be passed. Held as a tuple.
        node_names: The names of the nodes 0, 1, 2 and so on, if they have any. Held as a tuple.
    """

    tails: np.ndarray
    heads: np.ndarray
    origins: np.ndarray
    destinations: np.ndarray
    demand: Any
    free_flow_time: Any
    capacity: Any
    b: Any
    power: Any
    tolls: Any
    first_thru_node: int | None = eqx.field(static=True)
    centroids: tuple[int, ...] = eqx.field(default=(), static=True)
    node_names: tuple[str, ...] | None = eqx.field(default=None, static=True, repr=False)

    def __init__(
        self,
        tails: Any,
        heads: Any,
        *,
        origins: Any = None,
        destinations: Any = None,
        demand: Any,
        free_flow_time: Any = 1.0,
        capacity: Any = 1.0,
        b: Any = 0.15,
        power: Any = 4.0,
        tolls: Any = 0.0,
        first_thru_node: int | None = None,
        centroids: Any = (),
        node_names: Any = None,
    ) -> None:
        self.tails, self.heads = _ends("tails", tails, "heads", heads)
        links = self.tails.size
        if links == 0:
            raise ValueError("`tails` and `heads` must describe at least one link.")
        if np.ndim(demand := _array(demand)) == 2:
            nodes = np.union1d(self.tails, self.heads)
            origins, destinations = _matrix_pairs(demand.shape, origins, destinations, nodes)
            demand = demand.reshape(-1)
        elif origins is None or destinations is None:
            raise TypeError("Give `origins` and `destinations`, or `demand` as a matrix.")
        self.origins, self.destinations = _ends("origins", origins, "destinations", destinations)
        self.demand = _numbers("demand", demand, "pair", self.origins.size)
        self.free_flow_time = _numbers("free_flow_time", free_flow_time, "link", links)
        self.capacity = _numbers("capacity", capacity, "link", links)
        self.b = _numbers("b", b, "link", links)
        self.power = _numbers("power", power, "link", links)
        self.tolls = _numbers("tolls", tolls, "link", links, signed=True)
        if first_thru_node is not None:
            require_count("first_thru_node", first_thru_node)
        self.first_thru_node = None if first_thru_node is None else int(first_thru_node)
        self.centroids = tuple(np.unique(_nodes("centroids", centroids)).tolist())
        self.node_names = None if node_names is None else tuple(map(str, node_names))
        if self.node_names is not None:
            nodes = np.concatenate([self.tails, self.heads, self.origins, self.destinations])
            for node in nodes[(nodes < 0) | (nodes >= len(self.node_names))][:1]:
                raise ValueError(f"`node_names` has no entry for node {node}.")
        if is_concrete((self.capacity, self.b)):
            closed = np.flatnonzero((self.capacity == 0) & (self.b > 0))
            if closed.size:
                raise ValueError(f"`capacity` must be positive, got 0 for link {closed[0]}.")

    def replace(self, **changes: Any) -> "Network":
        """A copy with some arguments changed, as in `network.replace(tolls=tolls)`."""
        shape = _array(changes["demand"]).shape if "demand" in changes else ()
        if len(shape) == 2 and not changes.keys() & {"origins", "destinations"}:
            changes["origins"], changes["destinations"] = self._zones(shape)
        return replace(self, **changes)

    def _zones(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        """The nodes of a new matrix's rows and columns, as far as the present pairs tell."""
        if self.origins.size == math.prod(shape) > 0:
            starts, ends = self.origins.reshape(shape), self.destinations.reshape(shape)
            if np.all(starts == starts[:, :1]) and np.all(ends == ends[0]):
                return starts[:, 0], ends[0]
        zones = np.union1d(self.origins, self.destinations)
        return (zones, zones) if shape == (zones.size, zones.size) else (None, None)

    def link_times(self, flows: Any) -> Array:
        """The travel time of each link under `flows`, without tolls."""
        return delay_of(self)(as_link_vector(self, flows))


def impassable(network: Network, nodes: np.ndarray) -> np.ndarray:
    """Whether each of `nodes` may only start or end a route."""
    first = network.first_thru_node
    return np.isin(nodes, network.centroids) | (False if first is None else nodes < first)


def labels_of(network: Network, nodes: np.ndarray) -> list[Any]:
    """The names of `nodes`, or their numbers."""
    names = network.node_names
    return nodes.tolist() if names is None else [names[node] for node in nodes]


def delay_of(network: Network) -> Delay:
    return Delay(network.free_flow_time, network.capacity, network.b, network.power)


def as_link_vector(network: Network, flows: Any) -> Array:
    vector = jnp.asarray(flows)
    if vector.shape != network.tails.shape:
        raise ValueError(
            f"`flows` must have one entry for each link, shape {network.tails.shape}, "
            f"got shape {vector.shape}."
        )
    return vector if jnp.issubdtype(vector.dtype, jnp.floating) else vector.astype(float)


def _ends(start_name: str, starts: Any, end_name: str, ends: Any) -> tuple[np.ndarray, np.ndarray]:
    starts, ends = _nodes(start_name, starts), _nodes(end_name, ends)
    if np.ndim(starts) and np.ndim(ends) and starts.size != ends.size:
        raise ValueError(
            f"`{start_name}` and `{end_name}` must have the same length, "
            f"got {starts.size} and {ends.size}."
        )
    starts, ends = np.broadcast_arrays(np.atleast_1d(starts), ends)
    return starts.copy(), ends.copy()


def _matrix_pairs(
    shape: tuple[int, ...], origins: Any, destinations: Any, nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    if origins is None and destinations is None:
        origins = np.arange(shape[0]) + (0 not in nodes)
        if shape[0] and not np.isin(origins, nodes).any():
            if nodes.size != shape[0]:
                raise ValueError(
                    f"The zones of `demand` would be the nodes 1 to {shape[0]}, which no link has. "
                    f"Give the node of each row as `origins`."
                )
            origins = nodes
    rows = _nodes("origins", destinations if origins is None else origins)
    columns = rows if destinations is None else _nodes("destinations", destinations)
    if (rows.size, columns.size) != shape:
        raise ValueError(
            f"`demand` as a matrix must have a row for each origin and a column for each "
            f"destination, shape {(rows.size, columns.size)}, got shape {shape}."
        )
    return np.repeat(rows, columns.size), np.tile(columns, rows.size)


def _array(value: Any) -> Any:
    if sparse.issparse(value):
        return value.toarray()
    return np.asarray(value) if is_concrete(value) else jnp.asarray(value)


def _nodes(name: str, value: Any) -> np.ndarray:
    if not is_concrete(value):
        raise TypeError(f"`{name}` must be known integers, but JAX is tracing it.")
    array = np.asarray(value)
    whole = array.dtype.kind == "f" and np.all((np.abs(array) < 2**53) & (array == array.round()))
    if array.ndim > 1 or not (whole or array.dtype.kind in "iu"):
        raise ValueError(f"`{name}` must be a vector of integers, got {value!r}.")
    return array.astype(np.int64)


def _numbers(name: str, value: Any, item: str, count: int, signed: bool = False) -> Any:
    array = _array(value)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"`{name}` must hold real numbers, got {value!r}.")
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"`{name}` must be a scalar or have one entry for each {item}, shape ({count},), "
            f"got shape {array.shape}."
        )
    if isinstance(array, jax.Array):
        return jnp.broadcast_to(array, (count,))
    array = np.full(count, array, np.float64)
    bad = np.flatnonzero(~np.isfinite(array) | ((array < 0) & (not signed)))
    if bad.size:
        expected = "finite" if signed else "finite and non-negative"
        raise ValueError(f"`{name}` must be {expected}, got {array[bad[0]]} for {item} {bad[0]}.")
    return array
