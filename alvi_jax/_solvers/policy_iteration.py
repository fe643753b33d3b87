"""Howard's policy iteration, for an affine problem on a box whose matrix is tridiagonal.

Each step holds some entries on their bounds and solves for the others. It then holds those that
left the box, and frees those that their force no longer holds. Time-stepping schemes, whose start
is the last solution, need only a few such steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model.kkt import KKT
from .._sparse.jacobian import SparsePlan, plan_for
from .base import Traits, count
from .direct import AbstractDirect, State
from .parts.barrier import box_of

_MOST_STEPS = 200  # which cost about as much as an interior-point solve


class _Policy(NamedTuple):
    x: Array
    g: Array
    side: Array  # -1 or 1 for an entry that is held on its lower or upper bound, and otherwise 0
    changed: Array
    steps: Array


def applies(kkt: KKT, plan: SparsePlan) -> bool:
    band = plan.solver.band
    return kkt.m == 0 and plan.structure.totals == 0 and band is not None and band.width <= 1


class PolicyIteration(AbstractDirect):
    def _traits(self, kkt: KKT) -> Traits:
        stages = (("PolicyIteration", "banded"),)
        return Traits(stages, 16 * kkt.n, is_direct=True, needs_lapack=True)

    def _pass(self, kkt: KKT, state: State) -> tuple[Array, Array, Array, Array, Any]:
        plan, start, (lower, upper) = plan_for(kkt, "sparse"), state.point, box_of(kkt)
        assert plan is not None
        matrix = plan.at(kkt, start.x, start.p)

        def sides(x: Array, g: Array) -> Array:
            # Entries on a bound with no force are free, or they would be freed one a step.
            below = (x < lower) | ((x == lower) & (g > 0)) | (lower == upper)
            above = (x > upper) | ((x == upper) & (g < 0))
            return jnp.where(below, -1, above.astype(jnp.int8))

        def improve(old: _Policy) -> _Policy:
            held, bound = old.side != 0, jnp.where(old.side < 0, lower, upper)
            free = (~held).astype(old.x.dtype)
            solve = plan.solver.factor(matrix.shifted(free, jnp.ones_like(free), 1 - free))
            x = jnp.where(held, bound, old.x + solve(jnp.where(held, bound - old.x, -old.g)))
            side = sides(x, g := kkt.operator(x))
            return _Policy(x, g, side, jnp.any(side != old.side), old.steps + 1)

        end = jax.lax.while_loop(
            lambda policy: (
                policy.changed & (policy.steps < jnp.minimum(state.remaining, _MOST_STEPS))
            ),
            improve,
            _Policy(start.x, start.g, sides(start.x, start.g), jnp.ones((), bool), count(0)),
        )
        x = jnp.clip(end.x, lower, upper)
        return x, start.p, end.steps, plan.products + end.steps, ~end.changed
