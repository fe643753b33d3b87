"""Games as VIs: the operator stacks each player's gradient in its own strategy."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._common.checks import require_instance, require_positive
from .._common.trees import Layout, as_pytree_function
from .._jax.sparse import scipy_products
from .._jax.tracing import Traced
from .._model.constraints import AbstractConstraint
from .._model.players import HasPlayers, Players
from .._model.problem import VI
from .._selection.bilevel import scalar_result
from ..sets import AbstractSet, Product
from ._private import Private, deviate, weighted

Cost = Callable[[Any, Any], Any]
Shared = Sequence[AbstractConstraint] | AbstractConstraint


def _dtype(u: Any) -> Any:
    return jax.tree.leaves(u)[0].dtype


class AbstractGame(HasPlayers):
    """The operator of a game, which also knows the players' costs."""

    @abc.abstractmethod
    def __call__(self, u: Any, args: Any) -> Any: ...

    @abc.abstractmethod
    def costs(self, u: Any, args: Any) -> Array:
        """A vector with each player's cost."""

    @abc.abstractmethod
    def traced(self, u: Any, args: Any) -> "AbstractGame":
        """The game with its functions traced for profiles like `u`."""


class Listed(AbstractGame):
    """A few players, each with a cost function of its own."""

    functions: tuple[Cost, ...]
    weights: tuple[Any, ...] | None = None  # a player whose cost weighs more feels prices less

    def check(self, u: Any) -> None:
        if type(u) is not tuple or len(u) != len(self.functions):
            raise ValueError(
                f"`u0` must be a tuple with a strategy for each of the {len(self.functions)} "
                f"players, got {Layout.of(u, float)}."
            )

    def traced(self, u: Any, args: Any) -> "Listed":
        self.check(u)
        return Listed(tuple(Traced(fn, (u,), args) for fn in self.functions), self.weights)

    def _players(self, u: Any, args: Any) -> Players:
        return Players(None)

    def cost(self, player: int, u: tuple[Any, ...], args: Any) -> Array:
        return scalar_result(f"costs[{player}]", self.functions[player](u, args), _dtype(u))

    def costs(self, u: Any, args: Any) -> Array:
        self.check(u)
        return jnp.stack([self.cost(player, u, args) for player in range(len(u))])

    def __call__(self, u: Any, args: Any) -> Any:
        self.check(u)

        def gradient(player: int) -> Any:
            return jax.grad(lambda own: self.cost(player, deviate(u, player, own), args))(u[player])

        weights = self.weights or [None] * len(u)
        return tuple(weighted(gradient(player), weight) for player, weight in enumerate(weights))


class _ZeroSum(Listed):
    """Two players with opposite costs, whose gradients one backward pass gives."""

    def __call__(self, u: Any, args: Any) -> Any:
        self.check(u)
        first, second = jax.grad(lambda u: self.cost(0, u, args))(u)
        return first, jax.tree.map(jnp.negative, second)


class _Negated(eqx.Module):
    fn: Cost

    def __call__(self, u: Any, args: Any) -> Any:
        return -self.fn(u, args)


