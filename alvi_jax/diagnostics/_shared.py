"""What several diagnostics need: a point bound to its problem, J, and the prox of J on U."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._model.binding import bind
from .._model.kkt import KKT
from .._model.problem import VI
from .._run.solution import Solution
from .._solvers.parts import lifted
from .._solvers.parts.lifted import hidden_term, user_rows


def bind_point(problem: VI, value: Any, multipliers: Any) -> tuple[KKT, Array, Array]:
    """`bind`, with a zero for the hidden multiplier, if there is one."""
    kkt, x, p = bind(problem, value, multipliers=multipliers)
    return kkt, x, jnp.where(user_rows(kkt), p, 0.0)


def as_pair(solution: Any) -> tuple[Any, Any]:
    """The value and multipliers of a `Solution`, or of a pair that holds them."""
    if isinstance(solution, Solution):
        return solution.value, solution.multipliers
    if not isinstance(solution, tuple | list) or len(solution) != 2:
        raise TypeError(
            f"`solution` must be a `Solution` or a pair (value, multipliers), got {solution!r}."
        )
    return solution[0], solution[1]


def bind_solution(kkt: KKT, problem: VI, solution: Any) -> tuple[Array, Array]:
    """The flat x and p of such a pair, in the shapes and dtype of `kkt`."""
    layout = kkt.primal.layout
    layout.require_match(solution[0], "The value in `solution`", "`u0`")
    return bind_point(problem, kkt.value(layout.flatten(solution[0])), solution[1])[1:]


def is_separable(kkt: KKT) -> bool:
    return kkt.primal.separable and hidden_term(kkt) is None


def violation(kkt: KKT, theta: Array) -> Array:
    """The projection of Θ on C*, whose norm is the distance from Θ to -C. Soft rows have none."""
    hard = user_rows(kkt) & ~kkt.rows_of(kkt.structure.soft_rows)
    return jnp.where(hard, kkt.dual.prox(theta), 0.0)


def regularizer_value(problem: VI, kkt: KKT, x: Array) -> Array:
    if problem.regularizer is None:
        return jnp.zeros((), x.dtype)
    return jnp.asarray(problem.regularizer.value(kkt.value(x)), x.dtype)


def joint_prox(kkt: KKT, z: Array, step: Any) -> Array:
    return lifted.joint_prox(kkt, z, step, kkt.dual.layout.zeros())[0]
