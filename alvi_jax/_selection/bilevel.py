"""The two levels on flat vectors, and the regularised problem G + η H that joins them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._analysis.closing import closed
from .._analysis.structure import has_forward_mode, is_affine, work
from .._common.numerics import max_norm
from .._common.trees import Layout
from .._jax.control import replace
from .._jax.programs import Closed
from .._model.binding import bind
from .._model.blocks import Block, Terms
from .._model.kkt import KKT, refuse_private
from .._model.problem import VI
from ..sets import Product
from .kinks import find_kinks, weighted_gradient


class Pull(eqx.Module):
    """The outer field of a subproblem: H(x) if `active`, plus stiffness (x - center) + bias.

    The last two fields have an entry for each weight of the objective's kinks.
    """

    active: Array  # 0 or 1
    stiffness: Array
    center: Array
    bias: Array
    slopes: Array  # positive where the kink is convex; elsewhere its weight is held still
    held: Array


class Bilevel(eqx.Module):
    """An inner problem, and an objective or outer operator, bound to their `args`."""

    inner: KKT
    regularizer: Block | None  # J alone
    goal: Callable[[Array], Array]
    is_objective: bool = eqx.field(static=True)
    weights: Block | None  # the projection of the kinks' weights, if those are unknowns

    @property
    def n(self) -> int:
        return self.inner.n

    def outer(self, x: Array) -> Array:
        """H(x)."""
        return jax.grad(self.goal)(x) if self.is_objective else self.goal(x)

    def lower(self, w: Array) -> Array:
        """A subproblem's point, without the weights."""
        return jnp.concatenate([w[: self.n], w[w.size - self.inner.m :]])

    def lift(self, w: Array, pull: Pull) -> Array:
        return jnp.concatenate([w[: self.n], pull.held, w[self.n :]])

    def pull(self, x: Array, active: Any = 1.0, stiffness: Any = 0.0) -> Pull:
        """A pull towards `x`, with the kinks sorted into convex and concave ones as they are there.

        Holding the weights of a concave kink replaces it by an upper bound, so descent is kept.
        """
        slopes = held = jnp.zeros(0, x.dtype)
        if self.weights is not None:
            kinks, flatten = find_kinks(self.goal, x), self.weights.layout.flatten
            even = [kink.even_weights() for kink in kinks]
            raw = weighted_gradient(self.goal, x, kinks, even)[1]
            slopes = flatten([k.for_each_piece(s) for k, s in zip(kinks, raw, strict=True)])
            slopes = jnp.where(jnp.isfinite(slopes), slopes, 0.0)
            largest = jnp.where(jnp.any(slopes != 0), max_norm(slopes), 1.0)
            slopes = jnp.where(slopes == 0, largest, slopes)
            held = flatten([kink.best_weights() for kink in kinks])
        active, zeros = jnp.asarray(active, x.dtype), jnp.zeros_like(x)
        return Pull(active, stiffness + zeros, center=x, bias=zeros, slopes=slopes, held=held)

    def outer_field(self, pull: Pull, active: Array, x: Array, weights: Array) -> Array:
        """The field of `pull`. Where it is not active, H may be undefined and is left out."""
        spring = pull.stiffness * (x - pull.center) + pull.bias
        if self.weights is None:
            return jnp.where(active, self.outer(x), 0.0) + spring
        kinks, layout = find_kinks(self.goal, x), self.weights.layout
        tree = zip(kinks, layout.unflatten(weights), strict=True)
        typed = [weight.astype(kink.pieces.dtype) for kink, weight in tree]
        gradient = weighted_gradient(self.goal, x, kinks, typed)[0]
        ascent = -pull.slopes * layout.flatten([kink.pieces for kink in kinks])
        holding = jnp.abs(pull.slopes) * (weights - pull.held)
        on_weights = jnp.where(active & (pull.slopes > 0), ascent, holding)
        return jnp.concatenate([jnp.where(active, gradient, 0.0) + spring, on_weights])

    def regularized(self, pull: Pull, eta: Array) -> KKT:
        """The inner problem with η times the outer field added to its operator."""
        inner = self.inner

        @jax.jit  # a solver evaluates and differentiates this in many places; trace it only once
        def combined(lifted: Array) -> Array:
            x, weights = lifted[: self.n], lifted[self.n :]
            g = jnp.concatenate([inner.operator(x), jnp.zeros_like(weights)])
            return g + eta * self.outer_field(pull, (pull.active > 0) & (eta > 0), x, weights)

        theta, primal, domain = inner.theta, inner.primal, inner.domain
        if self.weights is not None:
            parts = [
                block.layout.unflatten(block.layout.zeros()) for block in (primal, self.weights)
            ]
            layout = Layout.of(tuple(parts), primal.layout.dtype)
            theta = _OnHead(theta, self.n)
            primal = Block(Terms((primal.term, self.weights.term)), layout)
            domain = Block(Terms((domain.term, self.weights.term)), layout)
        zeros = primal.layout.zeros()
        operator = Closed(combined, zeros)
        structure = replace(
            inner.structure,
            strongly_monotone=False,
            affine_operator=is_affine(operator, zeros),
            forward_mode=has_forward_mode(operator, zeros),
            work=inner.structure.work + work(operator, zeros),
        )
        changes = {"theta": theta, "primal": primal, "domain": domain, "structure": structure}
        return replace(inner, operator=operator, **changes)


class _OnHead(eqx.Module):
    """A function of the first `size` entries."""

    fn: Callable[[Array], Array]
    size: int = eqx.field(static=True)

    def __call__(self, lifted: Array) -> Array:
        return self.fn(lifted[: self.size])


def scalar_result(name: str, value: Any, dtype: Any) -> Array:
    if not eqx.is_array_like(value) or jnp.shape(value) != ():
        found = Layout.of(value, dtype)
        raise ValueError(f"`{name}` must return a scalar, got {found}.")
    return jnp.asarray(value, dtype)


def bind_levels(
    problem: VI,
    objective: Callable[[Any, Any], Any] | None,
    outer: Callable[[Any, Any], Any] | None,
    u0: Any,
    args: Any,
    multipliers: Any = None,
    *,
    weigh_kinks: bool,
) -> tuple[Bilevel, Array]:
    """Check shapes and bind both levels. Also returns the flat start (x, p)."""
    inner, x0, p0 = bind(problem, u0, args, multipliers)
    layout = inner.primal.layout
    refuse_private(inner, "Selecting among equilibria")

    def flat_goal(x: Array) -> Array:
        if objective is not None:
            return scalar_result("objective", objective(layout.unflatten(x), args), layout.dtype)
        assert outer is not None
        value = outer(layout.unflatten(x), args)
        layout.require_match(value, "The result of `outer`", "`u0`")
        return layout.flatten(value)

    zeros = layout.zeros()
    goal, regularizer, weights = (
        (closed if objective is None else Closed)(flat_goal, zeros),
        None,
        None,
    )
    if problem.regularizer is not None:
        regularizer = Block(problem.regularizer._bind(layout.unflatten(zeros)), layout)
    if weigh_kinks and objective is not None and (kinks := find_kinks(goal, x0)):
        pieces = Layout.of([kink.pieces for kink in kinks], layout.dtype)
        weights = Block(Product([kink.domain for kink in kinks]), pieces)
    bilevel = Bilevel(inner, regularizer, goal, objective is not None, weights)
    return bilevel, jnp.concatenate([x0, p0])
