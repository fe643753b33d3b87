"""What several diagnostics need: a point bound to its problem, J, and the prox of J on U."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._blocks import Conjugate
from .._control import replace
from .._kkt import KKT, bind
from .._numerics import eps_of, max_norm
from .._problem import VI

_MAX_SWEEPS = 2000


def bind_point(problem: VI, value: Any, multipliers: Any, args: Any) -> tuple[KKT, Array, Array]:
    """`bind`, with a zero for the hidden multiplier, if there is one."""
    kkt, x, p = bind(problem, value, args, multipliers)
    if _hidden(kkt) is not None:
        p = p.at[kkt.m - kkt.n :].set(0.0)
    return kkt, x, p


def _hidden(kkt: KKT) -> Conjugate | None:
    terms = kkt.dual.term._members  # pyright: ignore[reportAttributeAccessIssue]
    return terms[-1] if len(terms) > kkt.structure.constraint_count else None


def is_separable(kkt: KKT) -> bool:
    return kkt.primal.separable and _hidden(kkt) is None


def violation(kkt: KKT, theta: Array) -> Array:
    """The projection of Θ on C*, whose norm is the distance from Θ to -C."""
    return kkt.dual.prox(theta)[: kkt.m if _hidden(kkt) is None else kkt.m - kkt.n]


def regularizer_value(problem: VI, kkt: KKT, x: Array) -> Array:
    if problem.regularizer is None:
        return jnp.zeros((), x.dtype)
    return jnp.asarray(problem.regularizer.value(kkt.value(x)), x.dtype)


def joint_prox(kkt: KKT, z: Array, step: Any) -> Array:
    """The prox of J on U: in closed form where there is one, and otherwise by Dykstra's method."""
    hidden = _hidden(kkt)
    if hidden is None:
        return kkt.primal.prox(z, step)
    regularizer = replace(kkt.primal, term=hidden.term)

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, normal, _, sweeps = carry
        y = regularizer.prox(z - normal, step)
        x = kkt.domain.prox(y + normal)
        return x, normal + (y - x), max_norm(y - x) > eps_of(z) * max_norm(z), sweeps + 1

    start = (z, jnp.zeros_like(z), jnp.ones((), bool), jnp.zeros((), jnp.int32))
    return jax.lax.while_loop(lambda c: c[2] & (c[3] < _MAX_SWEEPS), sweep, start)[0]
