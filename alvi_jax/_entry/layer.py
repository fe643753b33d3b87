"""A solve as a layer of an Equinox model."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.checks import require_count, require_positive
from .._common.numerics import finite_or
from .._common.trees import Layout, stop_gradient
from .._derivatives.implicit import AbstractAdjoint
from .._model.problem import VI, require_problem
from .._model.tracing import working_dtype
from .._run.solution import Solution
from .._solvers.base import AbstractSolver
from .batch import solve_batch
from .solve import make_plan, solve


def warm_start(problem: VI, u0: Any, x: Any, start: Any, batched: bool = False) -> tuple[Any, Any]:
    """The value and the multipliers that a layer begins from. They get no gradient."""
    if start is None:
        return stop_gradient(u0), None
    is_solution = isinstance(start, Solution)
    value, multipliers = (start.value, start.multipliers) if is_solution else (start, None)
    layout = Layout.of(u0, working_dtype(problem, u0, x))
    value = jax.tree.map(lambda leaf: jnp.asarray(leaf, layout.dtype), value)
    one = jax.tree.map(lambda leaf: leaf[0] if batched and leaf.ndim else leaf, value)
    layout.require_match(one, "Each `start`" if batched else "`start`", "the layer's value")
    if is_solution:  # a sample that failed before must not fail again for that
        value = jax.tree.map(
            lambda old, new: finite_or(old, jnp.asarray(new, old.dtype)), value, u0
        )
        multipliers = jax.tree.map(finite_or, multipliers)
    return stop_gradient((value, multipliers or None))


def options_of(layer: Any) -> dict[str, Any]:
    """A layer's arguments for `solve`, checked."""
    names = "solver", "rtol", "atol", "max_steps", "adjoint", "throw"
    make_plan(*(getattr(layer, name) for name in names), 0, False)
    return {name: stop_gradient(getattr(layer, name)) for name in names}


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
        options_of(self)

    def solve(self, x: Any = None, start: Any = None, *, report: Any = None) -> Solution:
        """The whole `Solution` for one input.

        Args:
            start: A value, or an earlier `Solution` with its multipliers, to begin from.
            report: As in `solve`.
        """
        u0, multipliers = warm_start(self.problem, self.u0, x, start)
        return solve(
            self.problem, u0, x, multipliers=multipliers, report=report, **options_of(self)
        )

    def solve_batch(self, xs: Any, start: Any = None, *, report: Any = None) -> Solution:
        """The `Solution` for inputs, and any starts and reports, with a leading batch axis.

        One failed instance raises, unless the layer was built with `throw=False`.
        """
        u0, multipliers = warm_start(self.problem, self.u0, xs, start, batched=True)
        axes, options = (
            (None, None if start is None else 0, 0),
            options_of(self) | {"report": report},
        )
        return solve_batch(self.problem, u0, xs, in_axes=axes, multipliers=multipliers, **options)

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


class MonotoneConv(eqx.Module):
    """`MonotoneOperator` for images: A, B and W are convolutions, padded with zeros.

    It is m-strongly monotone whatever its weights. u has shape (channels, H, W), and x has shape
    (in_channels, H, W). On a box it is solved and differentiated without forming a matrix.

    Args:
        in_channels: Those of x.
        channels: Those of u.
        kernel_size: The side of each kernel.
        modulus: m, which is not trained.
        dtype: The dtype of the weights.
        key: For the initial weights.
    """

    root: Array
    twist: Array
    injection: eqx.nn.Conv2d
    modulus: float = eqx.field(static=True)
    _strongly_monotone: ClassVar[bool] = True

    def __init__(
        self,
        in_channels: int,
        channels: int,
        kernel_size: int = 3,
        modulus: float = 0.5,
        dtype: Any = None,
        *,
        key: Array,
    ) -> None:
        require_count("in_channels", in_channels, 1)
        require_count("channels", channels, 1)
        require_count("kernel_size", kernel_size, 1)
        require_positive("modulus", modulus)
        square_key, input_key = jax.random.split(key)
        self.injection = eqx.nn.Conv2d(
            in_channels, channels, kernel_size, padding="SAME", dtype=dtype, key=input_key
        )
        shape = 2, channels, channels, kernel_size, kernel_size
        kernels = jax.random.normal(square_key, shape, self.injection.weight.dtype)
        self.root, self.twist = jnp.unstack(kernels / (4 * kernel_size * channels**0.5))
        self.modulus = float(modulus)

    def __call__(self, u: Array, x: Array) -> Array:
        channels, in_channels, side, _ = self.injection.weight.shape
        if jnp.ndim(x) != 3 or len(x) != in_channels or jnp.shape(u) != (channels, *x.shape[1:]):
            raise ValueError(
                f"`MonotoneConv` needs `u` of shape ({channels}, H, W) and `x` of shape "
                f"({in_channels}, H, W), got {jnp.shape(u)} and {jnp.shape(x)}."
            )
        before, after = (side - 1) // 2, side // 2

        def convolve(kernel: Array, image: Array, transposed: bool = False) -> Array:
            kernel = jnp.flip(kernel, (2, 3)).swapaxes(0, 1) if transposed else kernel
            pads = [(after, before) if transposed else (before, after)] * 2
            images = jax.lax.conv_general_dilated(image[None], kernel.astype(u.dtype), (1, 1), pads)
            return images[0]

        symmetric = self.modulus * u + convolve(self.root, convolve(self.root, u), True)
        skew = convolve(self.twist, u) - convolve(self.twist, u, True)
        injected = self.injection(jnp.asarray(x, self.injection.weight.dtype))
        return symmetric + skew - injected.astype(u.dtype)
