"""Counting the projections of a step in its trace, so that no solve pays for a counter."""

from typing import Any

import jax
from jax import Array
from jax.extend import core

from .._jax.control import replace
from .._model.binding import bind
from .._model.blocks import Block
from .._model.tracing import traced
from .._solvers.base import AbstractSolver, Request


@jax.jit
def _projection(x: Array) -> Array:
    return x


class _Marked(Block):
    def prox(self, z: Array, step: Any = 1.0, mu: Any = None) -> Array:
        return _projection(super().prox(z, step, mu))


def _count(jaxpr: Any) -> int | None:
    total = 0
    for eqn in jaxpr.eqns:
        inner = [_count(body) for body in core.jaxprs_in_params(eqn.params)]
        if None in inner or (any(inner) and eqn.primitive.name in ("while", "cond")):
            return None
        total += sum(filter(None, inner)) * eqn.params.get("length", 1)
        total += eqn.params.get("name") == "_projection"
    return total


def projections_per_step(solver: AbstractSolver, problem: Any, u0: Any, args: Any) -> int | None:
    """None where that varies, as it does with an inner loop."""
    problem = traced(problem, u0, args)
    found: list[int | None] = [None]

    def trace() -> None:
        kkt, x, p = bind(problem, u0)
        kkt = replace(kkt, primal=_Marked(kkt.primal.term, kkt.primal.layout))
        prepared = problem.trace_options(solver)._prepare(kkt, Request())
        if prepared._traits(kkt).can_unroll:
            state = prepared._init(kkt, kkt.evaluate(x, p))
            found[0] = _count(jax.make_jaxpr(lambda: prepared._step(kkt, state))().jaxpr)

    jax.eval_shape(trace)
    return found[0]
