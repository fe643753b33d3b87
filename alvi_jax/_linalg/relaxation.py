"""Fixed-point iterations for a well-conditioned operator, as a network has.

A step is a product with the weights and a prox, with nothing to factorise for one instance.
Under `vmap`, instances that share their weights share each product.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import by_precision, divide, eps_of, max_norm, norm, probe, sizes
from .._jax.control import in_any_lane, least_of_lanes, select
from .._model.kkt import KKT
from . import anderson
from .jacobian import Linear
from .system import inverse_of

_SIZES = range(64, 1025)  # smaller problems are quick anyway, and larger ones costly to invert
_ROUND = 4  # steps between checks
_SHRINK = 0.6  # what a round must do to the length of a step
_MAX_STEPS = 320
_PATIENCE = 64  # steps, within which an accelerated run must make progress
_HALVINGS = 6, 30  # of the step: for any operator, and for a strongly monotone one
MEMORY = 5


def _has_dense_weights(kkt: KKT) -> bool:
    return kkt.structure.work >= kkt.n**2


def applies(kkt: KKT) -> bool:
    return kkt.m == 0 and kkt.n in _SIZES and _has_dense_weights(kkt) and kkt.primal.separable


def contracts(kkt: KKT) -> bool:
    """Whether `accelerate` is sure to converge, where an inverse would dwarf the weights."""
    return kkt.structure.strongly_monotone and not _has_dense_weights(kkt)


class Until(NamedTuple):
    """When an iteration ends."""

    rtol: Any  # on the move, relative to the point
    atol: Any = 0.0  # on the move over the step length
    max_steps: Any = _MAX_STEPS
    persists: bool = False  # whether it goes on however slowly it converges


def _iterate(
    step: Callable[[Any], Any], first: Any, like: Array, until: Until | None
) -> tuple[Any, Array]:
    """Returns the last state and the steps. A state begins with the point, the move that led to it
    and the step length."""
    until = until or Until(by_precision(like, 1e-13, 5e-7))
    shrink = 1.0 if until.persists else _SHRINK
    limit = until.max_steps if until.persists else jnp.minimum(until.max_steps, _MAX_STEPS)

    def one_round(carry: tuple[Any, Array, Array, Array]) -> tuple[Any, Array, Array, Array]:
        state, least, going, steps = carry
        # A count of each instance's own would cost a select of the state at every step.
        allowed = steps < limit
        end = least_of_lanes(jnp.where(allowed, jnp.minimum(steps + _ROUND, limit), steps + _ROUND))
        state = select(allowed, jax.lax.fori_loop(steps, end, lambda _, s: step(s), state), state)
        point, move, length = state[:3]
        small = max_norm(move) <= until.rtol * max_norm(point) + until.atol * jnp.minimum(length, 1)
        distance = norm(move) / length
        return state, distance, going & ~small & (distance < shrink * least), end

    # Instances that have finished go on with the rest, which is cheaper than holding them.
    state, _, _, steps = jax.lax.while_loop(
        lambda carry: in_any_lane(carry[2] & (carry[3] < limit)),
        one_round,
        (first, jnp.full((), jnp.inf, like.dtype), jnp.ones((), bool), jnp.zeros((), jnp.int32)),
    )
    return state, jnp.minimum(steps, limit)


def reflected_resolvent(matrix: Array) -> tuple[Array, Array]:
    """A step s that suits H, and 2 (I + s H)⁻¹ - I."""
    step = divide(len(matrix) ** 0.5, norm(matrix), 1.0)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return step, 2 * inverse_of(identity + step * matrix) - identity


def split(
    step: Array, reflection: Array, prox: Linear, x: Array, force: Array, until: Until | None = None
) -> tuple[Array, Array]:
    """Peaceman and Rachford's method for an affine operator whose value at `x` is `force`, as in
    Winston and Kolter, "Monotone Operator Equilibrium Networks". `prox` must take `step`."""
    pull, push = x + step * force, x - step * force

    def advance(old: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z = push + reflection @ (2 * prox(old[0]) - old[0] - pull)
        return z, z - old[0], step

    (z, _, _), steps = _iterate(advance, (push, x, step), x, until)
    return prox(z), steps


def descend(
    field: Linear,
    prox: Callable[[Array, Array], Array],
    x: Array,
    force: Array,
    until: Until | None = None,
) -> tuple[Array, Array]:
    """Projected steps against `field`, each of the length that would have suited the last."""

    def advance(old: tuple[Array, ...]) -> tuple[Array, ...]:
        x, _, _, force, step = old
        point = prox(x - step * force, step)
        move, new = point - x, field(point)
        change = jnp.where(move == 0, 0.0, new - force)
        suited = divide(jnp.sum(move * change), jnp.sum(change * change))
        return point, move, step, new, jnp.where(suited > 0, suited, step)

    slope = jax.jvp(field, (x,), (probe(x),))[1]
    step = divide(jnp.abs(jnp.sum(probe(x) * slope)), jnp.sum(slope * slope), 1.0)
    (x, *_), steps = _iterate(advance, (x, x, step, force, step), x, until)
    return x, steps


def accelerate(
    field: Linear,
    prox: Callable[[Array, Array], Array],
    x: Array,
    force: Array,
    until: Until,
    monotone: bool,
    memory: int = MEMORY,
) -> tuple[Array, Array]:
    """Projected steps of one length, with Anderson's acceleration; the length halves if they fail.

    With `monotone`, a plain step fails unless it shrinks the residual by a share of order length².
    On a strongly monotone field short steps shrink it by a share of order length, so the halving
    ends and the steps converge.
    """
    move = prox(x + eps_of(x) ** (1 / 3) * sizes(x) * probe(x), jnp.asarray(eps_of(x), x.dtype)) - x
    change = jnp.where(move == 0, 0.0, field(x + move) - force)
    suited = divide(norm(move), norm(change), 1.0)
    # A unit step is the plain iteration of z = cell(z), if the field is z - cell(z).
    is_unit = (
        ~jnp.isfinite(suited) | (suited == 0) | ((jnp.abs(jnp.log2(suited)) < 1) & (not monotone))
    )
    longest = jnp.where(is_unit, 1.0, suited)

    def one_run(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, share, going, steps = carry
        step = share * longest
        limits = anderson.Limits(
            rtol=share * until.rtol,
            max_steps=jnp.where(going, until.max_steps - steps, 0).astype(x.dtype),
            atol=until.atol * jnp.minimum(step, 1),
            growth=1 - 1e-3 * share**2 if monotone else 4.0,
            patience=jnp.inf if monotone else _PATIENCE,
        )
        run = anderson.iterate(lambda z: prox(z - step * field(z), step), x, memory, limits)
        found = run.progress
        steps += jnp.where(going, found.evals.astype(steps.dtype) - 1, 0)
        again = (found.ending == anderson.FAILED) & (share > 0.5 ** _HALVINGS[monotone])
        again &= (found.least > 10 * eps_of(x) * norm(run.best)) & (found.least < jnp.inf)
        again &= going & (steps < until.max_steps)
        # The next run evaluates its start again, which counts as a step.
        return (
            jnp.where(going, run.best, x),
            jnp.where(again, share / 2, share),
            again,
            steps + again.astype(steps.dtype),
        )

    first = x, jnp.ones((), x.dtype), jnp.ones((), bool), jnp.zeros((), jnp.int32)
    x, share, _, steps = jax.lax.while_loop(lambda carry: in_any_lane(carry[2]), one_run, first)
    # A mixed point only nears the bounds. A last step lands on them.
    pushed = x - share * longest * field(x)
    landed = prox(pushed, share * longest)
    return jnp.where(jnp.all(landed == pushed), x, landed), steps
