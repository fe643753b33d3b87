"""The nearest feasible point, as a layer of an Equinox model."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._derivatives.implicit import AbstractAdjoint
from .._derivatives.report import report_axis
from .._model.constraints import AbstractConstraint
from .._model.problem import VI
from .._model.tracing import layout_of
from .._run.solution import Solution
from .._solvers.base import AbstractSolver
from ..sets import AbstractSet
from .layer import options_of, warm_start
from .solve import solve


class _Offset(eqx.Module):
    """The gradient of half the squared distance to `y`."""

    y: Any

    def __call__(self, u: Any, args: Any) -> Any:
        return jax.tree.map(jnp.subtract, u, self.y)


class ProjectionLayer(eqx.Module):
    """Maps y, any pytree, to the nearest point of `domain` that meets the `constraints`.

    The constraints see `args`, so the feasible set may differ between samples. Their arrays are
    parameters, as in any module: to hold them fixed, keep the layer out of the model that the
    optimiser updates. The other arguments are those of `solve`.
    """

    domain: AbstractSet | None
    constraints: tuple[AbstractConstraint, ...]
    solver: AbstractSolver | None
    adjoint: AbstractAdjoint | None
    rtol: float | None = eqx.field(static=True)
    atol: float | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)
    throw: bool = eqx.field(static=True)

    def __init__(
        self,
        domain: AbstractSet | None = None,
        constraints: Sequence[AbstractConstraint] | AbstractConstraint = (),
        *,
        solver: AbstractSolver | None = None,
        adjoint: AbstractAdjoint | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int | None = None,
        throw: bool = True,
    ) -> None:
        problem = VI(_Offset(None), domain, constraints=constraints)
        self.domain, self.constraints = problem.domain, problem.constraints
        self.solver, self.adjoint, self.throw = solver, adjoint, throw
        self.rtol, self.atol, self.max_steps = rtol, atol, max_steps
        options_of(self)

    def problem(self, y: Any) -> VI:
        """The problem whose solution is the nearest point to `y`, as the diagnostics need it."""
        return VI(_Offset(y), self.domain, constraints=self.constraints)

    def solve(self, y: Any, args: Any = None, start: Any = None, *, report: Any = None) -> Solution:
        """The whole `Solution` for one input.

        Args:
            start: A value shaped like `y`, or an earlier `Solution` with its multipliers.
            report: As in `solve`.
        """
        leaves = jax.tree.leaves(y)
        if not leaves or not all(map(eqx.is_array_like, leaves)):
            raise TypeError(f"`y` must be a number, an array or a pytree of them, got {y!r}.")
        layout = layout_of(self.problem(None), y, args)
        y = layout.unflatten(layout.flatten(y))
        problem = self.problem(y)
        u0, multipliers = warm_start(problem, y, args, start)
        return solve(problem, u0, args, multipliers=multipliers, report=report, **options_of(self))

    def solve_batch(
        self, ys: Any, args: Any = None, start: Any = None, *, report: Any = None
    ) -> Solution:
        """The `Solution` for inputs, and any `args`, starts and reports, with a batch axis."""
        axes = eqx.if_array(0), report_axis(report)
        solve_each = eqx.filter_vmap(lambda one, own: self.solve(*one, report=own), in_axes=axes)
        return solve_each((ys, args, start), report)

    def __call__(self, y: Any, args: Any = None, *, key: Array | None = None) -> Any:
        """The nearest feasible point. `key` is ignored, and is there for `nn.Sequential`."""
        return self.solve(y, args).value
