"""Constraints that bind one player of a game."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._entry.one_sided import AbstractOneSided
from .._jax.programs import apply, interpret
from .._model.constraints import AbstractConstraint
from ..sets import AbstractSet


def deviate(u: tuple[Any, ...], player: int, own: Any) -> tuple[Any, ...]:
    return (*u[:player], own, *u[player + 1 :])


def weighted(tree: Any, weight: Any) -> Any:
    if weight is None:
        return tree
    return jax.tree.map(lambda x: jnp.asarray(weight, jnp.result_type(x)) * x, tree)


class Private(AbstractOneSided):
    """It has its player's weight, as the cost does, so its multiplier does not depend on that."""

    stated: AbstractConstraint
    weight: Any
    player: int = eqx.field(static=True)

    @property
    def _cone(self) -> AbstractSet | None:
        return self.stated._cone

    def _traced(self, trace: Any, u: Any) -> AbstractConstraint:
        return Private(self.stated._traced(trace, u), self.weight, self.player)

    def _reads_others(self, u: Any, args: Any) -> bool:
        program = jax.make_jaxpr(lambda u: self.stated._theta(u, args))(u)
        others = [i != self.player for i, own in enumerate(u) for _ in jax.tree.leaves(own)]

        def reads(*leaves: Any) -> None:
            marks.extend(interpret(program, leaves, others, _passing_marks)[1])

        marks: list[bool] = []
        jax.eval_shape(reads, *jax.tree.leaves(u))
        return any(marks)

    def _linearize(self, u: Any, args: Any) -> tuple[Any, Callable[[Any], Any]]:
        def theta(own: Any) -> Any:
            return weighted(self.stated._theta(deviate(u, self.player, own), args), self.weight)

        value, pullback = jax.vjp(theta, u[self.player])

        def push(p: Any) -> Any:
            typed = jax.tree.map(lambda p, row: p.astype(row.dtype), p, value)
            return deviate(jax.tree.map(jnp.zeros_like, u), self.player, pullback(typed)[0])

        return value, push

    def _theta(self, u: Any, args: Any) -> Any:
        if self._reads_others(u, args):
            raise ValueError(
                f"A constraint in `private[{self.player}]` reads another player's strategy. Only "
                "`alvi.solve`, `alvi.solve_all` and `deviation_gains` accept that. For a batch, "
                "use `jax.vmap` around `alvi.solve`."
            )
        return weighted(self.stated._theta(u, args), self.weight)


def _passing_marks(eqn: Any, operands: list[Any], marks: list[bool]) -> tuple[list[Any], bool]:
    return apply(eqn, operands), any(marks)
