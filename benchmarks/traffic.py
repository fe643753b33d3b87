"""Traffic assignment beside AequilibraE's bi-conjugate Frank-Wolfe.

    python -m benchmarks.traffic TNTP_FOLDER

The folder is a copy of github.com/bstabler/TransportationNetworks, by the Transportation Networks
for Research Core Team. Imports and reading are not timed. Gaps and objectives are recomputed here
from link flows, and the run fails if one is off.
"""

import argparse
import importlib.util
import itertools
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

import alvi_jax as alvi

from .common import in_fresh_process, print_table

RACES = (
    ("SiouxFalls", 1e-6),
    ("Anaheim", 1e-6),
    ("Barcelona", 1e-4),
    ("Chicago-Sketch", 1e-4),
)
CITIES = (
    "SiouxFalls",
    "Anaheim",
    "Berlin-Friedrichshain",
    "Barcelona",
    "Winnipeg-Asymmetric",
    "Chicago-Sketch",
    "Munich",
)
CITY_GAP = 1e-8
PUBLISHED = {"SiouxFalls": 4231335.28711, "Barcelona": 1265654.92203}
PUBLISHED["Chicago-Sketch"] = 17313018.73875
FACTORS = {"Chicago-Sketch": {"toll_factor": 0.02, "distance_factor": 0.04}}
TOLL_SHARE = 0.2  # of the free-flow time, at most, on networks that have no tolls of their own
LEAST_TIME = 1e-9  # the peer refuses a free-flow time of zero


def read(folder):
    """The network, and its best-known flows if there are any."""
    net, trips = (next(folder.glob(f"*_{kind}.tntp")) for kind in ("net", "trips"))
    best = next((np.loadtxt(f, skiprows=1)[:, 2] for f in folder.glob("*_flow.tntp")), None)
    with warnings.catch_warnings(action="ignore"):
        return alvi.traffic.read_tntp(net, trips, **FACTORS.get(folder.name, {})), best


def link_times(network, flows):
    return network.free_flow_time * (1 + network.b * (flows / network.capacity) ** network.power)


def beckmann(network, flows):
    delay = network.b * (flows / network.capacity) ** network.power / (network.power + 1)
    return flows @ (network.free_flow_time * (1 + delay) + network.tolls)


def route_graph(network, costs, usable):
    """The node numbers, and SciPy's graph of the cheapest usable link between each two."""
    nodes = np.unique(np.r_[network.tails, network.heads, network.origins, network.destinations])
    order = np.flatnonzero(usable)[np.argsort(costs[usable])]
    ends = np.searchsorted(nodes, [network.tails[order], network.heads[order]])
    first = np.unique(ends[0] * nodes.size + ends[1], return_index=True)[1]
    return nodes, sparse.csr_matrix((costs[order][first], ends[:, first]), (nodes.size,) * 2)


def relative_gap(network, flows, costs=None):
    """One search for each origin, on a graph without the links that leave other zones."""
    costs = link_times(network, flows) + network.tolls if costs is None else costs
    least = 0.0
    for origin in np.unique(network.origins[network.demand > 0]):
        usable = (network.tails >= (network.first_thru_node or 0)) | (network.tails == origin)
        nodes, graph = route_graph(network, costs, usable)
        distances = csgraph.shortest_path(graph, indices=np.searchsorted(nodes, origin))
        pairs = (network.origins == origin) & (network.demand > 0)
        ends = np.searchsorted(nodes, network.destinations[pairs])
        least += network.demand[pairs] @ distances[ends]
    return 1 - least / (flows @ costs) if least else 0.0


def timed(fn, *args, **options):
    start = time.perf_counter()
    result = fn(*args, **options)
    return time.perf_counter() - start, result


def least_time(fn, *args, **options):
    return min(timed(fn, *args, **options)[0] for _ in range(3))


def sweep_time(network):
    """Of SciPy's shortest routes from every origin."""
    nodes, graph = route_graph(network, network.free_flow_time, np.ones(network.tails.size, bool))
    origins = np.searchsorted(nodes, np.unique(network.origins[network.demand > 0]))
    return least_time(csgraph.dijkstra, graph, indices=origins, return_predecessors=True)


def check(condition, message):
    if not condition:
        sys.exit(message)


def blocks_zones(network, zones):
    """The peer lets routes pass through either all zones or none."""
    first = network.first_thru_node or 1
    check(first in (1, zones.size + 1), f"the peer cannot close just the nodes below {first}")
    return first > 1


