"""A set's part of the stopping test: its row errors, its step to a face, and its perturbation.

A row's error is the force that its set does not absorb, over the size of the row's own terms. The
defaults here need only the prox, and suit a set that couples its entries. `terms` is positive.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import by_precision, tiny_of


def rounding_weight(like: Any) -> float:
    """How much a term counts if it can only add rounding. At the default tolerance, that allows
    it 450 units in the last place in float64, and 3 in float32."""
    return by_precision(like, 1e-4, 0.04)


def resolution(like: Any) -> float:
    """How much an entry's own size counts where its origin is arbitrary. At the default tolerance,
    that allows it 45 units in the last place in float64, and 20 in float32."""
    return by_precision(like, 1e-5, 0.25)


def coarse_resolution(like: Array) -> float:
    """`resolution`, after a projection has rounded."""
    return min(10 * resolution(like), 1.0)


def secant_length(like: Any) -> float:
    """The relative move over which slopes are measured."""
    return by_precision(like, 1e-5, 2e-4)


def coupling_weight(like: Any) -> float:
    """How much the largest row of a coupled set counts in the others, whose projection it blurs."""
    return by_precision(like, 1e-3, 0.3)


def fill_like(tree: Any, value: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.full_like(leaf, value), tree)


def step_ratio(size: Array, terms: Array) -> Array:
    """The step at which `terms` moves an entry by `size`. At zero any short step shows the face."""
    limit = tiny_of(size) ** -0.9
    return jnp.clip(jnp.where(size > 0, size, tiny_of(size) ** 0.25) / terms, 1 / limit, limit)


class AbstractRowTest(eqx.Module):
    @abc.abstractmethod
    def _prox(self, z: Any, step: Any, mu: Any) -> Any:
        """The prox at `z`, smoothed by `mu` unless that is None."""

    @abc.abstractmethod
    def _pool(self, scale: Any) -> Any:
        """Give each group of coupled entries its largest scale."""

    @property
    def _is_flat_at_origin(self) -> bool:
        """Whether any short step shows the face at the origin."""
        return False

    def _offsets(self, x: Any) -> Any:
        """`x` as the prox measures it."""
        return x

    def _sizes(self, x: Any, weight: Callable[[Array], float]) -> Any:
        """|x|, plus `weight` times whatever else the prox rounds it against."""
        return jax.tree.map(jnp.abs, x)

    def _reach(self, x: Any) -> Any:
        """How large each entry counts when it is perturbed."""
        return self._sizes(x, rounding_weight)

    def _doubt(self, x: Any) -> Any:
        """The same for a move that nothing limits. A set with no origin of its own needs less."""
        return self._reach(x)

    def _perturbed(self, x: Any, move: Any) -> Any:
        """A point of the set near x + move."""
        return self._prox(jax.tree.map(jnp.add, x, move), fill_like(x, 1), None)

    def _support_terms(self, x: Any, terms: Any) -> Any:
        """The largest terms of each group, among its nonzero entries if it has any."""
        nonzero = jax.tree.map(lambda x, t: jnp.where(x != 0, t, 0.0), self._offsets(x), terms)
        pooled = self._pool(nonzero), self._pool(terms)
        return jax.tree.map(lambda inside, t: jnp.where(inside > 0, inside, t), *pooled)

    def _face_steps(self, x: Any, terms: Any) -> Any:
        """Steps at which a force as large as `terms` moves an entry by its own size."""
        size = self._pool(self._sizes(x, lambda _: 1.0))
        return jax.tree.map(step_ratio, size, self._support_terms(x, terms))

    def _derivative_steps(self, x: Any, force: Any, terms: Any, slopes: Any) -> Any:
        """`_face_steps` for a solution. The origin has no size to go by, yet a set that passes
        through it shows its curvature only to a step of some length: there `slopes` give the step.
        """
        steps = self._face_steps(x, terms)
        if self._is_flat_at_origin:
            return steps

        def chosen(step: Array, size: Array, slope: Array, force: Array) -> Array:
            stiffness = jnp.where(slope > 0, slope, force)
            return jnp.where(size > 0, step, step_ratio(jnp.ones_like(step), stiffness))

        sizes = self._sizes(x, lambda _: 1.0), slopes, jax.tree.map(jnp.abs, force)
        return jax.tree.map(chosen, steps, *map(self._pool, sizes))

    def _weighted_steps(self, x: Any, steps: Any, shape: Any) -> Any:
        """For a weighted term, steps in proportion to `shape` that reach as far as `steps` do."""
        return steps

    def _errors(self, x: Any, force: Any, terms: Any) -> Any:
        loads = jax.tree.map(lambda t, f: t + jnp.abs(f), terms, force)
        step, largest = self._face_steps(x, loads), self._support_terms(x, loads)
        z = jax.tree.map(lambda x, step, f: x - step * f, x, step, force)

        def error(
            x: Array, f: Array, t: Array, step: Array, top: Array, z: Array, to: Array
        ) -> Array:
            pooled = jnp.abs(x - to) / step / (jnp.minimum(t, top) + coupling_weight(x) * top)
            return jnp.where(to == z, jnp.abs(f) / t, pooled)

        return jax.tree.map(error, x, force, terms, step, largest, z, self._prox(z, step, None))
