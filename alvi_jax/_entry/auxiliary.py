"""`Solution.aux`: the operator's second result, at the solution."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._jax.control import replace
from .._jax.programs import Closed
from .._model.problem import VI
from .._run.solution import Solution, is_differentiable, status_code


def with_aux(solution: Solution, problem: VI, throw: bool) -> Solution:
    """It is evaluated at the differentiable value, so it gets the total derivative."""
    if not problem.has_aux:
        return solution

    def aux_at(u: Any) -> Any:
        aux = problem.operator(u, None)[1]
        if not all(map(eqx.is_array_like, jax.tree.leaves(aux))):
            raise TypeError(f"With `has_aux`, aux must be a pytree of arrays, got {aux!r}.")
        return jax.tree.map(jnp.asarray, aux)

    if throw:
        return replace(solution, aux=aux_at(solution.value))
    # A zero cotangent times a NaN is NaN, so a failed instance is cut off at the parameters.
    usable = is_differentiable(status_code(solution.status))

    def guarded(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.where(usable, leaf, jax.lax.stop_gradient(leaf))

    closed, value = jax.tree.map(guarded, (Closed(aux_at, solution.value), solution.value))
    return replace(solution, aux=closed(value))
