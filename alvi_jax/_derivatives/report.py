"""How the backward pass tells a training loop what became of each gradient.

Only the backward pass knows, and only cotangents come out of it. So the verdict is the cotangent
of an array that the user passes in, and that nothing reads.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .._linalg.jacobian import Linear

# From whether it is transposed, its matrix and its right-hand side, to the solution, whether that
# is exact, and whether it is kept.
Solve = Callable[[bool, Linear, Array], tuple[Array, Array, Array]]


def require_report(report: Any) -> None:
    if getattr(report, "shape", None) != (3,) or not jnp.issubdtype(report.dtype, jnp.floating):
        raise ValueError(f"`report` must be `jnp.zeros(3)` for each instance, got {report!r}.")


def report_axis(report: Any) -> int | None:
    """The batch axis of a report that has a row for each instance. A single row is shared."""
    return 0 if getattr(report, "ndim", 0) == 2 else None


def linear_solve(matvec: Linear, b: Array, solve: Solve, reverse: bool, report: Any) -> Array:
    """A differentiable solve, whose transpose adds its verdict to the cotangent of `report`."""

    def first(linear: Any, report: Any) -> Linear:
        return lambda y: linear((y, report))[0]

    def forward(linear: Any, side: Any) -> Any:
        return solve(False, first(linear, side[1]), side[0])[0], side[1]

    def backward(linear: Any, side: Any) -> Any:
        x, exact, kept = solve(True, first(linear, side[1]), side[0])
        verdict = jnp.stack([kept & exact, kept & ~exact, ~kept])
        return x, None if side[1] is None else side[1] + verdict.astype(side[1].dtype)

    side = b, None if isinstance(report, SymbolicZero) else report
    x, _ = jax.lax.custom_linear_solve(
        lambda y: (matvec(y[0]), y[1]), side, forward, backward if reverse else None
    )
    # A loop that does nothing has JAX name the true obstacle to reverse mode.
    return x if reverse else jax.lax.while_loop(lambda _: False, jnp.negative, x)
