"""Small networks that all have 24 links, so that they share their compiled solves."""

import numpy as np

from alvi_jax.traffic import Network

LINKS = 24


def small(links, trips, **options):
    """Links are (tail, head, a, b), with time a + b × flow. Trips are (from, to, count)."""
    spare = [(99, 100, 1.0, 0.0)] * (LINKS - len(links))
    tails, heads, base, slope = np.array([*links, *spare], float).T
    origins, destinations, demand = np.array(trips, float).T
    return Network(
        tails,
        heads,
        origins=origins,
        destinations=destinations,
        demand=demand,
        free_flow_time=base,
        b=slope / np.where(base > 0, base, 1.0),
        power=1.0,
        **options,
    )


def braess():
    links = [(1, 3, 1e-9, 10), (1, 4, 50, 1), (3, 2, 50, 1), (3, 4, 10, 1), (4, 2, 1e-9, 10)]
    return small(links, [(1, 2, 6)])


def grid(seed=0, side=3, pairs=12, load=1.0):
    """Two-way streets. The second half of the links reverses the first."""
    rng, nodes = np.random.default_rng(seed), np.arange(side * side).reshape(side, side) + 1
    starts = np.concatenate([nodes[:, :-1].ravel(), nodes[:-1].ravel()])
    ends = np.concatenate([nodes[:, 1:].ravel(), nodes[1:].ravel()])
    return Network(
        np.concatenate([starts, ends]),
        np.concatenate([ends, starts]),
        origins=rng.choice(nodes.ravel(), pairs),
        destinations=rng.choice(nodes.ravel(), pairs),
        demand=load * rng.uniform(1, 4, pairs),
        free_flow_time=rng.uniform(1, 2, 2 * starts.size),
        capacity=rng.uniform(1, 3, 2 * starts.size),
    )


def imbalance(network, flows):
    """The largest error in the conservation of flow at a node."""
    nodes = np.concatenate([network.heads, network.tails, network.destinations, network.origins])
    amounts = np.concatenate([flows, -flows, -network.demand, network.demand])
    return np.abs(np.bincount(nodes, amounts)).max()


NET = """<NUMBER OF ZONES> 2
<NUMBER OF NODES> 4
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 4
<END OF METADATA>

~ tail head capacity length time B power speed toll type ; Straße, café
1 3 10.5 7 1 0.15 4 0 0 1 ;
3 2 20 8 2.25 0.15 4 0 0 1 ;
1 4 30 9 3 1.5E-1 4 0 0 1 ;
4 2 40 6 4 0.15 4.5 0 0 1 ;
"""
TRIPS = """<NUMBER OF ZONES> 2
<TOTAL OD FLOW> 62.75
<END OF METADATA>

Origin 1
  1 : 2.5;  2 : 60.25;
Origin 2
  1 : 0.0;
"""


def write(folder, net=NET, trips=TRIPS, encoding="utf-8"):
    paths = folder / "town_net.tntp", folder / "town_trips.tntp"
    for path, text in zip(paths, (net, trips), strict=True):
        path.write_bytes(text.encode(encoding))
    return paths
