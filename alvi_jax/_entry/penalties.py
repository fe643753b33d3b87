"""The check on soft constraints whose weights dwarf the operator.

Violated rows push with their whole weight. Where such pushes cancel, their rounding can hide G, and
then points far from the solution pass the stopping test. The solution of an exact penalty stops
moving once its weight is large, so a true one stays put when the weight is lowered until G shows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import by_precision, divide, finite_or, max_norm, probe
from .._jax.control import in_any_lane, placeholder, replace, select
from .._model.blocks import Terms, with_weights
from .._model.kkt import KKT
from .._run import solution as codes
from .._run.driver import Outcome

# Pairs of constants hold the value for float64, then that for float32.
_HIDING = 1e10, 3e4  # pushes this many times G round it by 1e-6, or by 3e-3
_SHOWING = 1e7, 1e3  # the ratio at which the check runs
_MODERATE = 1e-2  # of the lowered weights: those below this stay as they are
_STAYED = 1e-6, 3e-3  # a move, beside the distance by which the rows are violated
_ROUNDED = 1e-10, 1e-4  # or beside the point


class _Pushes(NamedTuple):
    ratio: Array  # of the violated rows' force to G, on the entries that are free
    distance: Array  # over which that force would do the work of the penalty
    weight: Array  # the largest of those rows'


def _pushes(kkt: KKT, x: Array, p: Array) -> _Pushes:
    point, push = kkt.evaluate(x, p), kkt.linearize(x)[1]
    full = jnp.where(kkt.rows_of(kkt.structure.soft_rows), 2 * p - kkt.dual.prox(2 * p), 0.0)
    free = ~kkt.domain.is_active(x, point.force)

    def largest(force: Array) -> Array:
        return max_norm(jnp.where(free, finite_or(force), 0.0))

    # Each row is turned to push along one direction, so that opposed ones do not cancel.
    slopes = jax.jvp(kkt.theta, (x,), (jnp.where(free, probe(x), 0.0),))[1]
    force = largest(push(jnp.copysign(full, slopes)))
    distance = divide(jnp.abs(jnp.sum(jnp.where(full != 0, full * point.theta, 0.0))), force)
    moved = kkt.bounded_operator(kkt.domain.prox(x + distance * probe(x)))
    size = jnp.maximum(largest(point.g), largest(moved))
    return _Pushes(divide(force, size), distance, max_norm(full))


def hides_operator(kkt: KKT, x: Array, p: Array) -> Array:
    """Whether the rounding of the soft rows' forces matters beside G."""
    return _pushes(kkt, x, p).ratio > by_precision(x, *_HIDING)


def _lowered(kkt: KKT, factor: Array, largest: Array) -> KKT:
    def lower(weight: Array) -> Array:
        kept = jnp.minimum(jnp.abs(weight), _MODERATE * factor * largest)
        return jnp.copysign(jnp.maximum(factor * jnp.abs(weight), kept), weight)

    terms, soft = kkt.dual.term, kkt.structure.soft_rows
    assert isinstance(terms, Terms)
    own = [
        with_weights(lower, term) if is_soft else term
        for term, is_soft in zip(terms.sets, soft, strict=False)
    ]
    return replace(kkt, dual=replace(kkt.dual, term=Terms((*own, *terms.sets[len(own) :]))))


def _stalled_if(condition: Array, outcome: Outcome) -> Outcome:
    refused = condition & (outcome.code == codes.CONVERGED)
    return replace(outcome, code=jnp.where(refused, codes.STALLED, outcome.code))


def stalled_if_hidden(kkt: KKT, outcome: Outcome) -> Outcome:
    """For a run that cannot be repeated."""
    if not any(kkt.structure.soft_rows):
        return outcome
    return _stalled_if(hides_operator(*jax.lax.stop_gradient((kkt, outcome.x, outcome.p))), outcome)


def with_weights_checked(
    run: Callable[[KKT, Array, Array], Outcome], kkt: KKT, x0: Array, p0: Array
) -> Outcome:
    """`run`, and once more with lower weights if they hide G. Like the rest of the stopping test,
    that counts as evaluations but not as steps."""
    if not any(kkt.structure.soft_rows):
        return run(kkt, x0, p0)
    run = jax.jit(run)  # one trace gives the shapes and both runs

    def turn(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        again, wanted, first, pushes = carry
        factor = jnp.where(again & wanted, by_precision(x0, *_SHOWING) / pushes.ratio, 1.0)
        # Under `vmap`, a start of NaN ends the run of an instance that needs no check.
        start = select(again, (jnp.where(wanted, first.x, jnp.nan), factor * first.p), (x0, p0))
        new = run(_lowered(kkt, factor, pushes.weight), *start)
        allowed = by_precision(x0, *_STAYED) * pushes.distance
        allowed += by_precision(x0, *_ROUNDED) * max_norm(first.x)
        stayed = (new.code == codes.CONVERGED) & (max_norm(new.x - first.x) <= allowed)
        evals = first.stats.operator_evals + jnp.where(wanted, new.stats.operator_evals, 0)
        first = replace(first, stats=codes.Stats(first.stats.steps, evals))
        pushes = _pushes(kkt, new.x, new.p)
        hidden = (new.code == codes.CONVERGED) & (pushes.ratio > by_precision(x0, *_HIDING))
        outcome = select(again, _stalled_if(wanted & ~stayed, first), new)
        return jnp.ones((), bool), hidden & ~again, outcome, pushes

    blank = placeholder(lambda: (run(kkt, x0, p0), _pushes(kkt, x0, p0)))
    begin = jnp.zeros((), bool), jnp.ones((), bool), *blank
    return jax.lax.while_loop(lambda carry: in_any_lane(carry[1]), turn, begin)[2]
