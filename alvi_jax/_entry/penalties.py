"""The check on soft constraints whose weights dwarf the operator.

Violated rows push with their whole weight. Where such pushes cancel, their rounding can hide G, and
then points far from the solution pass the stopping test. The solution of an exact penalty stops
moving once its weight is large, so a true one stays put when the weight is lowered until G shows.

Each entry of G has its own units, so the least of them sets how far the weights fall. The larger
ones may then overpower the rows, and a move that adds to their violation proves nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import by_precision, divide, eps_of, finite_or, max_norm, probe
from .._jax.control import in_any_lane, placeholder, replace, select
from .._model.blocks import Terms, with_weights
from .._model.kkt import KKT
from .._run import solution as codes
from .._run.driver import Outcome
from .._stopping.tolerance import default_rtol

# Pairs of constants hold the value for float64, then that for float32.
_HIDING = 1e10, 3e4  # pushes this many times G round it by 1e-6, or by 3e-3
_CHANCE = 5  # one entry of G among many may be this much smaller than the rest
_SHOWING = 1e7, 1e3  # the ratio at which the check runs
_MODERATE = 1e-2  # of the lowered weights: those below this stay as they are
_STAYED = 1e-6, 3e-3  # a move, beside the distance by which the rows are violated
_ROUNDED = 1e-10, 1e-4  # or beside the entry
_ROUNDINGS = 30  # a violation has grown if it has by this many


class _Pushes(NamedTuple):
    overall: Array  # the violated rows' force over G, on the entries that are free
    ratios: Array  # for each entry, that or its own ratio
    distance: Array  # over which that force would do the work of the penalty
    weight: Array  # the largest of those rows'
    terms: Array  # the size of the penalty's terms


def _pushes(kkt: KKT, x: Array, p: Array) -> _Pushes:
    point, push = kkt.evaluate(x, p), kkt.linearize(x)[1]
    full = jnp.where(kkt.rows_of(kkt.structure.soft_rows), 2 * p - kkt.dual.prox(2 * p), 0.0)
    free = ~kkt.domain.is_active(x, point.force)

    def sizes(force: Array) -> Array:
        return jnp.where(free, jnp.abs(finite_or(force)), 0.0)

    # Each row is turned to push along one direction, so that opposed ones do not cancel.
    slopes = jax.jvp(kkt.theta, (x,), (jnp.where(free, probe(x), 0.0),))[1]
    pushed = finite_or(push(jnp.copysign(full, slopes)))
    force, penalty = sizes(pushed), jnp.abs(jnp.sum(jnp.where(full != 0, full * point.theta, 0.0)))
    distance = divide(penalty, max_norm(force))
    moved = kkt.bounded_operator(kkt.domain.prox(x + distance * probe(x)))
    size = jnp.maximum(sizes(point.g), sizes(moved))
    overall = divide(max_norm(force), max_norm(size))
    # A run that is not polished leaves an imbalance above the rounding, which hides G sooner.
    left = jnp.minimum(sizes(kkt.natural_parts(point)[0]), default_rtol(x) * force)
    ratios = jnp.maximum(overall, divide(jnp.maximum(force, left / eps_of(x)), _CHANCE * size))
    terms = penalty + jnp.sum(jnp.abs(pushed * x))
    return _Pushes(overall, ratios, distance, max_norm(full), terms)


def _hides(ratio: Array) -> Array:
    return ratio > by_precision(ratio, *_HIDING)


def hides_operator(kkt: KKT, x: Array, p: Array) -> Array:
    """Whether the rounding of the soft rows' forces matters beside some entry of G."""
    return _hides(max_norm(_pushes(kkt, x, p).ratios))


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


def _is_confirmed(
    lowered: KKT, factor: Array, pushes: _Pushes, first: Outcome, second: Outcome
) -> Array:
    """Whether the run with lowered weights leaves the hidden entries of `first` standing."""
    x, hidden = first.x, _hides(pushes.ratios)
    allowed = by_precision(x, *_STAYED) * pushes.distance + by_precision(x, *_ROUNDED) * jnp.abs(x)
    stayed = jnp.all(~hidden | (jnp.abs(second.x - x) <= allowed))
    theta, slopes = jax.jvp(lowered.theta, (x,), (jnp.where(hidden, probe(x), 0.0),))
    added = second.p * lowered.theta(second.x) - lowered.dual.prox(first.p) * theta
    rows = lowered.rows_of(lowered.structure.soft_rows) & (slopes != 0)
    added = jnp.sum(jnp.where(rows, finite_or(added), 0.0))
    overpowered = ~_hides(pushes.overall) & (added > _ROUNDINGS * eps_of(x) * factor * pushes.terms)
    return (second.code == codes.CONVERGED) & (stayed | overpowered)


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
        factor = by_precision(x0, *_SHOWING) / max_norm(pushes.ratios)
        factor = jnp.where(again & wanted, factor, 1.0)
        # Under `vmap`, a start of NaN ends the run of an instance that needs no check.
        start = select(again, (jnp.where(wanted, first.x, jnp.nan), factor * first.p), (x0, p0))
        lowered = _lowered(kkt, factor, pushes.weight)
        new = run(lowered, *start)
        confirmed = _is_confirmed(lowered, factor, pushes, first, new)
        evals = first.stats.operator_evals + jnp.where(wanted, new.stats.operator_evals, 0)
        first = replace(first, stats=codes.Stats(first.stats.steps, evals))
        pushes = _pushes(kkt, new.x, new.p)
        hidden = (new.code == codes.CONVERGED) & _hides(max_norm(pushes.ratios))
        outcome = select(again, _stalled_if(wanted & ~confirmed, first), new)
        return jnp.ones((), bool), hidden & ~again, outcome, pushes

    blank = placeholder(lambda: (run(kkt, x0, p0), _pushes(kkt, x0, p0)))
    begin = jnp.zeros((), bool), jnp.ones((), bool), *blank
    return jax.lax.while_loop(lambda carry: in_any_lane(carry[1]), turn, begin)[2]
