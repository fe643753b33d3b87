"""The derivative of equilibrium link flows.

Path flows are not unique, and the paths that one solve happens to load may span too few changes.
So the derivative is built from the links instead. Near a regular equilibrium, link flows move
along the cycles that two shortest routes of one origin enclose, and every such cycle keeps a cost
of zero. On a basis of those cycles that is a square sparse system, which SciPy factorises once.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from scipy import sparse
from scipy.sparse.linalg import splu

from .._common.checks import is_concrete
from ._costs import Costs, Delay, evaluate, jacobian, on_host
from ._cycles import independent_rows, tied_cycles
from ._equilibrate import ROUNDING, Pattern
from ._graph import Graph, Search
from ._host_linear import HostLinear
from ._network import Network

Changes = dict[str, Array]  # by the name of a field of `Assignment`

_SINGULAR = 1e-11  # of a scaled matrix's singular values, below which a solve would be rounding
_EXACT_TIE = 1e-10  # of a cycle's length: a tie of constant costs is exact, up to that solve

_JUMPS = (
    "The assignment has no derivative here. Some routes tie on links whose costs do not change "
    "with the flows, so the flows on those links are not unique, and jump when the tie is broken. "
    "Give those links times that grow with their flows, or leave their flows and tolls out of the "
    "derivative. Pass `throw=False` to get NaN instead of this error."
)


class Sensitivity:
    """How an equilibrium moves. Everything here is a constant, and has the shape of the network,
    so the operations that JAX compiles do not depend on the routes in use."""

    def __init__(
        self, graph: Graph, demand: np.ndarray, costs: Costs, pattern: Pattern, throw: bool
    ) -> None:
        self._flows = pattern.flows
        search = Search(graph, pattern.link_costs)
        constant = on_host(costs)(pattern.flows + demand.sum()) == pattern.link_costs
        cycles = tied_cycles(search, demand, pattern, constant)
        slopes = jacobian(costs.times, pattern.flows, np.unique(cycles.indices))
        response = _Response(cycles, slopes, pattern, throw)
        backward = functools.partial(response, transposed=True)
        self._response = HostLinear(slopes.shape, response, backward)
        self._slopes = HostLinear.of(slopes)
        routes = _carriers(search, demand, pattern)
        self._along_routes, self._onto_links = HostLinear.of(routes), HostLinear.of(routes.T)

    def changes(self, network: Network, times: Callable[[Array], Array], objective: str) -> Changes:
        """Zeros with the derivatives of the result's fields, for arguments that JAX is tracing."""
        dtype = jax.dtypes.canonicalize_dtype(float)
        if isinstance(times, Delay) and dtype != np.float64:
            times = times.in_single_range()
        costs = Costs.create(times, network.tolls, objective)
        flows = jnp.asarray(self._flows, dtype)
        if not is_concrete(network.demand):
            flows += self._onto_links(_change(network.demand.astype(dtype)))

        def imbalance(shift: Array) -> Array:
            """Zero while every cycle keeps its cost. Its Jacobian here is the identity."""
            change = _change(evaluate(costs, flows + shift))
            return shift + self._response(change - self._slopes(shift))

        def invert(linear: Callable[[Array], Array], vector: Array) -> Array:
            return jax.lax.custom_linear_solve(linear, vector, _unchanged, _unchanged)

        moved = flows + jax.lax.custom_root(imbalance, jnp.zeros_like(flows), _unchanged, invert)
        durations, total, link_costs = evaluate(_Outputs(times, costs), moved)
        return {
            "link_flows": _change(moved),
            "link_times": _change(durations),
            "total_time": _change(total),
            # The routes of a pair stay equally cheap, so any one of them gives the derivative.
            "od_costs": self._along_routes(_change(link_costs)),
        }


class _Outputs(eqx.Module):
    times: Callable[[Array], Array]
    costs: Costs

    def __call__(self, flows: Array) -> tuple[Array, Array, Array]:
        durations = self.times(flows)
        return durations, flows @ durations, self.costs(flows)


