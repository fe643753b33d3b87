"""The default's second run on a game.

Newton's method is drawn to any stationary point, while gradient steps leave one where a player
could gain. So if the first run ends at such a point, or at none, ALAVI runs from the same start.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._common.trees import stop_gradient
from .._derivatives.curvature import convex_players, minimising_players
from .._jax.control import lane_by_lane, replace, run_if, select
from .._model.kkt import KKT
from .._run import solution as codes
from .._run.driver import Driver, Outcome
from .._solvers.alavi import ALAVI
from .._solvers.base import count
from .._solvers.hybrid import Hybrid
from .penalties import stalled_if_hidden

_LARGEST_STRATEGY = 1000  # beyond these the dense test would cost more than the solve
_MOST_ENTRIES = 2**24  # of the players' Hessians and the constraints' Jacobian


def _applies(driver: Driver, problem: Any, kkt: KKT) -> bool:
    if problem.players is None or not isinstance(driver.solver, Hybrid):
        return False
    players, size = problem.players.entries(kkt.primal.layout).shape
    fits = size <= _LARGEST_STRATEGY and players * size * (size + kkt.m) <= _MOST_ENTRIES
    return fits and kkt.structure.forward_mode


def is_final(driver: Driver, problem: Any, kkt: KKT, outcome: Outcome) -> Array:
    """Whether an outcome has converged, and is sure to need no second run."""
    converged = outcome.code == codes.CONVERGED
    if not _applies(driver, problem, kkt):
        return converged
    return converged & jnp.all(convex_players(kkt, problem.players, _point(outcome)))


def _point(outcome: Outcome) -> Array:
    return jnp.concatenate([outcome.x, outcome.p])


def off_saddles(
    driver: Driver, problem: Any, bound: tuple[KKT, Array, Array], first: Outcome
) -> Outcome:
    """`first`, or ALAVI's outcome if that is needed and converges. The work of both counts."""
    if not _applies(driver, problem, bound[0]):
        return first
    driver, players, (kkt, x0, p0) = stop_gradient((driver, problem.players, bound))
    saddle = (first.code == codes.CONVERGED) & ~jnp.all(
        minimising_players(kkt, players, _point(first))
    )
    needed = saddle | (first.code == codes.STALLED) | (first.code == codes.DIVERGED)
    budget = jnp.where(needed, count(driver.max_steps) - first.stats.steps, 0)
    alone = replace(driver, solver=ALAVI(), max_steps=budget, progress=False)

    def rerun(first: Outcome) -> Outcome:
        second = replace(alone.prepared(kkt), certify=False).run(kkt, x0, p0)
        return _joined(first, stalled_if_hidden(kkt, second))

    return lane_by_lane(lambda: run_if(needed, rerun, first))


def _joined(first: Outcome, second: Outcome) -> Outcome:
    steps, evals = first.stats.steps, first.stats.operator_evals
    history = replace(
        second.history,
        steps=second.history.steps.at[1:].add(steps),
        operator_evals=second.history.operator_evals.at[1:].add(evals),
    )
    last = replace(first.stages[-1], steps=first.stages[-1].steps + second.stats.steps)
    work = {
        "stats": codes.Stats(steps + second.stats.steps, evals + second.stats.operator_evals),
        "stages": (*first.stages[:-1], last),
    }
    second = replace(second, history=history, **work)
    return select(second.code == codes.CONVERGED, second, replace(first, **work))
