"""Links and trips as a file gives them, and the rules by which they become a `Network`."""

import math
from array import array
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._common.checks import require
from ._graph import Graph
from ._network import Network
from ._text import Text, quoted

Label = int | str  # of a node or a zone

_LABELS = {"time": "the free-flow time", "b": "the B"}
_INFINITE = ("inf", "+inf", "infinity", "+infinity", "∞")


class Link(NamedTuple):
    line: int
    tail: Label
    head: Label
    capacity: float
    length: float  # NaN if the file gives none
    time: float
    b: float
    power: float
    toll: float


class Links(NamedTuple):
    text: Text
    rows: list[Link]
    first_thru_node: int | None = None
    toll_factor: float | None = None
    distance_factor: float | None = None
    zones: int | None = None  # as many as the file declares
    barred: tuple[int, ...] = ()  # the lines of further links, which admit no cars

    def overridden(
        self, toll_factor: float | None, distance_factor: float | None, first_thru_node: int | None
    ) -> "Links":
        """With the settings that the user gave in place of the file's."""
        given = {"toll_factor": toll_factor, "distance_factor": distance_factor}
        for name, factor in given.items():
            require(name, factor, lambda a: a.ndim == 0 and np.isfinite(a), "a finite number")
        given["first_thru_node"] = first_thru_node
        return self._replace(**{name: x for name, x in given.items() if x is not None})


class Trips:
    """The entries of a demand file, in compact arrays since there may be millions."""

    def __init__(self, text: Text) -> None:
        self.text, self._integers, self._demand = text, array("q"), array("d")
        self.zones: dict[Label, int] = {}  # the place of each, in order of appearance

    def add(self, origin: Label, destination: Label, token: str) -> None:
        if (demand := self.text.number(token, "the demand")) < 0:
            raise self.text.error(f"the demand must not be negative, got {token}.")
        start = self.zones.setdefault(origin, len(self.zones))
        end = self.zones.setdefault(destination, len(self.zones))
        self._integers.extend((start, end, self.text.line))
        self._demand.append(demand)

    @property
    def demand(self) -> np.ndarray:
        return np.array(self._demand)

    def columns(self) -> np.ndarray:
        """The places in `zones` of the origins and of the destinations, and the lines."""
        return np.array(self._integers, np.int64).reshape(-1, 3).T

    def line_of(self, zone: Label) -> int:
        columns = self.columns()
        return int(columns[2, np.argmax((columns[:2] == self.zones[zone]).any(0))])

    def check_repeats(self) -> None:
        origins, destinations, lines = self.columns()
        order = np.lexsort((destinations, origins))
        same = (np.diff(origins[order]) == 0) & (np.diff(destinations[order]) == 0)
        for index in np.flatnonzero(same)[:1]:
            first, again, zones = order[index], order[index + 1], list(self.zones)
            raise self.text.error(
                f"the trips from zone {zones[origins[first]]} to zone {zones[destinations[first]]} "
                f"were already given on line {lines[first]}.",
                int(lines[again]),
            )


def link_number(text: Text, cells: Mapping[str, str], column: str, default: float | None) -> float:
    """One number of a link. `default` stands for an empty cell or an absent column."""
    token, label = cells.get(column, ""), _LABELS.get(column, f"the {column.replace('_', ' ')}")
    if not token and default is not None:
        return default
    if column in ("time", "capacity") and token.lower() in _INFINITE:
        return math.inf
    if (value := text.number(token, label)) < 0 and column != "toll":
        raise text.error(f"{label} must not be negative, got {token}.")
    return value