class Stacked(AbstractGame):
    """Many players along the first axis, who share a cost function and meet through a total."""

    function: Callable[[Any, Any, Array, Any], Any]
    contribution: Callable[[Any, Array, Any], Any] | None

    def players(self, u: Any) -> Array:
        counts = {leaf.shape[:1] for leaf in jax.tree.leaves(u)}
        if len(counts) != 1 or () in counts:
            raise ValueError(
                f"`u0` must have the players along the first axis of every array, "
                f"got {Layout.of(u, float)}."
            )
        return jnp.arange(counts.pop()[0], dtype=jnp.int32)

    def traced(self, u: Any, args: Any) -> "Stacked":
        own, player = jax.eval_shape(
            lambda u: jax.tree.map(lambda leaf: leaf[0], (u, self.players(u))), u
        )
        share = self.contribution and Traced(self.contribution, (own, player), args)
        total = jax.eval_shape(lambda u: Stacked(self.function, share)._total(u, None), u)
        return Stacked(Traced(self.function, (own, total, player), args), share)

    def _total(self, u: Any, args: Any) -> Any:
        shares = jax.vmap(lambda own, i: self._share(own, i, args))(u, self.players(u))
        return jax.tree.map(lambda share: jnp.sum(share, axis=0), shares)

    def _share(self, own: Any, player: Array, args: Any) -> Any:
        return own if self.contribution is None else self.contribution(own, player, args)

    def unilateral(self, u: Any, args: Any) -> Callable[[Any, Any, Array], Array]:
        """A player's cost, given its new strategy, its strategy in `u`, and its index."""
        total = self._total(u, args)

        def cost(new: Any, old: Any, player: Array) -> Array:
            after, before = self._share(new, player, args), self._share(old, player, args)
            moved = jax.tree.map(lambda t, a, b: t + (a - b), total, after, before)
            return scalar_result("cost", self.function(new, moved, player, args), _dtype(u))

        return cost

    def costs(self, u: Any, args: Any) -> Array:
        return jax.vmap(self.unilateral(u, args))(u, u, self.players(u))

    def __call__(self, u: Any, args: Any) -> Any:
        return _OwnGradients(self)(u, u, args)

    def _players(self, u: Any, args: Any) -> Players:
        with scipy_products():
            return Players(Traced(_OwnGradients(self), (u, u), args))


class _OwnGradients(eqx.Module):
    game: Stacked

    def __call__(self, new: Any, u: Any, args: Any) -> Any:
        return jax.vmap(jax.grad(self.game.unilateral(u, args)))(new, u, self.game.players(u))


def _product(domains: Any, players: int) -> AbstractSet | None:
    if domains is None:
        return None
    if isinstance(domains, AbstractSet):
        domains = [domains] * players
    expected = "a set, or a list with a set or None for each player"
    _per_player("domains", domains, players, expected)
    for domain in jax.tree.leaves(list(domains), is_leaf=lambda d: isinstance(d, AbstractSet)):
        require_instance("domains", domain, AbstractSet, expected)
    return Product(tuple(domains))


def require_constraints(name: str, constraints: Shared) -> tuple[AbstractConstraint, ...]:
    if isinstance(constraints, AbstractConstraint):
        return (constraints,)
    expected = "a list of constraints such as `alvi.Inequality(fn)`"
    require_instance(name, constraints, Sequence, expected)
    for constraint in constraints:
        require_instance(name, constraint, AbstractConstraint, expected)
    return tuple(constraints)


def require_game(game: Any) -> AbstractGame:
    if not isinstance(game, VI) or not isinstance(game.operator, AbstractGame):
        raise TypeError(
            "`game` must come from `nash`, `symmetric_nash` or `minimax`, since a plain `VI` does "
            f"not know the players' costs, got {type(game).__name__}."
        )
    return game.operator


def _per_player(name: str, entries: Any, players: int, expected: str) -> None:
    require_instance(name, entries, Sequence, expected)
    if len(entries) != players:
        raise ValueError(
            f"`{name}` must have an entry for each of the {players} players, got {len(entries)}."
        )


def _weights(weights: Any, players: int) -> Any:
    expected = "a list with a positive number for each player"
    weights = list(weights) if eqx.is_array(weights) and weights.ndim else weights
    _per_player("weights", weights, players, expected)
    require_positive("weights", weights)
    if any(isinstance(weight, Sequence) or np.ndim(weight) for weight in weights):
        raise ValueError(f"`weights` must be {expected}, got {weights!r}.")
    return tuple(weight if eqx.is_array(weight) else float(weight) for weight in weights)


