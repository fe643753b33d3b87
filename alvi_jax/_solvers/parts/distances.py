"""The term φ(x, y) of a gap function, and the subproblem that it defines.

Each kind works on the x block, and gives φ, its gradient in y, and its slope in x towards y.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._common.numerics import by_precision, divide, eps_of, max_norm, norm, sizes
from ..._common.trees import Layout
from ..._jax.lapack import serial
from ..._model.kkt import KKT
from ...sets._box import Everything
from ..base import AbstractSolver
from .inner import inner_point, solve_inner, subproblem

_NEARBY = 1e-3  # the share of the point's size over which a curvature is measured
_QUADRATIC = 1e-3  # how far φ may be from quadratic for Simpson's rule to be exact enough


class AbstractDistance(eqx.Module):
    @abc.abstractmethod
    def gradient(self, x: Array, y: Array) -> Array:
        """∇_y φ(x, y)."""

    def value(self, x: Array, y: Array) -> Array:
        return 0.5 * jnp.sum(self.gradient(x, y) * (y - x))

    def drift(self, x: Array, y: Array) -> Array:
        """∇_x φ(x, y) · (y - x)."""
        return -2 * self.value(x, y)

    def curvature(self, x: Array, move: Array, default: Any) -> Array:
        """That of φ in y, a short way from x along `move`."""
        x, move = jax.lax.stop_gradient((x, move))
        nearby = x + jnp.minimum(divide(_NEARBY * max_norm(sizes(x)), max_norm(move)), 0.5) * move
        found = divide(norm(jax.lax.stop_gradient(self.gradient(x, nearby))), norm(nearby - x))
        return jnp.where(jnp.isfinite(found) & (found > 0), found, default)

    def minimize(
        self, kkt: KKT, x: Array, force: Array, alpha: Array, inner: AbstractSolver
    ) -> Array:
        """The y in U that minimises force · y + J(y) + φ(x, y) / α. It never evaluates G."""
        sub = subproblem(kkt, _Approximation(self, x, force, alpha), lifted=False)
        step = alpha / self.curvature(x, kkt.primal.prox(x - alpha * force, alpha) - x, 1.0)
        return solve_inner(inner, sub, inner_point(x, force), step, by_precision(x, 1e-8, 1e-4))


class _Approximation(eqx.Module):
    """The subproblem's operator, which stands in for G."""

    distance: AbstractDistance
    x: Array
    force: Array
    alpha: Array

    def __call__(self, y: Array) -> Array:
        return self.force + self.distance.gradient(self.x, y) / self.alpha


class Diagonal(AbstractDistance):
    """φ = Σ weights (y - x)² / 2, for a scalar or a vector of weights."""

    weights: Array

    def gradient(self, x: Array, y: Array) -> Array:
        return self.weights * (y - x)

    def minimize(
        self, kkt: KKT, x: Array, force: Array, alpha: Array, inner: AbstractSolver
    ) -> Array:
        if self.weights.ndim and not kkt.primal.separable:
            return super().minimize(kkt, x, force, alpha, inner)
        step = alpha / self.weights
        return kkt.primal.prox(x - step * force, step)


class Dense(AbstractDistance):
    """φ = (y - x)ᵀ M (y - x) / 2. An asymmetric M has a subproblem, but no gap function."""

    matrix: Array

    def gradient(self, x: Array, y: Array) -> Array:
        return self.matrix @ (y - x)

    def minimize(
        self, kkt: KKT, x: Array, force: Array, alpha: Array, inner: AbstractSolver
    ) -> Array:
        if isinstance(kkt.primal.term, Everything):
            return x - alpha * serial(jnp.linalg.solve, self.matrix, force)
        return super().minimize(kkt, x, force, alpha, inner)


class Bregman(AbstractDistance):
    """The user's fn(x, y), less its tangent in y at y = x."""

    fn: Callable[[Any, Any], Any]
    layout: Layout = eqx.field(static=True)

    def _flat(self, x: Array, y: Array) -> Array:
        value = jnp.asarray(self.fn(self.layout.unflatten(x), self.layout.unflatten(y)), x.dtype)
        if value.ndim:
            raise ValueError(f"The function φ(x, y) must return a scalar, got {value.shape}.")
        return value

    def gradient(self, x: Array, y: Array) -> Array:
        return jax.grad(self._flat, 1)(x, y) - jax.grad(self._flat, 1)(x, x)

    def value(self, x: Array, y: Array) -> Array:
        """Differences of fn cancel for a short move, so there Simpson's rule takes over."""
        move = y - x
        end, middle = (jnp.sum(self.gradient(x, at) * move) for at in (y, x + move / 2))
        quadratic = jnp.abs(2 * middle - end) <= _QUADRATIC * end
        quadratic |= max_norm(move) <= eps_of(x) ** 0.5 * max_norm(sizes(x))
        base, slope = jax.jvp(lambda at: self._flat(x, at), (x,), (move,))
        return jnp.where(quadratic, (4 * middle + end) / 6, self._flat(x, y) - base - slope)

    def drift(self, x: Array, y: Array) -> Array:
        return jax.jvp(lambda at: self.value(at, y), (x,), (y - x,))[1]