def as_network(links: Links, trips: Trips, ends: list[Label], centroids: set[Label]) -> Network:
    """`ends` has the node of each of the trips' zones."""
    text, rows = links.text, _open_links(links)
    if not rows:
        raise text.error("the network has no links that can be used.")
    numbers, names = _numbered(links, trips, ends, centroids)
    lines, tails, heads, *columns = zip(*rows, strict=True)
    tails, heads, nodes = (np.array([numbers[x] for x in xs], int) for xs in (tails, heads, ends))
    lines, capacity, length, time, b, power, toll = map(np.array, (lines, *columns))
    if links.toll_factor is None and toll.any():
        text.warn(
            f"the toll is not zero here ({np.count_nonzero(toll)} links in all), but no toll "
            f"factor gives its worth in time, so it counts as zero. Give one, or 0 to confirm.",
            int(lines[toll != 0][0]),
        )
    if links.distance_factor and np.isnan(length).any():
        cause = "there is a distance factor, but this link has no length."
        raise text.error(cause, int(lines[np.isnan(length)][0]))
    tolls = (links.toll_factor or 0) * toll + (links.distance_factor or 0) * np.nan_to_num(length)
    origins, destinations, lines = trips.columns()
    network = Network(
        tails,
        heads,
        origins=nodes[origins],
        destinations=nodes[destinations],
        demand=trips.demand,
        free_flow_time=time,
        capacity=capacity,
        b=b,
        power=power,
        tolls=tolls,
        first_thru_node=links.first_thru_node,
        centroids=[numbers[node] for node in centroids if node in numbers],
        node_names=names,
    )
    for pair in np.flatnonzero((network.demand > 0) & ~Graph(network).connected())[:1]:
        places, zones, hint = (origins[pair], destinations[pair]), list(trips.zones), ""
        if len(rows) < len(links.rows) or links.barred:
            hint += " Links with no capacity, an infinite time or no cars allowed are closed."
        if absent := [ends[i] for i in places if nodes[i] not in np.union1d(tails, heads)]:
            hint += f" No link has the node {absent[0]}."
        elif network.centroids:
            hint += " Routes cannot pass centroids, unless the first thru node is given as 0."
        elif (first := links.first_thru_node) is not None and first > tails.min():
            hint += f" Routes cannot pass nodes below the first thru node, {first}."
        raise trips.text.error(
            f"zone {zones[places[0]]} has {network.demand[pair]:g} trips to zone "
            f"{zones[places[1]]}, but no route in {text.path} connects them.{hint}",
            int(lines[pair]),
        )
    return network


def _numbered(
    links: Links, trips: Trips, ends: list[Label], centroids: set[Label]
) -> tuple[dict[Label, int], list[str] | None]:
    """The number of each node. If any has a name, all count from zero, and these are the names."""
    lines = {node: link.line for link in links.rows for node in (link.tail, link.head)}
    for zone, node in zip(trips.zones, ends, strict=True):
        if isinstance(node, str) and node not in lines:
            raise trips.text.error(f"no link has the node {quoted(node)}.", trips.line_of(zone))
    labels = list(lines | dict.fromkeys(ends))
    if not (names := [node for node in labels if isinstance(node, str)]):
        return {node: int(node) for node in labels}, None
    if links.first_thru_node:
        cause = f"a first thru node needs numbered nodes, but one is named {quoted(names[0])}."
        raise links.text.error(f"{cause} Mark centroids in a nodes file.", lines[names[0]])
    # A slip of the pen makes a new node, and so cuts a road.
    seen: dict[str, str] = {}
    odd = [name for name in names if seen.setdefault("".join(name.lower().split()), name) != name]
    if 2 * len(names) < len(lines):
        odd += [name for name in names if name not in centroids and name not in ends]
    for name in odd[:1]:
        cause = "it is a name among numbers, or differs from another only in case or spaces"
        links.text.warn(f"{quoted(name)} is read as a node of its own, but {cause}.", lines[name])
    return {node: number for number, node in enumerate(labels)}, list(map(str, labels))


def _open_links(links: Links) -> list[Link]:
    """Settle the links to which the formula gives no finite time, and warn of each kind.

    Planning software writes such values both for closed roads and for the connectors of zones.
    """
    connector = "no length and no finite time. They are read as connectors, which take no time"
    free = "no capacity, but a free-flow time of zero. They stay open, and take no time"
    closed = "no capacity or an infinite time. They are closed, and left out of the network"
    barred = "allowed uses that exclude cars. They are left out of the network"
    kept, lines = [], {connector: [], free: [], closed: [], barred: list(links.barred)}
    for link in links.rows:
        jammed = link.capacity == 0 and link.b > 0
        if link.time == math.inf and link.length == 0:
            kind = connector
        elif link.time == math.inf or jammed:
            kind = free if link.time == 0 else closed
        else:
            kept.append(link._replace(capacity=1.0, b=0.0) if link.capacity == math.inf else link)
            continue
        lines[kind].append(link.line)
        if kind != closed:
            kept.append(link._replace(time=0.0, b=0.0, capacity=1.0))
    for kind, found in lines.items():
        if found:
            links.text.warn(
                f"some links ({len(found)}, of which this is the first) have {kind}.", found[0]
            )
    return kept
