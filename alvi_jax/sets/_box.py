"""Sets that bound each entry on its own."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._common.checks import is_concrete, require
from .._common.numerics import tiny_of
from .._common.trees import match_parameter
from ._base import AbstractSet, any_negative, fill_like, map_leaves
from ._row_test import resolution
from ._smoothing import clip, positive_part


def box_error(x: Array, share: Array, lower: Array, upper: Array) -> Array:
    size = resolution(x) * jnp.abs(x) + tiny_of(x)
    return jnp.abs(jnp.clip(share, (x - upper) / size, (x - lower) / size))


class AbstractBox(AbstractSet):
    def _errors(self, x: Any, force: Any, terms: Any) -> Any:
        return jax.tree.map(box_error, x, jax.tree.map(jnp.divide, force, terms), *self._bounds(x))

    def _distance_to_bound(self, x: Any, force: Any) -> Any:
        return jax.tree.map(
            lambda x, force, lower, upper: jnp.where(force > 0, x - lower, upper - x),
            x,
            force,
            *self._bounds(x),
        )

    def _residual(self, x: Any, move: Any, step: Any) -> Any:
        # Equal to x - clip(x - move), but exact even where x dwarfs the move.
        return jax.tree.map(
            lambda x, move, lower, upper: jnp.abs(jnp.clip(move, x - upper, x - lower)),
            x,
            move,
            *self._bounds(x),
        )


class Box(AbstractBox):
    """lower <= u <= upper.

    Args:
        lower: A scalar, an array or a pytree like `u`. Entries may be `-inf`.
        upper: Likewise. Entries may be `inf`, or equal to `lower`.
    """

    lower: Any = -np.inf
    upper: Any = np.inf

    def __check_init__(self) -> None:
        for name, bound in (("lower", self.lower), ("upper", self.upper)):
            if bound is None:
                raise TypeError(f"`{name}` must be a number; use an infinity for no bound.")
        require("lower", self.lower, lambda a: a < np.inf, "a number below +inf")
        require("upper", self.upper, lambda a: a > -np.inf, "a number above -inf")
        if is_concrete((self.lower, self.upper)) and _crossed(self.lower, self.upper):
            raise ValueError(
                f"`lower` must not exceed `upper`, got lower={self.lower}, upper={self.upper}."
            )

    def _bounds(self, u: Any) -> tuple[Any, Any]:
        return match_parameter("lower", self.lower, u), match_parameter("upper", self.upper, u)

    def _prox(self, z: Any, step: Any, mu: Any) -> Any:
        return map_leaves(lambda z, mu, lo, hi: clip(z, lo, hi, mu), z, mu, *self._bounds(z))

    def _is_empty(self, u: Any) -> Array:
        lower, upper = self._bounds(u)
        return any_negative(jax.tree.map(jnp.subtract, upper, lower))

    @property
    def _is_cone(self) -> bool:
        bounds = jax.tree.leaves((self.lower, self.upper))
        return is_concrete(bounds) and all(np.all(np.isinf(b) | np.equal(b, 0)) for b in bounds)


def _crossed(lower: Any, upper: Any) -> bool:
    """Whether some lower bound exceeds its upper one. Mismatches wait until `u` is known."""
    lows, highs = jax.tree.leaves(lower), jax.tree.leaves(upper)
    try:
        if jax.tree.structure(lower) == jax.tree.structure(upper):
            return any(np.any(np.greater(a, b)) for a, b in zip(lows, highs, strict=True))
        if np.isscalar(lower) or np.isscalar(upper):
            return any(np.any(np.greater(a, b)) for a in lows for b in highs)
        return bool(np.any(np.greater(lower, upper)))
    except (TypeError, ValueError):
        return False


class NonNegative(AbstractBox):
    """The cone u >= 0."""

    _self_dual: ClassVar[bool] = True

    def _bounds(self, u: Any) -> tuple[Any, Any]:
        return fill_like(u, 0), fill_like(u, jnp.inf)

    def _prox(self, z: Any, step: Any, mu: Any) -> Any:
        return map_leaves(positive_part, z, mu)


class Everything(AbstractBox):
    """All of space: the domain when none is given, and where equality multipliers lie."""

    def _bounds(self, u: Any) -> tuple[Any, Any]:
        return fill_like(u, -jnp.inf), fill_like(u, jnp.inf)

    def _prox(self, z: Any, step: Any, mu: Any) -> Any:
        return z

    def _distance_to_bound(self, x: Any, force: Any) -> Any:
        return fill_like(x, jnp.inf)

    def _residual(self, x: Any, move: Any, step: Any) -> Any:
        return jax.tree.map(jnp.abs, move)

    def _errors(self, x: Any, force: Any, terms: Any) -> Any:
        return jax.tree.map(lambda force, terms: jnp.abs(force) / terms, force, terms)

    @property
    def _is_cone(self) -> bool:
        return True
