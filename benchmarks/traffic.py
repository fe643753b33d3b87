"""Traffic assignment beside AequilibraE's bi-conjugate Frank-Wolfe.

    python -m benchmarks.traffic TNTP_FOLDER

The folder is a copy of github.com/bstabler/TransportationNetworks, by the Transportation Networks
for Research Core Team. Imports and reading are not timed. Gaps are recomputed here from link flows.
"""

import argparse
import importlib.util
import os
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

import alvi_jax as alvi

RACES = (("SiouxFalls", 1e-6), ("Anaheim", 1e-6))
ACCURACY = (
    ("SiouxFalls", 1e-8),
    ("Anaheim", 1e-8),
    ("Barcelona", 1e-5),
    ("Berlin-Friedrichshain", 1e-8),
    ("Braess-Example", 1e-8),
)


def read(folder):
    """The network, and its best-known flows if there are any."""
    net, trips = (next(folder.glob(f"*_{kind}.tntp")) for kind in ("net", "trips"))
    best = next((np.loadtxt(f, skiprows=1)[:, 2] for f in folder.glob("*_flow.tntp")), None)
    return alvi.traffic.read_tntp(net, trips), best


def link_times(network, flows):
    return network.free_flow_time * (1 + network.b * (flows / network.capacity) ** network.power)


def beckmann(network, flows):
    delay = network.b * (flows / network.capacity) ** network.power / (network.power + 1)
    return np.sum(network.free_flow_time * flows * (1 + delay))


def relative_gap(network, flows, costs=None):
    """One search for each origin, on a graph without the links that leave other zones."""
    costs = link_times(network, flows) if costs is None else costs
    size, least = max(network.tails.max(), network.heads.max()) + 1, 0.0
    for origin in np.unique(network.origins[network.demand > 0]):
        usable = (network.tails >= (network.first_thru_node or 0)) | (network.tails == origin)
        table = np.full((size, size), np.inf)
        np.minimum.at(table, (network.tails[usable], network.heads[usable]), costs[usable])
        ends = np.nonzero(table < np.inf)
        distances = csgraph.shortest_path(
            sparse.csr_matrix((table[ends], ends), table.shape), indices=origin
        )
        pairs = (network.origins == origin) & (network.demand > 0)
        least += network.demand[pairs] @ distances[network.destinations[pairs]]
    return 1 - least / (flows @ costs)


def timed(fn, *args):
    start = time.perf_counter()
    result = fn(*args)
    return time.perf_counter() - start, result


def cold_and_warm(network, gap):
    jax.clear_caches()
    cold, result = timed(alvi.traffic.assign, network, gap)
    return cold, timed(alvi.traffic.assign, network, gap)[0], result


def frank_wolfe(network, gap, cores):
    """AequilibraE's seconds, set-up aside, and its flows and iterations."""
    import pandas as pd
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    ids = np.arange(1, network.tails.size + 1)
    zones = np.arange(1, max(network.origins.max(), network.destinations.max()) + 1)
    graph = Graph()
    columns = {
        name: getattr(network, name) for name in ("capacity", "free_flow_time", "b", "power")
    }
    graph.network = pd.DataFrame(
        {
            "link_id": ids,
            "a_node": network.tails,
            "b_node": network.heads,
            "direction": 1,
            **columns,
        }
    )
    graph.prepare_graph(zones)
    graph.set_graph("free_flow_time")
    graph.set_blocked_centroid_flows(network.first_thru_node > 1)
    matrix = AequilibraeMatrix()
    matrix.create_empty(zones=zones.size, matrix_names=["trips"], memory_only=True)
    matrix.index[:] = zones
    matrix.matrices[:] = 0.0
    matrix.matrices[network.origins - 1, network.destinations - 1, 0] = network.demand
    matrix.computational_view(["trips"])

    run = TrafficAssignment()
    run.set_classes([TrafficClass("cars", graph, matrix)])
    run.set_vdf("BPR")
    run.set_vdf_parameters({"alpha": "b", "beta": "power"})
    run.set_capacity_field("capacity")
    run.set_time_field("free_flow_time")
    run.set_algorithm("bfw")
    run.set_cores(cores)
    run.max_iter, run.rgap_target = 20_000, gap
    seconds = timed(run.execute)[0]
    return seconds, run.results()["PCE_tot"].reindex(ids).to_numpy(), len(run.report())


def race(folder):
    print(
        "| Network | First call | Later calls | Gap | AequilibraE | Its steps | Its gap |", end=""
    )
    print(" Speed-up, first call | Speed-up, later |\n" + "|---" * 9 + "|")
    for name, gap in RACES:
        network = read(folder / name)[0]
        cold, warm, result = cold_and_warm(network, gap)
        with warnings.catch_warnings(action="ignore"):
            runs = [frank_wolfe(network, gap, cores) for cores in {1, os.cpu_count()}]
        seconds, flows, steps = min(runs, key=lambda run: run[0])
        print(
            f"| {name} | {cold:.2f} s | {warm:.2f} s "
            f"| {relative_gap(network, result.link_flows):.1e} | {seconds:.2f} s | {steps} "
            f"| {relative_gap(network, flows):.1e} | {seconds / cold:.2f} | {seconds / warm:.1f} |",
            flush=True,
        )


def accuracy(folder):
    print("| Network | First call | Later calls | Rounds | Gap | Flow error | Objective error |")
    print("|---" * 7 + "|")
    for name, gap in ACCURACY:
        network, best = read(folder / name)
        cold, warm, result = cold_and_warm(network, gap)
        flows, errors = result.link_flows, "- | -"
        if best is not None:
            objective = beckmann(network, flows) / beckmann(network, best) - 1
            errors = f"{np.abs(flows - best).sum() / best.sum():.1e} | {abs(objective):.1e}"
        print(
            f"| {name} | {cold:.2f} s | {warm:.2f} s | {len(result.history) - 1} "
            f"| {relative_gap(network, flows):.1e} | {errors} |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds SiouxFalls/, Anaheim/ and the others")
    folder = parser.parse_args().folder
    for name, _ in ACCURACY:
        if not (folder / name).is_dir():
            parser.error(f"{folder} has no folder {name}")
    if importlib.util.find_spec("aequilibrae") is None:
        parser.error("the peer is missing: pip install aequilibrae")
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    jax.config.update("jax_enable_compilation_cache", False)
    race(folder)
    print()
    accuracy(folder)


if __name__ == "__main__":
    main()
