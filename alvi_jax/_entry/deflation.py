"""Newton's method with known solutions divided out, after Farrell, Croci and Surowiec, "Deflation
for semismooth equations".

The equations are those of the normal map, so G is evaluated only inside the domain. They are
multiplied by 1 + 1 / distance² for each known solution, which only rescales the Newton step. There
is no line search, as it would hold the iterate in the basins that are already known.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import all_finite, by_precision, divide, eps_of, finite_or, max_norm
from .._jax.control import select
from .._jax.lapack import serial
from .._linalg.krylov import gmres
from .._model.kkt import KKT
from .._solvers.base import count

DENSE_ORDER = 500  # up to here the steps are factorised
_STEPS = 40  # Newton's method that has not arrived by then is lost, and a fresh start is cheaper
_LONGEST_STEP = 0.6  # relative to each entry: longer steps overshoot the small faces of a domain
_SMOOTHING = 0.05  # of the kinks, beside the residual: it makes every face's Jacobian invertible
_CLOSE = 1e-8, 1e-4  # the residual at which a solver can take over, in float64 and in float32


class Frame(eqx.Module):
    """Units for x and p, from a sample of the region that is searched."""

    size: Array
    step: Array  # size over the change in F

    @classmethod
    def of(cls, kkt: KKT, width: Array, samples: Array) -> "Frame":
        points = jax.vmap(lambda x: kkt.evaluate(x, kkt.dual.layout.zeros()))(samples)

        def variation(values: Array) -> Array:
            change = jnp.mean(jnp.abs(finite_or(values - jnp.roll(values, 1, axis=0))), axis=0)
            change = jnp.where(change > 0, change, jnp.abs(finite_or(values[0])))
            return jnp.where(
                change > 0, change, jnp.where(jnp.any(change > 0), max_norm(change), 1)
            )

        force, theta = kkt.primal.pool(variation(points.g)), kkt.dual.pool(variation(points.theta))
        # A multiplier is large when its row does as much work as a typical variable.
        size = kkt.pool(jnp.concatenate([width, jnp.mean(force * width) / theta]))
        return cls(size=size, step=size / jnp.concatenate([force, theta]))


def explore(kkt: KKT, frame: Frame, known: Array, filled: Array, x0: Array) -> tuple[Array, ...]:
    """Where Newton's method goes from `x0` while the `filled` rows of `known` repel it. Also
    returns whether that is close to a solution, and the steps taken."""
    size, step, n = frame.size, frame.step, kkt.n

    def point(y: Array, mu: Array) -> Array:
        return kkt.prox(size * y, step, mu * size)

    def repulsion(y: Array, mu: Array) -> Array:
        squares = jnp.sum(((point(y, mu)[None, :n] - known) / size[None, :n]) ** 2, axis=1)
        return jnp.sum(jnp.where(filled, jnp.log1p(divide(1.0, squares)), 0.0))

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        y, mu, _, steps = carry

        def equations(y: Array) -> Array:
            w = point(y, mu)
            return (step * kkt.at(w).field - w) / size + y

        value, slope = jax.linearize(equations, y)
        shift = eps_of(y) ** 0.75  # keeps the step finite where solutions are not isolated

        def regularized(v: Array) -> Array:
            return finite_or(slope(v)) + shift * v

        if y.size <= DENSE_ORDER:
            matrix = jax.vmap(regularized, out_axes=1)(jnp.eye(y.size, dtype=y.dtype))
            newton = serial(jnp.linalg.solve, matrix, -value)
        else:
            newton = gmres(regularized, -value, 1e-3, max_cycles=1)[0]
        move = newton / (1 - jax.jvp(lambda y: repulsion(y, mu), (y,), (newton,))[1])
        move /= jnp.maximum(max_norm(move / (1 + jnp.abs(y))) / _LONGEST_STEP, 1.0)
        error = jnp.where(
            all_finite(value), jnp.maximum(max_norm(value / (1 + jnp.abs(y))), mu), jnp.nan
        )
        moved = y + finite_or(move), _SMOOTHING * jnp.minimum(error, 1.0) ** 1.5
        return *select(error > close, moved, (y, mu)), error, steps + 1

    close, one = by_precision(x0, *_CLOSE), jnp.ones((), x0.dtype)
    start = jnp.concatenate([x0, kkt.dual.layout.zeros()]) / size
    y, mu, error, steps = jax.lax.while_loop(
        lambda carry: (carry[2] > close) & (carry[3] < _STEPS),
        advance,
        (start, _SMOOTHING * one, one, count(0)),
    )
    return point(y, 0 * mu), error <= close, steps
