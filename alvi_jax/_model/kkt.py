"""The KKT map: the one place that joins G, J, U, Θ and C.

Everything below works on flat vectors x (the variables) and p (the multipliers). The pair
w = (x, p) solves the lifted VI, whose operator is F(w) = (G(x) + ∇Θ(x)ᵀp, -Θ(x)) and whose prox
acts on the two blocks separately.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._common.numerics import all_finite, huge_of, worst
from .._jax.workarounds import pieces
from .blocks import Block
from .sparsity import Sparsity


class Point(eqx.Module):
    """A primal-dual pair, with the values that every residual needs."""

    x: Array
    p: Array
    g: Array  # G(x)
    theta: Array  # Θ(x)
    force: Array  # G(x) + ∇Θ(x)ᵀp

    @property
    def w(self) -> Array:
        return jnp.concatenate([self.x, self.p])

    @property
    def field(self) -> Array:
        """The lifted operator F(w)."""
        return jnp.concatenate([self.force, -self.theta])

    @property
    def finite(self) -> Array:
        return all_finite(self.x + self.force, self.p + self.theta)


class Private(NamedTuple):
    """Rows of Θ whose multipliers act on only some of the entries of x that they read."""

    rows: range
    entries: range
    name: str


class Structure(eqx.Module):
    """What is known of a problem before it runs."""

    constraint_count: int = eqx.field(static=True)  # the user's, without the hidden one
    has_regularizer: bool = eqx.field(static=True)
    affine_operator: bool = eqx.field(static=True)
    affine_rows: tuple[bool, ...] = eqx.field(static=True)  # for each constraint
    forward_mode: bool = eqx.field(static=True)  # whether G has a jvp
    reverse_mode: bool = eqx.field(static=True)  # whether G has a vjp
    work: int = eqx.field(static=True)  # array entries read by one evaluation of F
    sparsity: Sparsity = eqx.field(static=True)
    reverse_only: bool = eqx.field(static=True, default=False)  # some jvp is made from vjps
    strongly_monotone: bool = eqx.field(static=True, default=False)  # and with no multipliers
    private: tuple[Private, ...] = eqx.field(static=True, default=())
    soft_rows: tuple[bool, ...] = eqx.field(static=True, default=())  # for each constraint

    @property
    def affine_constraints(self) -> bool:
        return all(self.affine_rows)

    @property
    def affine(self) -> bool:
        return self.affine_operator and self.affine_constraints


class KKT(eqx.Module):
    """A problem bound to its `args` and shapes. Every array it depends on is one of its leaves."""

    operator: Callable[[Array], Array]  # G
    theta: Callable[[Array], Array]  # Θ
    primal: Block  # the prox of J on U
    dual: Block  # the projection on C*
    domain: Block  # the projection on U alone
    structure: Structure

    @property
    def n(self) -> int:
        return self.primal.layout.size

    @property
    def m(self) -> int:
        return self.dual.layout.size

    def rows_of(self, flags: tuple[bool, ...]) -> np.ndarray:
        """Which entries of Θ belong to the flagged ones of the user's constraints."""
        layout = self.dual.layout
        shapes = iter(layout.shapes)
        counts = [
            sum(math.prod(next(shapes)) for _ in range(child.num_leaves))
            for child in layout.treedef.children()
        ]
        return np.repeat([*flags, *[False] * (len(counts) - len(flags))], counts).astype(bool)

    def split(self, w: Any) -> tuple[Any, Any]:
        """The x and p parts of a lifted vector. Scalars and None serve for both."""
        if w is None or jnp.ndim(w) == 0:
            return w, w
        x, p = pieces(w, [self.n, self.m])
        return x, p

    def linearize(self, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Θ(x), and the map from p to its force, which is ∇Θ(x)ᵀp but for private rows."""
        theta, pullback = self.pullback(x)

        def push(p: Array) -> Array:
            force, shared = jnp.zeros_like(x), np.ones(self.m, bool)
            for rows, entries, _ in self.structure.private:
                own = np.isin(np.arange(self.m), rows)
                whole, shared = pullback(jnp.where(own, p, 0.0)), shared & ~own
                force += jnp.where(np.isin(np.arange(x.size), entries), whole, 0.0)
            return force + pullback(jnp.where(shared, p, 0.0))

        return theta, push if self.structure.private else pullback

    def pullback(self, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Θ(x), and the map p ↦ ∇Θ(x)ᵀp."""
        theta, pullback = jax.vjp(self.theta, x)
        return theta, lambda p: pullback(p)[0]

    def pushes(self, row: np.ndarray, entry: np.ndarray) -> np.ndarray:
        """Whether the multiplier of each row acts on the entry of x that it is paired with."""
        found = np.ones(np.broadcast_shapes(row.shape, entry.shape), bool)
        for rows, entries, _ in self.structure.private:
            found &= ~np.isin(row, rows) | np.isin(entry, entries)
        return found

    def evaluate(self, x: Array, p: Array) -> Point:
        """Costs one evaluation of G."""
        g = self.bounded_operator(x)
        theta, pullback = self.linearize(x)
        return Point(x, p, g, theta, g + pullback(p) if self.m else g)

    def bounded_operator(self, x: Array) -> Array:
        """G, with a finite stand-in for a mask: a vast force on an entry that its bound holds."""
        g = self.operator(x)
        if self.domain.is_everything:
            return g
        limit = huge_of(g)
        masked = (jnp.abs(g) > limit) & (self.domain.distance_to_bound(x, g) <= 0)
        return jnp.where(masked, jnp.where(g > 0, limit, -limit).astype(g.dtype), g)

    def force(self, x: Array, p: Array) -> Array:
        return self.evaluate(x, p).force

    def distance_to_bound(self, point: Point) -> Array:
        """How far each entry of w can yield to its force before a bound stops it."""
        primal = self.domain.distance_to_bound(point.x, point.force)
        return jnp.concatenate([primal, self.dual.distance_to_bound(point.p, -point.theta)])

    def is_active(self, point: Point) -> Array:
        """The held entries and slack rows."""
        return (self.distance_to_bound(point) <= 0) & (point.field != 0)

    def at(self, w: Array) -> Point:
        return self.evaluate(*self.split(w))

    def prox(self, z: Array, step: Any = 1.0, mu: Any = None) -> Array:
        """The prox of the lifted problem."""
        x, p = zip(self.split(z), self.split(step), self.split(mu), strict=True)
        return jnp.concatenate([self.primal.prox(*x), self.dual.prox(*p)])

    def pool(self, scale: Array) -> Array:
        x, p = self.split(scale)
        return jnp.concatenate([self.primal.pool(x), self.dual.pool(p)])

    def weighted(self) -> Array:
        return jnp.concatenate([self.primal.weighted(), jnp.zeros(self.m, bool)])

    def slope(self, z: Array, step: Array, mu: Any) -> Callable[[Array], Array]:
        """The symmetric derivative of `prox`."""
        x, p = zip(self.split(z), self.split(step), self.split(mu), strict=True)
        slopes = self.primal.slope(*x), self.dual.slope(*p)
        return lambda v: jnp.concatenate([f(b) for f, b in zip(slopes, self.split(v), strict=True)])

    def natural_parts(self, point: Point, step: Any = 1.0) -> tuple[Array, Array]:
        """The size of each entry of w - prox(w - step F(w)), for x and for p."""
        x_step, p_step = self.split(step)
        stationarity = self.primal.residual(point.x, point.force, x_step)
        return stationarity, self.dual.residual(point.p, -point.theta, p_step)

    def natural_map(self, point: Point, step: Any = 1.0) -> Array:
        return jnp.concatenate(self.natural_parts(point, step))

    def residual(self, point: Point) -> Array:
        """The reported residual. It is infinite at a point that is not finite."""
        x, p = self.natural_parts(point)
        # A bound can hide an infinite field, but f - f is NaN there.
        return worst(x + (point.force - point.force), p + (point.theta - point.theta))

    def errors(self, point: Point, terms: Array) -> Array:
        """The relative error of each row, given the size of its terms."""
        x, p = self.split(terms)
        primal = self.primal.errors(point.x, point.force, x)
        return jnp.concatenate([primal, self.dual.errors(point.p, -point.theta, p)])

    def with_field(self, w: Array, field: Array) -> Point:
        """A point for the stopping test, which does not read G apart from the force."""
        (x, p), (force, slack) = self.split(w), self.split(field)
        return Point(x, p, force, -slack, force)

    def value(self, x: Array) -> Any:
        return self.primal.layout.unflatten(x)

    def multipliers(self, p: Array) -> tuple[Any, ...]:
        return self.dual.layout.unflatten(p)[: self.structure.constraint_count]


def refuse_private(kkt: KKT, subject: str) -> None:
    """Raise unless the constraints are just a feasible set: none is private, and none soft."""
    if any(kkt.structure.soft_rows):
        index = kkt.structure.soft_rows.index(True)
        raise ValueError(f"{subject} needs hard constraints, but `constraints[{index}]` is `Soft`.")
    if kkt.structure.private:
        raise ValueError(
            f"{subject} needs one feasible set for all: `{kkt.structure.private[0].name}` reads "
            "another player's strategy. Make it `shared`, or list the equilibria with `solve_all`."
        )
