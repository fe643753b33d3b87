"""Binding a problem to its `args` and shapes, which gives its KKT map.

A regularizer that has no joint prox with the domain becomes a last, hidden constraint with
Θ(x) = x, whose multiplier is a subgradient of J. So x never leaves the domain.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._analysis.closing import closed
from .._analysis.reverse_only import ViaReverse
from .._analysis.structure import has_forward_mode, has_reverse_mode, is_affine, work
from .._common.numerics import huge_of
from .._common.trees import Layout, has_dtype
from ..sets import NonNegative
from ..sets._base import AbstractTerm
from ..sets._box import Everything
from .blocks import Block, Conjugate, L1OnBox, Terms, bounded_dual, dual_cone
from .kkt import KKT, Private, Structure
from .problem import VI
from .sparsity import Sparsity
from .tracing import traced


def _split_terms(problem: VI, u: Any) -> tuple[AbstractTerm, AbstractTerm, list[AbstractTerm]]:
    """The domain, the primal term, and the hidden dual term if one is needed."""
    domain = Everything() if problem.domain is None else problem.domain._bind(u)
    if problem.regularizer is None:
        return domain, domain, []
    regularizer = problem.regularizer._bind(u)
    if problem._hides_regularizer:
        return domain, domain, [Conjugate(regularizer, 1)]
    return domain, regularizer if problem.domain is None else L1OnBox(regularizer, domain), []


def _bounded_slack(theta: Array) -> Array:
    """A finite stand-in for the slack of a row that never binds."""
    return jnp.where(theta < -huge_of(theta), -huge_of(theta), theta)


# An affine row keeps its slope, so that instances that share a matrix share the Jacobian too.
_bounded_affine_slack = jax.custom_jvp(_bounded_slack)
_bounded_affine_slack.defjvps(lambda tangent, *_: tangent)


class _Constraints(eqx.Module):
    """Θ of all constraints, on flat vectors."""

    functions: tuple[Callable[[Array], Array], ...]
    is_inequality: tuple[bool, ...] = eqx.field(static=True)
    is_affine: tuple[bool, ...] = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        parts = [jnp.zeros(0, x.dtype)]
        for index, fn in enumerate(self.functions):
            theta = fn(x)
            if self.is_inequality[index]:
                theta = (_bounded_affine_slack if self.is_affine[index] else _bounded_slack)(theta)
            parts.append(theta)
        return jnp.concatenate(parts)


def _real(name: str, value: Any) -> Any:
    if has_dtype(value, jnp.complexfloating):
        raise TypeError(f"`{name}` must return real numbers, but its result is complex.")
    return value


def _with_modes(fn: Callable[[Array], Array], x: Array) -> tuple[Any, bool, bool, bool]:
    """`fn`, given a forward mode if need be; whether it is affine; and whether it has each mode."""
    if is_affine(fn, x):
        return fn, True, True, True
    forward, reverse = has_forward_mode(fn, x), has_reverse_mode(fn, x)
    return ViaReverse(fn) if reverse and not forward else fn, False, forward or reverse, reverse


def _close_constraint(
    index: int, constraint: Any, layout: Layout
) -> tuple[Callable[[Array], Array], Layout]:
    """The flat Θ of one constraint, and the layout of its value."""
    layouts = []

    def theta(x: Array) -> Array:
        value = _real(f"constraints[{index}]", constraint._theta(layout.unflatten(x), None))
        layouts.append(Layout.of(value, layout.dtype))
        return layouts[-1].flatten(value)

    return closed(theta, layout.zeros()), layouts[-1]


def bind(
    problem: VI, u0: Any, args: Any = None, multipliers: Any = None
) -> tuple[KKT, Array, Array]:
    """Check shapes and build the KKT map. Also returns the flat starts x and p."""
    problem = traced(problem, u0, args)
    layout = problem.layout
    zeros = layout.zeros()
    u = layout.unflatten(zeros)

    def flat_operator(x: Array) -> Array:
        g = _real("operator", problem._force(layout.unflatten(x), None))
        layout.require_match(g, "The result of `operator`", "`u0`")
        return layout.flatten(g)

    operator = closed(flat_operator, zeros)
    operator, affine, forward_mode, reverse_mode = _with_modes(operator, zeros)
    domain, primal, hidden = _split_terms(problem, u)
    functions, values, duals, affine_rows, private, inequalities = [], [], [], [], [], []
    for index, constraint in enumerate(problem.constraints):
        fn, value_layout = _close_constraint(index, constraint, layout)
        value, cone = value_layout.unflatten(value_layout.zeros()), constraint._cone
        fn, is_linear, _, has_gradient = _with_modes(fn, zeros)
        if not has_gradient:
            raise TypeError(
                f"`constraints[{index}]` must have a reverse-mode derivative, since its multiplier "
                "acts through its gradient. Give its callback or loop a `jax.custom_vjp`."
            )
        if (pushed := constraint._pushed_entries(u)) is not None:
            first = Layout.of(values, layout.dtype).size
            private.append(Private(range(first, first + value_layout.size), *pushed))
        functions.append(fn)
        affine_rows.append(is_linear)
        values.append(value)
        cone, weight = None if cone is None else cone._bind(value), constraint._penalty
        duals.append(dual_cone(cone) if weight is None else bounded_dual(cone, value, weight))
        inequalities.append(isinstance(cone, NonNegative))
    starts = tuple(values) if multipliers is None else _warm_start(multipliers, values, layout)
    if hidden:
        functions.append(eqx.nn.Identity())
        starts, duals, inequalities = (*starts, u), duals + hidden, [*inequalities, False]

    theta = _Constraints(tuple(functions), tuple(inequalities), tuple(affine_rows))
    structure = Structure(
        constraint_count=len(problem.constraints),
        has_regularizer=problem.regularizer is not None,
        affine_operator=affine,
        affine_rows=tuple(affine_rows),
        forward_mode=forward_mode,
        reverse_mode=reverse_mode,
        reverse_only=any(isinstance(fn, ViaReverse) for fn in (operator, *functions)),
        strongly_monotone=problem.strongly_monotone and not functions and primal._separable,
        private=tuple(private),
        soft_rows=tuple(constraint._penalty is not None for constraint in problem.constraints),
        work=work(operator, zeros) + 2 * work(theta, zeros),
        sparsity=Sparsity((operator, theta), problem.sparsity, layout.size),
    )
    dual = Block(Terms(tuple(duals)), Layout.of(starts, layout.dtype))
    kkt = KKT(operator, theta, Block(primal, layout), dual, Block(domain, layout), structure)
    return kkt, layout.flatten(u0), dual.layout.flatten(starts)


def _warm_start(multipliers: Any, values: list[Any], layout: Layout) -> tuple[Any, ...]:
    if not isinstance(multipliers, tuple | list) or len(multipliers) != len(values):
        raise ValueError(
            f"`multipliers` must be a tuple with an entry for each of the {len(values)} "
            f"constraints, like `Solution.multipliers`, got {multipliers!r}."
        )
    for index, (given, value) in enumerate(zip(multipliers, values, strict=True)):
        expected = Layout.of(value, layout.dtype)
        expected.require_match(given, f"`multipliers[{index}]`", "its constraint's value")
    return tuple(multipliers)
