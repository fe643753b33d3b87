"""The nearest feasible point, as a layer of an Equinox model."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.trees import stop_gradient
from .._derivatives.implicit import AbstractAdjoint
from .._model.constraints import AbstractConstraint
from .._model.problem import VI
from .._model.tracing import layout_of
from .._run.solution import Solution
from .._solvers.base import AbstractSolver
from ..sets import AbstractSet
from .solve import make_plan, solve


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
        make_plan(solver, rtol, atol, max_steps, adjoint, throw, 0, False)

    def solve(self, y: Any, args: Any = None, start: Any = None) -> Solution:
        """The whole `Solution` for one input.

        `start` is a value shaped like `y`, or an earlier `Solution` with its multipliers.
        """
        leaves = jax.tree.leaves(y)
        if not leaves or not all(map(eqx.is_array_like, leaves)):
            raise TypeError(f"`y` must be a number, an array or a pytree of them, got {y!r}.")
        layout = layout_of(VI(_Offset(None), self.domain, None, self.constraints), y, args)
        y, multipliers = layout.unflatten(layout.flatten(y)), None
        if isinstance(start, Solution):
            start, multipliers = start.value, stop_gradient(start.multipliers)
        if start is not None:
            layout.require_match(start, "`start`", "`y`")
        u0 = stop_gradient(y if start is None else layout.unflatten(layout.flatten(start)))
        names = ("solver", "adjoint", "rtol", "atol", "max_steps", "throw")
        options = {name: stop_gradient(getattr(self, name)) for name in names}
        problem = VI(_Offset(y), self.domain, constraints=self.constraints)
        return solve(problem, u0, args, multipliers=multipliers, **options)

    def __call__(self, y: Any, args: Any = None, *, key: Array | None = None) -> Any:
        """The nearest feasible point. `key` is ignored, and is there for `nn.Sequential`."""
        return self.solve(y, args).value
