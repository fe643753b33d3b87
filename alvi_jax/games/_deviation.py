"""How much each player could gain by deviating alone."""

import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.trees import stop_gradient
from .._jax.compiling import compiled
from .._jax.control import select
from .._model.constraints import AbstractConstraint, Equality, InCone
from .._model.problem import VI
from .._model.tracing import TracedVI, layout_of
from .._run import solution as codes
from .._selection.entry import make_plan
from ..sets import AbstractSet, Box, Projection
from ._feasibility import violation
from ._nash import Listed, Stacked, require_game
from ._private import Private, deviate


class Deviations(eqx.Module):
    """Each player's best response to the others' strategies.

    Attributes:
        gains: For each player, its cost less that of its best response. All are zero at an
            equilibrium. A cost that is unbounded below gives a huge gain, and is not `converged`.
        responses: The best responses, shaped like `u`.
        converged: A boolean array: whether all were found. If not, the gains may be too low.
    """

    gains: Array
    responses: Any
    converged: Array


def _indifferent(u: Any, args: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, u)


def _restricted(
    constraint: AbstractConstraint, u: Any, args: Any, profile: Callable[[Any], Any]
) -> AbstractConstraint:
    """A constraint as one on a deviation, widened by whatever `u` itself violates.

    Rounding could otherwise leave a player, whose strategy a row ignores, with no feasible move.
    """
    excess = violation(constraint, constraint._theta(u, args))

    def slack(own: Any, _: Any) -> Any:
        return jax.tree.map(jnp.subtract, excess, constraint._theta(profile(own), args))

    return Equality(slack) if constraint._cone is None else InCone(slack, constraint._cone)


def _minimize(
    cost: Callable[[Any], Array], domain: AbstractSet | None, constraints: list[Any], start: Any
) -> tuple[Any, Array]:
    plan, problem = make_plan(throw=False), VI(_indifferent, domain, constraints=constraints)
    bilevel, w0 = plan.bind(problem, lambda v, _: cost(v), None, start, None)
    search = plan.search(bilevel, w0)
    return bilevel.inner.value(search.found.w[: bilevel.n]), search.code == codes.CONVERGED


def _listed(game: VI, players: Listed, u: Any, args: Any) -> tuple[Array, Any, Array]:
    """Each player has a search of its own, so that no other's units can drown it. The searches
    run over whole profiles, of which they use one strategy, and so are compiled once."""

    def respond(player: Array) -> tuple[Array, Any, Array]:
        def keep_own(v: Any, others: Any) -> Any:
            return tuple(select(player == i, own, others[i]) for i, own in enumerate(v))

        def profile(v: Any) -> Any:
            return keep_own(v, u)

        def cost(v: Any) -> Array:
            each = [players.cost(i, deviate(u, i, own), args) for i, own in enumerate(profile(v))]
            return jnp.stack(each)[player]

        def restricted(constraint: AbstractConstraint) -> AbstractConstraint:
            if not isinstance(constraint, Private):
                return _restricted(constraint, u, args, profile)
            binds = player == constraint.player
            return _restricted(constraint.stated, u, args, lambda v: select(binds, profile(v), u))

        constraints = [restricted(constraint) for constraint in game.constraints]
        start = keep_own(u, jax.tree.map(jnp.zeros_like, u))
        response, converged = _minimize(cost, game.domain, constraints, start)
        return cost(response), response, converged

    costs, found, converged = jax.lax.map(respond, jnp.arange(len(u), dtype=jnp.int32))
    responses = tuple(jax.tree.map(operator.itemgetter(i), own) for i, own in enumerate(found))
    return costs, responses, jnp.all(converged)


def _stacked(game: VI, players: Stacked, u: Any, args: Any) -> tuple[Array, Any, Array]:
    cost, domain = players.unilateral(u, args), game.domain or Box()

    def respond(player: Array) -> tuple[Array, Any, Array]:
        def part(profile: Any) -> Any:
            return jax.tree.map(lambda leaf: leaf[player], profile)

        def profile(own: Any) -> Any:
            return jax.tree.map(lambda leaf, row: leaf.at[player].set(row), u, own)

        def project(own: Any) -> Any:
            return part(domain.project(profile(own)))

        own_domain = None if game.domain is None else Projection(project)
        constraints = [_restricted(shared, u, args, profile) for shared in game.constraints]
        old = part(u)
        response, converged = _minimize(
            lambda v: cost(v, old, player), own_domain, constraints, old
        )
        return cost(response, old, player), response, converged

    costs, responses, converged = jax.lax.map(respond, players.players(u))
    return costs, responses, jnp.all(converged)


@compiled
def _deviation_gains(game: TracedVI, u: Any) -> Deviations:
    game, u, args = stop_gradient((game, game.layout.unflatten(game.layout.flatten(u)), None))
    players: Any = game.operator
    present = players.costs(u, args)
    respond: Any = _stacked if isinstance(players, Stacked) else _listed
    costs, responses, converged = respond(game, players, u, args)
    return Deviations(jnp.maximum(present - costs, 0.0), responses, converged)


def deviation_gains(game: VI, u: Any, args: Any = None) -> Deviations:
    """Check a strategy profile by minimising each player's cost while the others stand still.

    A deviation keeps to the player's domain, to the shared constraints and to its private ones. If
    a cost is not convex in its player's strategy, the search is local and the gain is a lower
    bound.

    Args:
        game: A `VI` from `nash`, `symmetric_nash` or `minimax`.
        u: Feasible strategies, such as `Solution.value`.
        args: Any pytree, passed to the costs and the constraints.
    """
    players, layout = require_game(game), layout_of(game, u, args)
    return _deviation_gains(
        TracedVI(game, layout, args, players.traced(layout.abstract(), args)), u
    )
