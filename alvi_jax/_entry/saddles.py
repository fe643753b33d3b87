"""The default's second run on a game.

Newton's method is drawn to any stationary point, while gradient steps leave one where a player
could gain. So if the first run ends at such a point, or at none, ALAVI runs from the same start.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._derivatives.curvature import convex_players, minimising_players
from .._jax.control import in_any_lane, placeholder, replace, run_if, select
from .._model.kkt import KKT
from .._model.players import Players
from .._run import solution as codes
from .._run.driver import Driver, Outcome
from .._solvers.base import count
from .._solvers.hybrid import Hybrid

_LARGEST_STRATEGY = 1000  # beyond these the dense test would cost more than the solve
_MOST_ENTRIES = 2**24  # of the players' Hessians and the constraints' Jacobian


def tests_players(driver: Driver, players: Players | None, kkt: KKT) -> bool:
    if players is None or not isinstance(driver.solver, Hybrid):
        return False
    number, size = players.entries(kkt.primal.layout).shape
    fits = size <= _LARGEST_STRATEGY and number * size * (size + kkt.m) <= _MOST_ENTRIES
    return fits and kkt.structure.forward_mode


def is_final(driver: Driver, players: Players | None, kkt: KKT, outcome: Outcome) -> Array:
    """Whether an outcome has converged, and is sure to need no second run."""
    converged = outcome.code == codes.CONVERGED
    if players is None or not tests_players(driver, players, kkt):
        return converged
    # Convexity is quicker to compile, but seldom holds where the constraints curve.
    test = convex_players if kkt.structure.affine_constraints else minimising_players
    return converged & jnp.all(test(kkt, players, _point(outcome)))


def _point(outcome: Outcome) -> Array:
    return jnp.concatenate([outcome.x, outcome.p])


def off_saddles(
    run: Callable[[Driver], Outcome], driver: Driver, players: Players | None, kkt: KKT
) -> Outcome:
    """`run(driver)`, or ALAVI's outcome if that is needed and converges. The work of both counts.

    The runs are two turns of a loop, so that the program holds one driver.
    """
    if players is None or not tests_players(driver, players, kkt):
        return run(driver)

    @jax.jit  # one trace gives the shapes and both runs
    def run_within(budget: Array, again: Array) -> Outcome:
        return run(replace(driver, max_steps=budget, global_only=again))

    def needs_second(first: Outcome) -> Array:
        at_saddle = ~jnp.all(minimising_players(kkt, players, _point(first)))
        stuck = (first.code == codes.STALLED) | (first.code == codes.DIVERGED)
        return stuck | (at_saddle & (first.code == codes.CONVERGED))

    def turn(carry: tuple[Array, Array, Outcome]) -> tuple[Array, Array, Outcome]:
        again, wanted, first = carry
        new = run_within(jnp.where(wanted, limit - first.stats.steps, 0), again)
        outcome = select(again, select(wanted, _joined(first, new), first), new)
        return yes, run_if(~again, lambda _: needs_second(new), no), outcome

    limit, yes, no = count(driver.max_steps), jnp.ones((), bool), jnp.zeros((), bool)
    blank = placeholder(lambda: run_within(limit, no))
    return jax.lax.while_loop(lambda carry: in_any_lane(carry[1]), turn, (no, yes, blank))[2]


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
