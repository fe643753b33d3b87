"""Functional constraints, each of the form Θ(u) in -C."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._common.checks import require, require_instance
from .._common.trees import Layout, as_pytree_function, has_dtype
from .._jax.sparse import as_matrix, matrix_shape, matvec
from ..sets import AbstractSet, NonNegative
from ..sets._box import Box

Trace = Callable[[Callable[[Any, Any], Any]], Callable[[Any, Any], Any]]


class AbstractConstraint(eqx.Module):
    """The type of every constraint."""

    @abc.abstractmethod
    def _theta(self, u: Any, args: Any) -> Any:
        """Θ(u), a pytree shaped like the constraint's multiplier."""

    @property
    @abc.abstractmethod
    def _cone(self) -> AbstractSet | None:
        """The cone C, or None for C = {0}."""

    @property
    def _penalty(self) -> Any:
        """The cost of a unit of violation, or None if none is allowed."""
        return None

    def _traced(self, trace: Trace, u: Any) -> "AbstractConstraint":
        """The constraint with `trace(fn)` in place of each function of the user's."""
        return self

    def _pushed_entries(self, u: Any) -> tuple[range, str] | None:
        """If it reads more of the flat `u` than its multiplier acts on: that part, and its name."""
        return None


def _coefficient(name: str, value: Any) -> Any:
    if value is None or isinstance(value, dict | str):
        raise TypeError(
            f"`{name}` must be an array, or a function of `args` that returns one, got {value!r}."
        )
    if name == "b":
        return jnp.asarray(value) if isinstance(value, list | tuple) else value
    if (matrix := as_matrix(value)).ndim < 2:
        raise ValueError(
            f"`A` must be a matrix with a row for each constraint, got shape {matrix.shape}."
        )
    return matrix


class _OfArgs(eqx.Module):
    """`A` or `b` as a function of `args`, in the form fn(u, args) in which all are traced."""

    fn: Callable[[Any], Any]
    name: str = eqx.field(static=True)

    def __call__(self, u: Any, args: Any) -> Any:
        try:
            return _coefficient(self.name, self.fn(args))
        except TypeError as error:
            error.add_note(f"`{self.name}` is a function of one argument, which is `args`.")
            raise


class _AbstractLinear(AbstractConstraint):
    A: Any
    b: Any

    def __init__(self, A: Any, b: Any) -> None:
        self.A, self.b = (
            _OfArgs(as_pytree_function(name, x), name) if callable(x) else _coefficient(name, x)
            for name, x in (("A", A), ("b", b))
        )

    def _traced(self, trace: Trace, u: Any) -> AbstractConstraint:
        return jax.tree.map(
            lambda x: trace(x) if callable(x) else x, self, is_leaf=lambda x: x is not self
        )

    def _theta(self, u: Any, args: Any) -> Array:
        x = Layout.of(u, jax.tree.leaves(u)[0].dtype).flatten(u)
        # Functions are evaluated within Θ, where the adjoint keeps a failed instance's NaN in.
        A, b = (part(u, args) if callable(part) else part for part in (self.A, self.b))
        shape, b = matrix_shape(A), jnp.asarray(b, x.dtype)
        if len(shape) != 2 or shape[1] != x.size:
            raise ValueError(
                f"`A` of `{type(self).__name__}` must have shape (rows, {x.size}), a column for "
                f"each entry of `u0`, got {shape}."
            )
        if b.shape not in ((), shape[:1]):
            raise ValueError(
                f"`b` of `{type(self).__name__}` must be a scalar or have shape {shape[:1]}, an "
                f"entry for each row of `A`, got {b.shape}."
            )
        return matvec(A, x) - b


class LinearInequality(_AbstractLinear):
    """A u <= b, where u is flattened in the order of `jax.tree.leaves`.

    `A` is dense, or a SciPy or JAX sparse matrix. Entries of `b` may be `inf`. Either may be a
    function of `args` alone.
    """

    @property
    def _cone(self) -> AbstractSet:
        return NonNegative()


class LinearEquality(_AbstractLinear):
    """A u = b, with `A` and `b` as in `LinearInequality`."""

    @property
    def _cone(self) -> None:
        return None


