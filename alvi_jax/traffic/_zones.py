"""Demand and nodes in CSV: where each zone's trips start and end."""

from typing import NamedTuple

from ._columns import NODE_NAMES, plain
from ._csv import Table
from ._tables import Label, Trips
from ._text import Text, quoted

_CENTROIDS = ("centroid", "zonecentroid", "tazcentroid", "centroidnode")


class Nodes(NamedTuple):
    path: str
    zones: dict[Label, list[Label]]  # the nodes that lie in each
    centroids: set[Label]


def read_nodes(text: Text) -> Nodes:
    table, nodes = Table(text, NODE_NAMES, ("node",)), Nodes(text.path, {}, set())
    for cells in table:
        kind, zone = plain(cells.get("type", "")), cells.get("zone", "")
        if "centroid" in kind and kind not in _CENTROIDS:
            raise text.error(f"node_type {quoted(cells['type'])} is unclear. Write 'centroid'.")
        if (centroid := table.truth(cells, "centroid") or kind in _CENTROIDS) or zone:
            node = table.label(cells["node"], "node")
            nodes.zones.setdefault(table.label(zone, "zone") if zone else node, []).append(node)
            if centroid:
                nodes.centroids.add(node)
    return nodes


def read_trips(table: Table) -> Trips:
    trips = Trips(table.text)
    for cells in table:
        origin, destination = (table.label(cells[end], "zone") for end in ("origin", "destination"))
        trips.add(origin, destination, cells["demand"])
    if not trips.zones:
        raise table.text.error("there are no rows below the header.")
    trips.check_repeats()
    return trips


def zone_nodes(trips: Trips, nodes: Nodes, given: bool) -> list[Label]:
    """The node of each zone. A nodes file that was not `given` counts if it marks centroids."""
    marked = {zone: nodes.centroids.intersection(inside) for zone, inside in nodes.zones.items()}
    # Centroids that lie in one zone may each stand for the zone of their own id, as in Lima.
    crowded = {node for centroids in marked.values() if len(centroids) > 1 for node in centroids}
    found, doubtful = [], []
    for zone in trips.zones:
        members = nodes.zones.get(zone, [])
        choice = list(marked.get(zone, ())) or ([] if zone in crowded else members)
        if not (given or nodes.centroids):
            choice, doubt = [zone], bool(members) and zone not in members
        elif doubt := len(choice) != 1:
            if zone not in (choice or [zone]) or (given and zone not in crowded):
                raise trips.text.error(
                    f"zone {zone} must have one node, or one of node_type centroid, in "
                    f"{nodes.path}, not {len(choice)}.",
                    trips.line_of(zone),
                )
            choice = [zone]
        found += choice
        doubtful += [zone] * doubt
    if doubtful:
        advice = "Correct it" if nodes.centroids else "To use it, pass `nodes_path` or `--nodes`"
        trips.text.warn(
            f"some zones ({len(doubtful)}, first {doubtful[0]}) are read as the node of the same "
            f"id, but {nodes.path} gives zones other nodes. {advice}, or name the columns "
            f"o_node_id and d_node_id.",
            trips.line_of(doubtful[0]),
        )
    return found
