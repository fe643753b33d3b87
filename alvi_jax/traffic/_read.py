"""The readers of networks from files."""

import os

from . import _gmns, _tntp, _zones
from ._columns import CSV_LINK_NAMES, DEMAND_NAMES, plain
from ._csv import Table, beside
from ._network import Network
from ._tables import as_network
from ._text import Text
from ._units import check_periods

FilePath = str | os.PathLike[str]
NODE_FILES = ("node.csv", "nodes.csv")


def read_tntp(
    net_path: FilePath,
    trips_path: FilePath,
    *,
    toll_factor: float | None = None,
    distance_factor: float | None = None,
) -> Network:
    """Read a network and its trips. Links and pairs keep the order of the files.

    Columns follow the header's names. A link with no capacity or an infinite time is closed, and
    left out with a warning, unless it is a connector: its time or its length is zero. A file may be
    gzipped, have up to 256 MiB of text, and declare up to 10,000,000 zones, nodes and links.

    Args:
        net_path: The network file, usually `*_net.tntp`.
        trips_path: The trips file, usually `*_trips.tntp`.
        toll_factor: The time that one unit of the toll column is worth. The default is the file's
            `<TOLL FACTOR>`. Without either, tolls count as zero, with a warning if there are any.
        distance_factor: The time that one unit of length is worth, which is added to the tolls.
            The default is the file's `<DISTANCE FACTOR>`, or zero.

    Raises:
        ValueError: With the file, the line and the cause, if a file is malformed or inconsistent.
    """
    net, trips = Text("net_path", net_path), Text("trips_path", trips_path)
    links = _tntp.read_links(net).overridden(toll_factor, distance_factor, None)
    demand = _tntp.read_trips(trips, links)
    return as_network(links, demand, list(demand.zones), set())


def read_csv(
    links_path: FilePath,
    demand_path: FilePath,
    *,
    nodes_path: FilePath | None = None,
    first_thru_node: int | None = None,
    toll_factor: float | None = None,
    distance_factor: float | None = None,
) -> Network:
    """Read links and demand with the column names of GMNS, the General Modeling Network
    Specification. Either file may also be in the TNTP format.

    Links and pairs keep the order of the files, and the reverse of each undirected link follows
    them all. Closed links, gzip and the limit on size are as for `read_tntp`. Units come from the
    header, as in `length (m)`, or from a `config.csv` beside the links. Nodes may have names.

    Args:
        links_path: A table with `from_node_id`, `to_node_id`, `capacity`, and either `vdf_fftt` or
            `length` and `free_speed`, which give the time in minutes. It may have `lanes`, which
            multiplies the capacity, `vdf_alpha`, `vdf_beta`, `toll`, `directed`, `direction` and
            `allowed_uses`. Links that admit no cars are left out.
        demand_path: A table with `o_zone_id`, `d_zone_id` and `volume`.
        nodes_path: A table with `node_id`, `zone_id` and `node_type`. A zone's trips use its
            centroid, or its only node, and no route passes a centroid. The default is a `node.csv`
            beside the links, if it marks centroids. Otherwise a zone is the node of the same id.
        first_thru_node: Nodes below this may start or end a route, but cannot be passed. With 0,
            routes may pass centroids too.
        toll_factor: The time that one unit of toll is worth. Without it, tolls count as zero, with
            a warning if there are any.
        distance_factor: The time that one unit of length is worth, which is added to the tolls.

    Raises:
        ValueError: With the file, the line and the cause, if a file is malformed or inconsistent.
    """
    net, demand = Text("links_path", links_path), Text("demand_path", demand_path)
    table = None if _tntp.is_tntp(net) else Table(net, CSV_LINK_NAMES, ("tail", "head"))
    links = _gmns.read_links(table) if table else _tntp.read_links(net)
    links = links.overridden(toll_factor, distance_factor, first_thru_node)
    by_node = False
    if _tntp.is_tntp(demand):
        trips = _tntp.read_trips(demand, links)
    else:
        pairs = Table(demand, DEMAND_NAMES, tuple(DEMAND_NAMES))
        by_node = plain(pairs.names["origin"]) == "onodeid"
        if by_node != (plain(pairs.names["destination"]) == "dnodeid"):
            raise demand.error("the columns o_node_id and d_node_id must come together.")
        if table:
            check_periods(table, pairs)
        trips = _zones.read_trips(pairs)
    nodes = _zones.Nodes("", {}, set())
    if nodes_path is not None:
        nodes = _zones.read_nodes(Text("nodes_path", nodes_path))
    elif table and (path := beside(net.path, *NODE_FILES)):
        text = Text("nodes_path", path)
        try:
            nodes = _zones.read_nodes(text)
        except ValueError:
            if not (content := plain("".join(text.raw_lines()))) or "centroid" in content:
                raise  # any other file was not asked for, and would change no flows
    ends = list(trips.zones) if by_node else _zones.zone_nodes(trips, nodes, nodes_path is not None)
    return as_network(links, trips, ends, set() if first_thru_node == 0 else nodes.centroids)