def _numbers(constraint: AbstractConstraint, value: Any) -> Any:
    if has_dtype(value, jnp.bool_):
        raise TypeError(
            f"`fn` of `{type(constraint).__name__}` must return numbers, not a comparison. For "
            "a <= b or a == b, return a - b."
        )
    return value


class _AbstractFunctional(AbstractConstraint):
    fn: Callable[[Any, Any], Any]

    def __init__(self, fn: Callable[[Any, Any], Any]) -> None:
        self.fn = as_pytree_function("fn", fn)

    def _theta(self, u: Any, args: Any) -> Any:
        return _numbers(self, self.fn(u, args))

    def _traced(self, trace: Trace, u: Any) -> AbstractConstraint:
        return eqx.tree_at(lambda c: c.fn, self, trace(self.fn))


class Inequality(_AbstractFunctional):
    """fn(u, args) <= 0, for a convex, differentiable `fn` that returns any pytree."""

    @property
    def _cone(self) -> AbstractSet:
        return NonNegative()


class Equality(_AbstractFunctional):
    """fn(u, args) = 0. The feasible set is convex only if `fn` is affine."""

    @property
    def _cone(self) -> None:
        return None


class InCone(AbstractConstraint):
    """fn(u, args) lies in `cone`. The multiplier lies in the dual cone, and enters as -∇fnᵀp."""

    fn: Callable[[Any, Any], Any]
    cone: AbstractSet

    def __init__(self, fn: Callable[[Any, Any], Any], cone: AbstractSet) -> None:
        require_instance("cone", cone, AbstractSet, "a cone from `alvi.sets`")
        if not cone._is_cone:
            hint = " A `Box` is one if each bound is 0 or infinite." * isinstance(cone, Box)
            raise ValueError(
                f"`cone` must be a cone, such as `NonNegative()`, `SecondOrderCone()` or "
                f"`PSDCone()`, got {cone}.{hint}"
            )
        self.fn = as_pytree_function("fn", fn)
        self.cone = cone

    def _theta(self, u: Any, args: Any) -> Any:
        return jax.tree.map(jnp.negative, _numbers(self, self.fn(u, args)))

    def _traced(self, trace: Trace, u: Any) -> AbstractConstraint:
        fn = trace(self.fn)
        value = Layout.of(jax.eval_shape(fn, u), jax.tree.leaves(u)[0].dtype).abstract()
        return eqx.tree_at(lambda c: (c.fn, c.cone), self, (fn, self.cone._traced(value)))

    @property
    def _cone(self) -> AbstractSet:
        return self.cone


class Soft(AbstractConstraint):
    """A constraint that may be violated, at a price: the exact penalty.

    Each unit by which a row is violated costs `weight`, so its multiplier is at most that. A weight
    above the multiplier of the hard constraint leaves the solution as it is. The violation of a
    cone that couples its entries is the Euclidean distance to it.

    Args:
        constraint: Any other constraint.
        weight: Non-negative and finite: a scalar, or one number for each row or cone.
    """

    constraint: AbstractConstraint
    weight: Any

    def __check_init__(self) -> None:
        expected = "a constraint such as `alvi.Inequality(fn)`"
        require_instance("constraint", self.constraint, AbstractConstraint, expected)
        if self.constraint._penalty is not None:
            raise ValueError("`constraint` is already `Soft`.")
        if self.weight is None:
            raise TypeError("`weight` must be a number, got None.")
        require("weight", self.weight, lambda a: np.isfinite(a) & (a >= 0), "finite and at least 0")

    def _theta(self, u: Any, args: Any) -> Any:
        return self.constraint._theta(u, args)

    @property
    def _cone(self) -> AbstractSet | None:
        return self.constraint._cone

    @property
    def _penalty(self) -> Any:
        return self.weight

    def _traced(self, trace: Trace, u: Any) -> AbstractConstraint:
        return eqx.tree_at(lambda c: c.constraint, self, self.constraint._traced(trace, u))

    def _pushed_entries(self, u: Any) -> tuple[range, str] | None:
        return self.constraint._pushed_entries(u)
