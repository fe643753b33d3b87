"""Constraints that bind one player of a game."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._common.trees import Layout
from .._jax.programs import apply, interpret
from .._model.constraints import AbstractConstraint
from ..sets import AbstractSet


def deviate(u: tuple[Any, ...], player: int, own: Any) -> tuple[Any, ...]:
    return (*u[:player], own, *u[player + 1 :])


def weighted(tree: Any, weight: Any) -> Any:
    if weight is None:
        return tree
    return jax.tree.map(lambda x: jnp.asarray(weight, jnp.result_type(x)) * x, tree)


class Private(AbstractConstraint):
    """It has its player's weight, as the cost does, so its multiplier does not depend on that."""

    stated: AbstractConstraint
    weight: Any
    player: int = eqx.field(static=True)

    @property
    def _cone(self) -> AbstractSet | None:
        return self.stated._cone

    @property
    def _penalty(self) -> Any:
        return self.stated._penalty

    def _traced(self, trace: Any, u: Any) -> AbstractConstraint:
        return Private(self.stated._traced(trace, u), self.weight, self.player)

    def _reads_others(self, u: Any) -> bool:
        program = jax.make_jaxpr(lambda u: self.stated._theta(u, None))(u)
        others = [i != self.player for i, own in enumerate(u) for _ in jax.tree.leaves(own)]

        def reads(*leaves: Any) -> None:
            marks.extend(interpret(program, leaves, others, _passing_marks)[1])

        marks: list[bool] = []
        jax.eval_shape(reads, *jax.tree.leaves(u))
        return any(marks)

    def _pushed_entries(self, u: Any) -> tuple[range, str] | None:
        before, own = (Layout.of(part, float).size for part in (u[: self.player], u[self.player]))
        pushed = range(before, before + own), f"private[{self.player}]"
        return pushed if self._reads_others(u) else None

    def _theta(self, u: Any, args: Any) -> Any:
        return weighted(self.stated._theta(u, args), self.weight)


def _passing_marks(eqn: Any, operands: list[Any], marks: list[bool]) -> tuple[list[Any], bool]:
    return apply(eqn, operands), any(marks)
