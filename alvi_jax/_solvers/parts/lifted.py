"""What the solvers that work on the lifted vector w = (x, p) share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._common.checks import require_positive
from ..._common.numerics import divide, eps_of, finite_or, max_norm, norm, sizes
from ..._model.blocks import Conjugate
from ..._model.kkt import KKT, Point
from ..base import count

# While large multipliers build up, a step at a time, the residual can stay level for long.
PATIENCE = 30_000
RETREAT = 0.25  # shortens a step that met a value that was not finite
_PROBE = 1e-2  # the share of the point's size over which a first slope is measured
_FLAT = 1e3  # a slope that would allow a move of this many times the point's size counts as none
_MAX_SWEEPS = 2000  # of Dykstra's method, which mostly needs a few
_BLOCKED = 1e6  # a force this many times the move that it causes is taken up by a bound


def hidden_term(kkt: KKT) -> Conjugate | None:
    """The conjugate of J, if J acts through a hidden multiplier. That is the last n of p."""
    terms = kkt.dual.term._members  # pyright: ignore[reportAttributeAccessIssue]
    return terms[-1] if len(terms) > kkt.structure.constraint_count else None


def user_rows(kkt: KKT) -> np.ndarray:
    """Which multipliers belong to the user's constraints."""
    return np.arange(kkt.m) < (kkt.m if hidden_term(kkt) is None else kkt.m - kkt.n)


def project(kkt: KKT, w: Array) -> Array:
    """The projection on U × C*. Unlike `kkt.prox`, it leaves J out."""
    x, p = kkt.split(w)
    return jnp.concatenate([kkt.domain.prox(x), jnp.where(user_rows(kkt), kkt.dual.prox(p), p)])


def joint_prox(kkt: KKT, z: Array, step: Any, p: Array) -> tuple[Array, Array]:
    """The prox of J on U: in closed form where there is one, and otherwise by Dykstra's method.

    That starts from the hidden multiplier in `p`. The second result is `p` with the subgradient of
    J at the answer in its place.
    """
    if hidden_term(kkt) is None:
        return kkt.primal.prox(z, step), p

    def sweep(kkt: KKT, z: Array, step: Any, p: Array) -> tuple[Array, Array]:
        x = kkt.domain.prox(z - step * p[-kkt.n :])
        ascent = kkt.dual.prox(p + jnp.pad(x / step, (kkt.m - kkt.n, 0)), 1 / step)
        return x, jnp.where(user_rows(kkt), p, ascent)

    *fixed, start = jax.lax.stop_gradient((kkt, z, step, p))

    def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, new = sweep(*fixed, carry[0])  # pyright: ignore[reportCallIssue]
        size = max_norm(x) / jnp.asarray(fixed[2]) + max_norm(new[-kkt.n :])
        return new, max_norm(new - carry[0]) > 4 * eps_of(z) * size, carry[2] + 1

    first = start, jnp.ones((), bool), count(0)
    found = jax.lax.while_loop(lambda c: c[1] & (c[2] < _MAX_SWEEPS), refine, first)[0]
    # The last sweep carries the derivatives, which so converge over the steps of an unrolled run.
    return sweep(kkt, z, step, found + (p - start))


def bounded(step: Array) -> Array:
    """Keep a step, and its square, far from overflow and underflow."""
    largest = float(jnp.finfo(step.dtype).max) ** 0.4
    return jnp.clip(step, 1 / largest, largest)


def inverse_slope(w: Array, move: Array, change: Array) -> Array:
    """|move| / |change|. It is infinite for a move of rounding size, which shows no slope."""
    w, move, change = jax.lax.stop_gradient((w, move, change))
    distance = norm(move)
    visible = distance > eps_of(w) * norm(w)
    return jnp.where(visible, divide(distance, norm(change), jnp.inf), jnp.inf)


def pinned(old: Point, new: Point, step: Any) -> Array:
    """The entries that the forces at both points pin to a bound, so hard that `step` times the
    force rounds the entry itself away. They say nothing about the step that the others need."""
    outward = jnp.minimum(jnp.abs(old.field), jnp.sign(old.field) * new.field)
    return eps_of(new.w) * step * outward > jnp.abs(new.w) + max_norm(new.w - old.w)


def secant_step(old: Point, new: Point, step: Any = 0.0) -> Array:
    """The inverse slope of F between two points that are a step of length `step` apart."""
    held, changes = pinned(old, new, step), (new.w - old.w, new.field - old.field)
    return inverse_slope(new.w, *(jnp.where(held, 0.0, change) for change in changes))


def first_step(kkt: KKT, start: Point) -> Array:
    """The inverse slope of F a short way downhill. Costs one evaluation of G."""
    kkt, start = jax.lax.stop_gradient((kkt, start))
    size, force, move = max_norm(sizes(start.w)), jnp.abs(start.field), kkt.natural_map(start)
    pull = max_norm(jnp.where(force > _BLOCKED * move, move, force))
    # With no slope to go by, a step moves about as far as the point is large.
    flat = bounded(divide(jnp.maximum(size, 1.0), pull, 1.0))
    short = _PROBE * flat * jnp.minimum(size, 1.0)
    step = secant_step(start, descend(kkt, start.w, start, short), short)
    return bounded(jnp.where((step > 0) & (step < _FLAT * flat), finite_or(step), flat))


def descend(kkt: KKT, w: Array, along: Point, step: Array) -> Point:
    """A projected step from `w` against the field at `along`. Costs one evaluation of G."""
    return kkt.at(kkt.prox(w - step * along.field, step))


def scalar(value: Any, like: Array) -> Array:
    """A solver's option in the working dtype."""
    return jnp.asarray(value, like.dtype)


def require_scalar(name: str, value: Any, check: Callable[..., None] = require_positive) -> None:
    """Raise unless `value` is None, or one number that passes `check`."""
    check(name, value)
    if value is not None and (isinstance(value, list | tuple) or jnp.ndim(value) != 0):
        raise ValueError(f"`{name}` must be a scalar, got {value!r}.")


def require_scalars(name: str, value: Any) -> None:
    """The same, but a vector may hold one number for each instance of `solve_batch`."""
    is_vector = getattr(value, "ndim", 0) == 1
    (require_positive if is_vector else require_scalar)(name, value)
