"""Telling a warm start from a cold one. A wrong guess costs only time."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._common.numerics import divide, finite_or, probe
from ..._model.kkt import KKT, Point

_NEAR = 0.1  # the relative distance from a solution
_ACTIVE = 0.01  # the relative slack of a row that is taken to be active
_PERTURBATION = 1e-3


def is_near_solution(kkt: KKT, point: Point) -> Array:
    """Whether the forces nearly balance, beside their own terms. Costs one evaluation of G."""
    w = point.w
    x, p = kkt.split(w + _PERTURBATION * probe(w) * w)
    change = kkt.evaluate(kkt.domain.prox(x), p).field - point.field
    terms = jnp.where(kkt.is_active(point), 0.0, finite_or(jnp.abs(change))) / _PERTURBATION
    distance = kkt.natural_map(point, divide(kkt.pool(jnp.abs(w)), kkt.pool(terms), 1.0))
    balanced = distance @ terms < _NEAR * (jnp.abs(w) @ terms)
    if not kkt.m:
        return balanced
    # A row whose multiplier is zero exerts no force, so its violation is judged apart.
    unseen = jnp.where(point.p == 0, jnp.abs(kkt.dual.prox(point.theta)), 0.0)
    return balanced & (
        jnp.mean(jnp.minimum(divide(unseen, _row_terms(kkt, point), 0.0), 1)) < _NEAR
    )


def _row_terms(kkt: KKT, point: Point) -> Array:
    x = point.x
    slopes = (jax.jvp(kkt.theta, (x,), (v,))[1] for v in (x, x * probe(x)))
    return jnp.maximum(*(finite_or(jnp.abs(slope)) for slope in slopes))


def lacks_multipliers(kkt: KKT, point: Point) -> Array:
    """Whether the point may be a solution but for its multipliers, which are zero."""
    if not kkt.m:
        return jnp.zeros((), bool)
    active = jnp.abs(point.theta) <= _ACTIVE * _row_terms(kkt, point)
    met = kkt.dual.prox(point.theta) == 0
    return jnp.all((point.p == 0) & (active | met)) & jnp.any(active) & jnp.any(point.x != 0)