def frank_wolfe(network, gap, cores, conjugacy):
    """AequilibraE's seconds, loading the network aside, and its flows and iterations."""
    import pandas as pd
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.routing import Network
    from aequilibrae.traffic import TrafficAssignment, TrafficClass
    from aequilibrae.traffic.vdf import bpr

    ids = np.arange(1, network.tails.size + 1)
    zones = np.arange(1, max(network.origins.max(), network.destinations.max()) + 1)
    links = {
        "link_id": ids,
        "a_node": network.tails,
        "b_node": network.heads,
        "direction": 1,
        "capacity": network.capacity,
        "time": np.maximum(network.free_flow_time, LEAST_TIME),
        "b": network.b,
        # It refuses a power below 1 too, which these networks have only where b is zero.
        "power": np.where(network.b == 0, 1.0, network.power),
        "toll": network.tolls,
    }
    trips = np.zeros((zones.size, zones.size))
    trips[network.origins - 1, network.destinations - 1] = network.demand
    demand = AequilibraeMatrix(index=zones)
    demand["trips"] = trips
    cars = TrafficClass(
        mode="c",
        cost="time",
        demand=demand,
        fixed_cost_field="toll" if network.tolls.any() else None,
        graph_options={"block_centroid_flows": blocks_zones(network, zones)},
    )
    run = TrafficAssignment(
        network=Network(pd.DataFrame(links), centroids=zones),
        classes=[cars],
        time_field="time",
        capacity_field="capacity",
        vdf=bpr,
        name_mapping={"alpha": "b", "beta": "power"},
        algorithm="bfw",
    )
    seconds, results = timed(
        run.execute, max_iterations=20_000, rgap=gap, cores=cores, bfw_conjugacy=conjugacy
    )
    return seconds, results["PCE_tot"].reindex(ids, fill_value=0.0).to_numpy(), len(run.report())


def first_call(folder, gap):
    """Seconds in a new process, so that everything that happens only once is counted."""
    return float(in_fresh_process("benchmarks.traffic", folder, "--first-call", gap)[0])


def race(folder):
    for name, gap in RACES:
        network = read(folder / name)[0]
        ours, flows = first_call(folder / name, gap), alvi.traffic.assign(network, gap).link_flows
        with warnings.catch_warnings(action="ignore"):
            forms = itertools.product({1, os.cpu_count()}, ("approximate", "exact"))
            runs = [frank_wolfe(network, gap, *form) for form in forms]
        theirs, their_flows, steps = min(runs, key=lambda run: run[0])
        gaps = [relative_gap(network, x) for x in (flows, their_flows)]
        difference = abs(beckmann(network, their_flows) - beckmann(network, flows))
        # By convexity, an objective is within gap × total cost of the least.
        bound = max(gap, *gaps) * (flows @ (link_times(network, flows) + network.tolls))
        check(gaps[0] <= gap and 0 <= gaps[1] <= 10 * gap, f"{name}: the gaps are {gaps}")
        check(difference <= bound, f"{name}: the objectives differ by {difference:g}")
        yield (
            *(name, f"{gap:.0e}", f"{ours:.2f} s", f"{gaps[0]:.1e}"),
            *(f"{theirs:.2f} s", steps, f"{gaps[1]:.1e}"),
            *(f"{difference / beckmann(network, flows):.1e}", f"{theirs / ours:.1f}"),
        )


def cities(folder):
    for name in CITIES:
        network, best = read(folder / name)
        seconds, result = timed(alvi.traffic.assign, network, CITY_GAP)
        flows, gap = result.link_flows, relative_gap(network, result.link_flows)
        check(gap <= CITY_GAP, f"{name}: the gap is {gap}")
        known = PUBLISHED.get(name, None if best is None else beckmann(network, best))
        error = "-" if known is None else f"{abs(beckmann(network, flows) / known - 1):.1e}"
        sweeps, rounds = seconds / sweep_time(network), len(result.history) - 1
        yield name, f"{seconds:.2f} s", f"{sweeps:.0f}", rounds, f"{gap:.1e}", error


def warm_starts(folder):
    """Each toll rises or falls by 1%."""
    for name in CITIES[:-1]:
        network, rng = read(folder / name)[0], np.random.default_rng(0)
        made_up = TOLL_SHARE * network.free_flow_time * rng.random(network.tolls.size)
        network = network.replace(tolls=network.tolls if network.tolls.any() else made_up)
        changed = network.replace(tolls=network.tolls * rng.choice([0.99, 1.01], made_up.size))
        row = [name]
        for gap in (1e-6, CITY_GAP):
            earlier = alvi.traffic.assign(network, gap)
            cold = least_time(alvi.traffic.assign, changed, gap)
            warm = least_time(alvi.traffic.assign, changed, gap, warm_start=earlier)
            row += [f"{1e3 * cold:.0f} ms", f"{1e3 * warm:.0f} ms", f"{cold / warm:.1f}"]
        yield row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds SiouxFalls/, Anaheim/ and the others")
    parser.add_argument("--first-call", type=float, help=argparse.SUPPRESS)
    options = parser.parse_args()
    folder = options.folder
    if options.first_call:
        print(timed(alvi.traffic.assign, read(folder)[0], options.first_call)[0])
        return
    for name in CITIES:
        if not (folder / name).is_dir():
            parser.error(f"{folder} has no folder {name}")
    if importlib.util.find_spec("aequilibrae") is None:
        parser.error("the peer is missing: pip install aequilibrae")
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    header = "Network, Target, First call, Gap, AequilibraE, Its steps, Its gap, "
    print_table(f"{header}Objectives differ by, Speed-up".split(", "), race(folder))
    print()
    header = "Network, Time to 1e-8, In sweeps, Rounds, Gap, Objective error"
    print_table(header.split(", "), cities(folder))
    print()
    header = "Network, Cold to 1e-6, Warm, Speed-up, Cold to 1e-8, Warm, Speed-up"
    print_table(header.split(", "), warm_starts(folder))


if __name__ == "__main__":
    main()
