"""The regularizers."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._common.checks import require, require_nonnegative
from .._common.numerics import finite_or, safe_norm, tiny_of
from .._common.trees import as_floats, as_pytree_function, match_parameter
from .._jax.tracing import Traced
from ..sets._base import AbstractTerm, map_leaves, per_vector
from ..sets._opaque import AbstractOpaque
from ..sets._row_test import resolution, rounding_weight
from ..sets._smoothing import clip, shrink_to_ball


def _total(tree: Any) -> Array:
    return jnp.sum(jnp.stack([jnp.sum(leaf) for leaf in jax.tree.leaves(tree)]))


class AbstractRegularizer(AbstractTerm):
    """The type of every regularizer. To use one of your own, see `Prox`."""

    def prox(self, u: Any, step: Any = 1.0, smoothing: Any = 0.0) -> Any:
        """The minimiser over v of step J(v) + |v - u|² / 2, or a smoothed form of it."""
        require_nonnegative("step", step)
        return self._apply(u, step, smoothing)

    @abc.abstractmethod
    def value(self, u: Any) -> Array:
        """J(u)."""


class L1(AbstractRegularizer):
    """sum(weight |u - center|). Each may be a scalar, an array or a pytree like `u`."""

    weight: Any = 1.0
    center: Any = 0.0

    def __check_init__(self) -> None:
        require_nonnegative("weight", self.weight)
        require("center", self.center, np.isfinite, "finite")

    def _parameters(self, u: Any) -> tuple[Any, Any]:
        return match_parameter("weight", self.weight, u), match_parameter("center", self.center, u)

    def value(self, u: Any) -> Array:
        u = as_floats(u)
        return _total(jax.tree.map(lambda u, w, c: w * jnp.abs(u - c), u, *self._parameters(u)))

    def _prox(self, z: Any, step: Any, mu: Any) -> Any:
        def shrink(z: Array, mu: Array | None, step: Array, weight: Array, center: Array) -> Array:
            offset = z - center
            return center + (offset - clip(offset, -step * weight, step * weight, mu))

        return map_leaves(shrink, z, mu, step, *self._parameters(z))

    def _signed_residual(self, x: Any, move: Any, step: Any) -> Any:
        """x - prox(x - move), exact even where x dwarfs the move."""
        return jax.tree.map(
            lambda x, move, step, w, c: jnp.clip(x - c, move - step * w, move + step * w),
            x,
            move,
            step,
            *self._parameters(x),
        )

    def _shares(self, x: Any, force: Any, terms: Any) -> Any:
        """The force that J leaves over, as a share of the terms."""

        def share(x: Array, force: Array, terms: Array, weight: Array, center: Array) -> Array:
            offset = (x - center) / (resolution(x) * jnp.abs(x) + tiny_of(x))
            return jnp.clip(offset, (force - weight) / terms, (force + weight) / terms)

        return jax.tree.map(share, x, force, terms, *self._parameters(x))

    def _errors(self, x: Any, force: Any, terms: Any) -> Any:
        return jax.tree.map(jnp.abs, self._shares(x, force, terms))

    def _face_steps(self, x: Any, terms: Any) -> Any:
        def with_weight(terms: Array, weight: Array) -> Array:  # so that no step buries x
            return terms + rounding_weight(terms) * finite_or(weight)

        return super()._face_steps(x, jax.tree.map(with_weight, terms, self._parameters(x)[0]))

    def _residual(self, x: Any, move: Any, step: Any) -> Any:
        return jax.tree.map(jnp.abs, self._signed_residual(x, move, step))


class GroupL2(AbstractRegularizer):
    """The sum of weight times Euclidean norm over the vectors along the last axis."""

    weight: Any = 1.0
    _coupled_axes: ClassVar[int] = 1

    def __check_init__(self) -> None:
        require_nonnegative("weight", self.weight)

    def value(self, u: Any) -> Array:
        u = as_floats(u)
        weight = match_parameter("weight", self.weight, u, drop_axes=1)
        return _total(jax.tree.map(lambda u, w: w * safe_norm(u)[..., 0], u, weight))

    def _prox(self, z: Any, step: Any, mu: Any) -> Any:
        def shrink(z: Array, mu: Array | None, step: Array, weight: Array) -> Array:
            return z - shrink_to_ball(z, step[..., :1] * weight[..., None], per_vector(mu))

        weight = match_parameter("weight", self.weight, z, drop_axes=1)
        return map_leaves(shrink, z, mu, step, weight)


class Prox(AbstractOpaque, AbstractRegularizer):
    """The convex J whose prox is `fn(u, step)`, for a scalar `step`.

    Args:
        fn: Returns the minimiser over v of step J(v) + |v - u|² / 2.
        value: J(u) itself. Only the diagnostics need it.
    """

    value_fn: Callable[[Any], Array] | None

    def __init__(
        self, fn: Callable[[Any, Array], Any], value: Callable[[Any], Array] | None = None
    ) -> None:
        self.fn = as_pytree_function("fn", fn)
        self.value_fn = None if value is None else as_pytree_function("value", value)

    def value(self, u: Any) -> Array:
        if self.value_fn is None:
            raise ValueError("This needs J itself: pass `value=` to `Prox`.")
        return self.value_fn(u)

    def _traced(self, u: Any) -> Any:
        step = jax.ShapeDtypeStruct((), jax.tree.leaves(u)[0].dtype)
        value = self.value_fn and Traced(self.value_fn, (u,), may_fail=True)
        return Prox(Traced(self.fn, (u, step)), value)

    def _bind(self, u: Any) -> Any:
        return self._with_closure_exposed(u, jnp.ones((), jax.tree.leaves(u)[0].dtype))

    def _prox(self, z: Any, step: Any, mu: Any) -> Any:
        return self.fn(z, next(s for s in jax.tree.leaves(step) if s.size).ravel()[0])
