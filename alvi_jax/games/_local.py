"""Whether each player is at a local minimum."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._common.trees import stop_gradient
from .._derivatives.curvature import minimising_players
from .._entry.answers import bind_answer, require_derivative, traced_answer
from .._jax.compiling import compiled
from .._model.problem import VI
from .._run.solution import Solution
from ._nash import require_game


@compiled
def _is_local_nash(game: Any, value: Any, multipliers: Any, converged: Array) -> Array:
    game, value, multipliers = stop_gradient((game, value, multipliers))
    kkt, w = bind_answer(game, value, multipliers)
    require_derivative(kkt, "is_local_nash")
    return jnp.logical_and(converged, minimising_players(kkt, game.players, w))


def is_local_nash(game: VI, sol: Solution, args: Any = None) -> Array:
    """A boolean for each player: whether `sol` passes the second-order test for a local minimum.

    A player passes if the solve converged, and its Lagrangian has no negative curvature along the
    moves that its active constraints allow. The call works under `jit` and `vmap`.

    Args:
        game: A `VI` from `nash`, `symmetric_nash` or `minimax`.
        sol: The `Solution` of one instance.
        args: As in `solve`.
    """
    require_game(game)
    return _is_local_nash(traced_answer(game, sol, args), sol.value, sol.multipliers, sol.converged)