def nash(
    costs: Sequence[Cost],
    domains: Any = None,
    shared: Shared = (),
    *,
    private: Sequence[Shared | None] | None = None,
    weights: Any = None,
) -> VI:
    """The VI whose solutions are the Nash equilibria of a game. Its `u` is a tuple of strategies.

    Each cost must be differentiable in its player's own strategy, which may be any pytree. If it is
    not convex too, check the solution with `is_local_nash` or `deviation_gains`.

    Args:
        costs: For each player, the scalar `cost(u, args)` that it minimises.
        domains: For each player, a set, a pytree of sets or None. A single set serves them all.
        shared: Constraints on the whole of `u`. The solution is then the variational equilibrium,
            in which all players pay the same prices: its multipliers.
        private: For each player, the constraints that bind it alone, or None. They are functions
            of the whole of `u`, so they may read the others' strategies. Their multipliers follow
            the shared ones, player by player: see `player_multipliers`.
        weights: A positive number for each player, which then pays each shared price divided by
            its weight. This gives Rosen's normalised equilibria.
    """
    require_instance("costs", costs, Sequence, "a list with a function for each player")
    if not costs:
        raise ValueError("`costs` must hold a function for each player, got none.")
    functions = tuple(as_pytree_function(f"costs[{i}]", cost) for i, cost in enumerate(costs))
    constraints = require_constraints("shared", shared)
    weights = None if weights is None else _weights(weights, len(costs))
    if private is not None:
        expected = "a list with the constraints of each player, or None"
        _per_player("private", private, len(costs), expected)
    for player, own in enumerate(private or ()):
        listed = require_constraints(f"private[{player}]", () if own is None else own)
        weight = None if weights is None else weights[player]
        constraints += tuple(Private(constraint, weight, player) for constraint in listed)
    return VI(Listed(functions, weights), _product(domains, len(costs)), constraints=constraints)


def player_multipliers(game: VI, multipliers: Sequence[Any]) -> tuple[tuple[Any, ...], ...]:
    """For each player of a game from `nash`, the multipliers of its own optimisation problem.

    They are the prices that it pays for the shared constraints, followed by the multipliers of its
    private ones.

    Args:
        game: A `VI` from `nash` or `minimax`.
        multipliers: `Solution.multipliers`.
    """
    players = require_game(game)
    if not isinstance(players, Listed):
        raise TypeError(
            "`game` must come from `nash`. In `symmetric_nash` all pay the same prices."
        )
    if not isinstance(multipliers, Sequence) or len(multipliers) != len(game.constraints):
        raise ValueError(f"`multipliers` must be a solution's `multipliers`, got {multipliers!r}.")

    def paid(player: int) -> Iterator[Any]:
        weight = 1.0 if players.weights is None else players.weights[player]
        for constraint, price in zip(game.constraints, multipliers, strict=True):
            if not isinstance(constraint, Private):
                yield weighted(price, 1 / weight)
            elif constraint.player == player:
                yield price

    return tuple(tuple(paid(player)) for player in range(len(players.functions)))


def symmetric_nash(
    cost: Callable[[Any, Any, Array, Any], Any],
    domain: AbstractSet | None = None,
    shared: Shared = (),
    *,
    contribution: Callable[[Any, Array, Any], Any] | None = None,
) -> VI:
    """`nash` for many players with one cost function. The program does not grow with their number.

    The players lie along the first axis of every array of `u`.

    Args:
        cost: The scalar `cost(own, total, player, args)`. `total` sums all players' contributions,
            this one's included. `player` is an index, with which to look up its data in `args`.
        domain: A set for the stacked strategies. It must not couple players: a vector set such as
            `Simplex` acts on the last axis, so it needs strategies that are vectors.
        shared: Constraints on the whole of `u`, as in `nash`.
        contribution: `contribution(own, player, args)`, any pytree. The default is `own`.
    """
    share = None if contribution is None else as_pytree_function("contribution", contribution)
    operator = Stacked(as_pytree_function("cost", cost), share)
    return VI(operator, domain, constraints=require_constraints("shared", shared))


def minimax(fn: Cost, domains: Any = None, shared: Shared = ()) -> VI:
    """The saddle point of the scalar `fn((x, y), args)`, which x minimises and y maximises.

    `domains` and `shared` are as in `nash`, for the two players.
    """
    fn = as_pytree_function("fn", fn)
    constraints = require_constraints("shared", shared)
    return VI(_ZeroSum((fn, _Negated(fn))), _product(domains, 2), constraints=constraints)
