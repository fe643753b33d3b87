"""Descent on the regularised gap function, after Zhu and Marcotte."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._common.trees import as_pytree_function
from .._jax.tracing import HoldsUserCode, Traced
from .._model.kkt import KKT, Point
from .parts.descent import AbstractDescent
from .parts.distances import AbstractDistance, Bregman, Diagonal


def _as_phi(phi: Any) -> Any:
    return None if phi is None else as_pytree_function("phi", phi)


class GapDescent(AbstractDescent, HoldsUserCode):
    """Zhu and Marcotte's descent on the regularised gap, for monotone, differentiable G.

    A serious step takes an Armijo step towards the gap's maximiser. A null step doubles α, when
    that direction is not steep enough.

    Args:
        phi: φ, as `phi(x, y)` for two points shaped like `u`: a smooth scalar, strictly convex
            in y and least at y = x. The default is |y - x|² / 2.
        alpha: The first α. By default it comes from the slope of G at the start.
        proximal: Whether to add a proximal term to G once progress is slow, or at once if there
            are multipliers. Without it the set must be bounded, and a rotation converges as 1/k.
        inner: The solver that finds the maximiser for a given `phi`. It never evaluates G.
    """

    phi: Any = eqx.field(default=None, converter=_as_phi)

    def _traced(self, u: Any, multipliers: Any) -> "GapDescent":
        return self._with(phi=self.phi and Traced(self.phi, (u, u)))

    def _distance(self, kkt: KKT, point: Point, floor: Array) -> AbstractDistance:
        if self.phi is None:
            return Diagonal(jnp.ones_like(floor))
        return Bregman(self.phi, kkt.primal.layout)
