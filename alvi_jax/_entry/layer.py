"""A solve as a layer of an Equinox model."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.checks import require_count, require_positive
from .._common.trees import stop_gradient
from .._derivatives.implicit import AbstractAdjoint
from .._model.problem import VI, require_problem
from .._model.tracing import working_dtype
from .._run.solution import Solution
from .._solvers.base import AbstractSolver
from .batch import solve_batch
from .solve import make_plan, solve


class EquilibriumLayer(eqx.Module):
    """Maps an input x to the solution of a problem with `args=x`.

    Every floating-point array in the problem is a parameter; Python floats are constants. The
    start `u0` gets no gradient. The other arguments are those of `solve`.
    """

    problem: VI
    u0: Any
    solver: AbstractSolver | None
    adjoint: AbstractAdjoint | None
    rtol: float | None = eqx.field(static=True)
    atol: float | None = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True)
    throw: bool = eqx.field(static=True)

    def __init__(
        self,
        problem: VI,
        u0: Any,
        *,
        solver: AbstractSolver | None = None,
        adjoint: AbstractAdjoint | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int | None = None,
        throw: bool = True,
    ) -> None:
        require_problem(problem)
        dtype = working_dtype(problem, u0, None)

        def settle(leaf: Any) -> Any:
            # The first update would change a weakly typed array's type, and recompile the step.
            weak = eqx.is_inexact_array(leaf) and getattr(leaf, "weak_type", False)
            return jnp.asarray(leaf, dtype) if weak else leaf

        self.problem, self.u0 = jax.tree.map(settle, (problem, u0))
        self.solver, self.adjoint, self.throw = solver, adjoint, throw
        self.rtol, self.atol, self.max_steps = rtol, atol, max_steps
        make_plan(solver, rtol, atol, max_steps, adjoint, throw, 0, False)

    def _options(self) -> dict[str, Any]:
        names = ("solver", "adjoint", "rtol", "atol", "max_steps", "throw")
        return {name: stop_gradient(getattr(self, name)) for name in names}

    def solve(self, x: Any = None) -> Solution:
        """The whole `Solution` for one input."""
        return solve(self.problem, stop_gradient(self.u0), x, **self._options())

    def solve_batch(self, xs: Any) -> Solution:
        """The `Solution` for inputs with a leading batch axis.

        One failed instance raises, unless the layer was built with `throw=False`.
        """
        u0 = stop_gradient(self.u0)
        return solve_batch(self.problem, u0, xs, in_axes=(None, None, 0), **self._options())

    def __call__(self, x: Any = None, *, key: Array | None = None) -> Any:
        """The solution's value. `key` is ignored; it lets the layer sit in `nn.Sequential`."""
        return self.solve(x).value


class MonotoneOperator(eqx.Module):
    """The trainable operator G(u, x) = (m I + AᵀA + B - Bᵀ) u - (W x + b).

    It is m-strongly monotone whatever its weights, so its VI always has exactly one solution. The
    form is from Winston and Kolter, "Monotone Operator Equilibrium Networks".

    Args:
        in_size: The length of x.
        size: The length of u.
        modulus: m, which is not trained.
        dtype: The dtype of the weights.
        key: For the initial weights.
    """

    root: Array
    twist: Array
    injection: eqx.nn.Linear
    modulus: float = eqx.field(static=True)
    _strongly_monotone: ClassVar[bool] = True

    def __init__(
        self, in_size: int, size: int, modulus: float = 0.5, dtype: Any = None, *, key: Array
    ) -> None:
        require_count("in_size", in_size, 1)
        require_count("size", size, 1)
        require_positive("modulus", modulus)
        square_key, input_key = jax.random.split(key)
        self.injection = eqx.nn.Linear(in_size, size, dtype=dtype, key=input_key)
        squares = jax.random.normal(square_key, (2, size, size), self.injection.weight.dtype)
        self.root, self.twist = jnp.unstack(squares / (2 * size**0.5))
        self.modulus = float(modulus)

    def __call__(self, u: Array, x: Array) -> Array:
        symmetric = self.modulus * u + (self.root @ u) @ self.root
        return symmetric + self.twist @ u - u @ self.twist - self.injection(x)
