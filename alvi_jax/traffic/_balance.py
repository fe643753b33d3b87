"""Moving flow between the known paths of each pair, and the choice of a method for it."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from .._analysis.structure import has_forward_mode
from .._jax.control import replace
from .._solvers.base import AbstractSolver
from ._costs import Costs, Delay, jacobian, on_host
from ._descent import DetourProblem, Point, accelerated, extragradient
from ._newton import newton
from ._paths import Detours, Paths
from ._restricted import Restricted

_PASSES = 3  # boxes in one round: a box lets a path take only part of its pair's trips
_CLOSE_ENOUGH = 1.5  # times the aim, at which a further box is not worth building
_NOT_WORTH_STARTING = 0.5  # times the aim, at which not even the first is
_STEPS = 300  # of the first solve; they double whenever they do not suffice
_MAX_STEPS = 32 * _STEPS
_STUCK = 0.5  # of the excess is left: the method may not suit the costs
_NEWTON_SIZE = 350  # detours at which Newton's dense solves cost about as much as `_STEPS` steps
_NEARLY_EMPTY = 1e-9  # of the mean flow: the slope on an empty link may be infinite


class Balancer:
    """Starts with the cheapest method, and moves on from one that runs out of steps.

    Accelerated descent suffices for most cities. If it gets nowhere, the costs may be asymmetric,
    and the extragradient method competes with it. Newton's method takes over once it is cheaper.
    """

    def __init__(self, costs: Costs, demand: np.ndarray, solver: AbstractSolver | None) -> None:
        self.costs, self._traceable, self._demand = on_host(costs), costs, demand
        self._named = None if solver is None else Restricted(costs, solver)
        self._descend, self._steps = accelerated, _STEPS

    def __call__(self, paths: Paths, flows: np.ndarray, aim: float) -> Paths:
        """Aims for this excess over the cost of the cheapest known paths."""
        rows = np.flatnonzero(np.bincount(paths.pairs)[paths.pairs] > 1)  # many have no choice
        rivals = paths.rows(rows)
        keys = rivals.keys()
        for index in range(_PASSES):
            path_costs = rivals.links @ self.costs(flows)
            least = rivals.least(path_costs, self._demand.size)[rivals.pairs]
            excess = rivals.flows @ (path_costs - least)
            if not excess > aim * (_CLOSE_ENOUGH if index else _NOT_WORTH_STARTING):
                break
            detours = Detours(rivals, keys, path_costs, self._demand)
            box = DetourProblem(detours, self.costs, flows)
            amounts = self._solve(box, aim / excess)
            rivals, flows = detours.apply(amounts), box.moved(amounts)
        path_flows = paths.flows.copy()
        path_flows[rows] = rivals.flows
        return replace(paths, flows=path_flows)

    def _solve(self, box: DetourProblem, reduction: float) -> np.ndarray:
        before = box.excess(box.start())
        aim = reduction * before  # the box sees only part of the excess
        if self._named is not None:
            amounts, reached = self._named(box, self._steps)
            if not reached:
                self._lengthen()
            return amounts
        if self._steps > _STEPS * (2 + (box.lower.size / _NEWTON_SIZE) ** 3):
            amounts = newton(box, aim, functools.partial(self._slopes, box))
            if box.excess(box.point(amounts)) < before:
                return amounts
        amounts = self._descend(box, aim, self._steps)
        if (after := box.excess(box.point(amounts))) <= aim:
            return amounts
        if after > _STUCK * before and not self._separable:
            other = extragradient if self._descend is accelerated else accelerated
            rival = other(box, aim, self._steps)
            if (left := box.excess(box.point(rival))) < after:
                self._descend, amounts, after = other, rival, left
        if after > aim:
            self._lengthen()
        return amounts

    def _lengthen(self) -> None:
        self._steps = min(2 * self._steps, _MAX_STEPS)

    @property
    def _separable(self) -> bool:
        return isinstance(self._traceable.times, Delay)

    @functools.cached_property
    def _differentiable(self) -> bool:
        return has_forward_mode(self._traceable, jnp.zeros(self._traceable.tolls.shape))

    def _slopes(self, box: DetourProblem, at: Point) -> Any:
        if self._separable or not self._differentiable:
            return sparse.diags_array(box.slopes(at))
        flows = np.maximum(at.flows, _NEARLY_EMPTY * at.flows.mean())
        return jacobian(self._traceable.times, flows, np.unique(box.links.indices))
