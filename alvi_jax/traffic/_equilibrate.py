"""Column generation: balance the known paths, add the shortest ones, and repeat."""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._jax.control import replace
from .._run import solution as codes
from .._solvers.base import AbstractSolver
from ._balance import Balancer
from ._costs import Costs, HostCosts
from ._graph import Graph, Search
from ._network import Network, labels_of
from ._paths import Paths

ROUNDING = 1e-14  # the relative error of a path's cost

_PATIENCE = 20  # rounds without progress
_REDUCTION = 0.05  # of the excess in one round; more is wasted while paths are missing
_NEAR_GAP, _NEAR_REDUCTION = 1e-4, 0.002  # few are missing from a warm start this close
_MARGIN = 0.3  # of the target, which leaves the rest for paths that are still missing
_WORTH_ADDING = 0.1  # a new path must save this fraction of the target, as a share of its cost


@dataclasses.dataclass(frozen=True)
class Pattern:
    """Path flows that meet the demand, and how far they are from equilibrium."""

    paths: Paths  # with those that the search has just found, as yet empty
    flows: np.ndarray
    link_costs: np.ndarray
    od_costs: np.ndarray
    excess: float  # of the total cost over that of the shortest routes
    gap: float


def equilibrate(
    network: Network,
    graph: Graph,
    costs: Costs,
    known: Paths | None,
    solver: AbstractSolver | None,
    target: float,
    max_rounds: int,
    report: Callable[[float], None],
) -> tuple[Pattern, list[float], int]:
    """The pattern of least gap, the gap at the start and after each round, and a status code."""
    balance = Balancer(costs, network.demand, solver)
    paths = _loaded(network, graph, balance.costs, known)
    if known is not None and max_rounds > 0:
        # The earlier paths may be all that is needed, and then one search confirms it.
        flows = paths.link_flows
        paths = balance(
            paths, flows, _MARGIN * target * float(flows @ np.abs(balance.costs(flows)))
        )
    gaps, best, mark, idle = [], None, np.inf, 0
    while True:
        pattern = _measure(paths, network.demand, graph, balance.costs, target)
        gaps.append(pattern.gap)
        report(pattern.gap)
        best = pattern if best is None or pattern.gap < best.gap else best
        # Progress is judged by the excess: on a jammed network the gap stays near 1 for a while.
        mark, idle = (pattern.excess, 0) if pattern.excess < 0.99 * mark else (mark, idle + 1)
        if pattern.gap == np.inf:
            return best, gaps, codes.NONFINITE
        if pattern.gap <= target:
            return best, gaps, codes.CONVERGED
        if len(gaps) > max_rounds:
            return best, gaps, codes.MAX_STEPS
        if idle > (_PATIENCE if best.gap > ROUNDING else 2):
            return best, gaps, codes.STALLED
        near = known is not None and pattern.gap < _NEAR_GAP
        aim = pattern.excess * max(
            _NEAR_REDUCTION if near else _REDUCTION, _MARGIN * target / pattern.gap
        )
        paths = balance(pattern.paths, pattern.flows, aim).aged()


def _loaded(network: Network, graph: Graph, costs: HostCosts, known: Paths | None) -> Paths:
    """Each pair's trips in the shares of its known paths, or else on its shortest route."""
    demand, flows = network.demand, np.zeros(graph.tails.size)
    unserved = demand > 0
    if known is not None:
        served = np.bincount(known.pairs, known.flows, demand.size)
        if not (kept := (unserved & (served > 0))[known.pairs]).all():
            known = known.rows(np.flatnonzero(kept))
        known = replace(known, flows=known.flows / served[known.pairs] * demand[known.pairs])
        unserved &= served == 0
        if not unserved.any():
            return known
        flows = known.link_flows
    # A cost that is not finite here, such as v log v, may be finite under load.
    link_costs = np.nan_to_num(costs(flows), nan=0.0, posinf=0.0, neginf=0.0)
    lengths, pairs, links = Search(graph, link_costs).routes(np.where(unserved, np.inf, -np.inf))
    for pair in np.flatnonzero(unserved & (lengths == np.inf))[:1]:
        start, end = labels_of(network, np.array([network.origins, network.destinations])[:, pair])
        raise ValueError(
            f"`demand` has {demand[pair]:g} trips from node {start} to node {end}, "
            f"but no route joins them."
        )
    shortest = Paths.create(links, pairs, demand[pairs])
    return shortest if known is None else known.joined(shortest)


def _measure(
    paths: Paths, demand: np.ndarray, graph: Graph, costs: HostCosts, target: float
) -> Pattern:
    """The gap over all routes, which is infinite if a cost is not finite."""
    flows = paths.link_flows
    link_costs = costs(flows)
    total = float(flows @ np.abs(link_costs))
    if not np.isfinite(total):
        unknown = np.full(demand.size, np.nan)
        return Pattern(paths, flows, link_costs, od_costs=unknown, excess=np.inf, gap=np.inf)
    known = paths.least(paths.links @ link_costs, demand.size)
    saving = max(_WORTH_ADDING * target, ROUNDING)
    bounds = np.where(demand > 0, known - saving * np.abs(known), -np.inf)
    lengths, pairs, links = Search(graph, link_costs).routes(bounds)
    excess = abs(float(flows @ link_costs - demand @ np.where(demand > 0, lengths, 0.0)))
    gap = excess / max(total, excess) if excess else 0.0
    paths = paths.joined(Paths.create(links, pairs))
    return Pattern(
        paths=paths, flows=flows, link_costs=link_costs, od_costs=lengths, excess=excess, gap=gap
    )
