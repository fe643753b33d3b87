"""Binding a `Solution` to its problem again, for the calls that examine one."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._common.checks import require_instance
from .._model.binding import bind
from .._model.kkt import KKT
from .._model.problem import VI, require_problem
from .._model.tracing import TracedVI, traced
from .._run.solution import Solution
from .._solvers.parts.lifted import hidden_term, joint_prox, user_rows


def traced_answer(problem: VI, sol: Solution, args: Any) -> TracedVI:
    require_problem(problem)
    require_instance("sol", sol, Solution, "the `Solution` that `solve` returns")
    if jnp.ndim(sol.residual):
        raise ValueError(
            f"`sol` must be of one instance, got a batch of shape {sol.residual.shape}. Take "
            "instance i with `jax.tree.map(lambda x: x[i], sol)`."
        )
    return traced(problem, sol.value, args)


def bind_answer(problem: VI, value: Any, multipliers: Any) -> tuple[KKT, Array]:
    """The KKT map and the lifted point. A `Solution` omits the hidden multiplier, so that is found
    again from the prox that leaves a solution where it is."""
    kkt, x, p = bind(problem, value, multipliers=multipliers)
    if hidden_term(kkt) is not None:
        p = jnp.where(user_rows(kkt), p, 0.0)
        p = jnp.where(user_rows(kkt), p, joint_prox(kkt, x - kkt.force(x, p), 1.0, 0 * p)[1])
    return kkt, jnp.concatenate([x, p])


def require_derivative(kkt: KKT, name: str) -> None:
    if not kkt.structure.forward_mode:
        raise TypeError(
            f"`{name}` needs a derivative of the operator, and JAX has none: it calls a callback, "
            "or a function such as `sqrtm`. Give that a `jax.custom_jvp`."
        )