class _Response:
    """The flow along the cycles that would add as much to their costs as a given change does."""

    def __init__(self, cycles: Any, slopes: Any, pattern: Pattern, throw: bool) -> None:
        self._slopes, self._throw = slopes, throw
        steepness = abs(slopes).sum(axis=0) + abs(slopes).sum(axis=1)
        # A cycle that differs from others only on flat links adds no equation for the flows.
        sloped = steepness * pattern.flows.max() > ROUNDING * np.abs(pattern.link_costs)
        basis = cycles[independent_rows(cycles[:, np.flatnonzero(sloped)])]
        self._basis = sparse.diags_array((abs(basis) @ steepness) ** -0.5) @ basis
        self._solve = _factorised(self._basis @ slopes @ self._basis.T)
        # Its own cost must still be kept, unless it only seemed tied through the solve's error.
        leftover = self._solved(pattern.link_costs, transposed=False)[1]
        lengths = abs(cycles) @ np.abs(pattern.link_costs)
        self._ties = cycles[np.flatnonzero(np.abs(cycles @ leftover) <= _EXACT_TIE * lengths)]

    def _solved(self, changes: np.ndarray, transposed: bool) -> tuple[np.ndarray, np.ndarray]:
        """The flows, and the part of `changes` that they do not account for."""
        slopes = self._slopes.T if transposed else self._slopes
        flows, leftover = np.zeros(changes.shape), changes
        for _ in range(2):  # one step of iterative refinement
            flows += self._basis.T @ self._solve(self._basis @ leftover, transposed)
            leftover = changes - slopes @ flows
        return flows, leftover

    def __call__(self, changes: np.ndarray, eps: float, transposed: bool = False) -> np.ndarray:
        flows, leftover = self._solved(changes, transposed)
        errors = np.max(np.abs(self._ties @ leftover), axis=0, initial=0.0)
        sizes = np.max(abs(self._ties) @ np.abs(changes), axis=0, initial=0.0)
        if (unbalanced := errors > np.sqrt(eps) * sizes).any() and self._throw:
            raise eqx.EquinoxRuntimeError(_JUMPS)
        return np.where(unbalanced, np.nan, flows)


def _factorised(matrix: Any) -> Callable[[np.ndarray, bool], np.ndarray]:
    """Solves with a matrix or its transpose. It is singular if links share their congestion, as
    classes of vehicles do, and the solution is then the one of least norm."""
    if matrix.shape[0] == 0:
        return lambda vector, _: vector
    if not np.all(np.isfinite(matrix.data)):
        return lambda vector, _: np.where(vector.any(axis=0), np.nan, vector)
    with contextlib.suppress(RuntimeError):  # SuperLU met a pivot of exactly zero
        factors = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        probe = np.random.default_rng(0).normal(size=matrix.shape[0])
        if _SINGULAR * np.abs(factors.solve(probe)).max() < 1:
            return lambda vector, transposed: factors.solve(vector, "T" if transposed else "N")
    inverse: Any = scipy.linalg.pinv(matrix.toarray(), atol=_SINGULAR)
    return lambda vector, transposed: (inverse.T if transposed else inverse) @ vector


def _carriers(search: Search, demand: np.ndarray, pattern: Pattern) -> Any:
    """For each pair, a row with the links of a route that an added trip can take."""
    _, pairs, links = search.routes(np.where(demand > 0, -np.inf, np.inf))
    mains = np.unique(pattern.paths.main(demand.size))
    pairs = np.concatenate([pairs, pattern.paths.pairs[mains]])
    entries = np.ones(pairs.size), (pairs, np.arange(pairs.size))
    owners = sparse.csr_array(entries, shape=(demand.size, pairs.size))
    return owners @ sparse.vstack([links, pattern.paths.links[mains]], format="csr")


def _change(x: Array) -> Array:
    """Zero, with the derivatives of `x`."""
    return x - jax.lax.stop_gradient(x)


def _unchanged(_: Any, x: Array) -> Array:
    return x


@jax.custom_jvp
def _undefined(x: Array) -> Array:
    return jnp.zeros_like(x)


_undefined.defjvps(lambda tangent, _, x: tangent * jnp.nan)


def undefined_changes(inputs: Any) -> Changes:
    """Zeros whose derivative with respect to `inputs` is NaN, where a constant's would be zero."""
    traced = [x for x in jax.tree.leaves(inputs) if not is_concrete(x)]
    zero = jnp.stack([_undefined(x).sum().astype(float) for x in traced]).sum()
    return dict.fromkeys(("link_flows", "link_times", "total_time", "od_costs"), zero)
