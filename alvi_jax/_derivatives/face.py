"""The KKT conditions, linearised on the face where a solution lies.

A solution has w = prox(w - s F(w)) for any steps s. With P the derivative of that prox and J that
of F, its derivative solves (I - P + P s J) dw = d(prox) - P s dF. Active bounds and slack rows are
dropped first. What is left is equilibrated, so the system does not depend on units.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._analysis.slopes import guarded
from .._common.numerics import by_precision, divide, eps_of, finite_or, probe, tiny_of
from .._jax.control import run_if
from .._linalg import jacobian as jac
from .._linalg.scaling import Scaling, Support, equilibrate_dense, equilibrate_sampled
from .._linalg.system import System
from .._linalg.whole_jacobian import WholeJacobian
from .._model.blocks import BoundedDual
from .._model.kkt import KKT
from ..sets._base import fill_like
from ..sets._composite import by_member
from ..sets._row_test import rounding_weight
from ..sets._second_order import AbstractSymmetricCone
from .sides import Sides

_NO_FORCE = 1e-12, 1e-5  # beside the terms of its row, in float64 and float32
_WORTH_LENGTHENING = 30  # a step that could be this many times as long
# A lengthened step may move a solution by this share of its size in its set, plus some roundings.
_DRIFT, _ROUNDINGS = (1e-6, 3e-4), 30


class _FaceScaling(Scaling):
    """Scales whose steps, which only find P, are given apart."""

    face_step: Array

    @property
    def step(self) -> Array:
        return self.face_step


def linearized(fn: Callable[[Any], Array], at: Any, strict: bool = False) -> Callable[[Any], Array]:
    return guarded(jax.linearize(fn, at)[1], at, strict=strict)


def transpose(linear: jac.Linear) -> jac.Linear:
    return lambda v: jax.linear_transpose(linear, v)(v)[0]


def _by_term(kkt: KKT, fn: Callable[[Any, Any], Any], w: Array) -> Array:
    """`fn(term, part)`, for each set's part of `w`."""
    x, p = kkt.split(w)
    return jnp.concatenate([kkt.primal.map(by_member(fn), x), kkt.dual.map(by_member(fn), p)])


def _coupled_offsets(term: Any, v: Any) -> Any:
    return fill_like(v, 0) if term._separable else term._offsets(v)


class Face:
    """The system at a solution. It carries no derivatives, but see `following`.

    Attributes:
        active: The entries that do not respond to forces.
        row, column: The scales of the system. They are 0 for active entries, and 1 for the others
            until the face is `scaled`.
        jacobian: J, if it has been formed.
        product, project: The maps J and P.
    """

    def __init__(
        self,
        kkt: KKT,
        w: Array,
        moving: list[int],
        mu: Array | None,
        dense: bool,
        widest: bool = False,
    ) -> None:
        """`moving` numbers the leaves of `kkt` that have tangents. A bound that is met with no
        force on it counts as active, unless the `widest` face is asked for."""
        self.kkt, self.w = kkt, w = jax.lax.stop_gradient((kkt, w))
        self.mu, self.point, self.is_scaled, self.strict = mu, kkt.at(w), False, False
        self.sides = Sides(kkt, self.point.x, moving)
        self.jacobian, self.product = self._dense() if dense else (None, self.slopes(w))
        self.is_diagonal = mu is None and kkt.primal.separable and kkt.dual.separable
        # Smoothing is a distance in the user's units, with unit steps.
        self.step = self._steps() if mu is None else jnp.ones_like(w)
        self.z = w - self.step * self.point.field
        if widest:
            self.z += self._inward()
        self.active, self._mixed = self._classified()
        self.row = self.column = (~self.active).astype(w.dtype)
        self.project = self._projector(kkt, self.z)

    def _inward(self) -> Array:
        """A move of z into the primal set, which any force beyond rounding outweighs."""
        primal, z, step = self.kkt.primal, *(self.kkt.split(v)[0] for v in (self.z, self.step))
        size = primal.pool(jnp.abs(self.point.x))
        mu = by_precision(z, *_NO_FORCE) * jnp.where(size > 0, size, tiny_of(z) ** 0.25)
        return jnp.pad(primal.prox(z, step, mu) - primal.prox(z, step), (0, self.kkt.m))

    def _with(self, **changes: Any) -> "Face":
        face = copy.copy(self)
        vars(face).update(changes)
        return face

    def field(self, kkt: KKT, w: Array) -> Array:
        """F, with masks left as they are, and one side taken at each kink."""
        kkt, (x, p) = self.sides(kkt), kkt.split(w)
        g = kkt.operator(x)
        if not kkt.m:
            return g
        theta, pullback = kkt.linearize(x)
        return jnp.concatenate([g + pullback(p), -theta])

    def slopes(self, w: Array) -> jac.Linear:
        """J at any point."""
        return linearized(functools.partial(self.field, self.kkt), w, self.strict)

    def _projector(self, kkt: KKT, z: Array) -> jac.Linear:
        if self.is_diagonal:
            return lambda v: jnp.where(self.active, 0.0, v)
        return kkt.slope(z, self.step, self.mu)

    def _dense(self) -> tuple[jac.DenseJacobian, jac.Linear]:
        kkt, x, p = self.sides(self.kkt), self.point.x, self.point.p

        def force(x: Array) -> Array:
            g = kkt.operator(x)
            return g if kkt.structure.affine_constraints else g + kkt.linearize(x)[1](p)

        theta = linearized(kkt.theta, x)
        if kkt.m < kkt.n:
            pullback = jax.linear_transpose(theta, x)
            rows = jac.materialize(lambda v: pullback(v)[0], p).T
        else:
            rows = jac.materialize(theta, x)
        hessian = jac.materialize(linearized(force, x), x)
        found = jac.DenseJacobian.of(kkt, finite_or(hessian), finite_or(rows))
        return found, WholeJacobian.of(found).values.__matmul__ if self.has_few_rows else found

    @property
    def has_few_rows(self) -> bool:
        """Whether one matrix of order n + m costs little more than its blocks, which take much
        longer to compile."""
        return self.kkt.m <= max(self.kkt.n, 32)

    def _steps(self) -> Array:
        """Steps at which the rounding of F moves an entry by no more than its own."""
        kkt, point, w = self.kkt, self.point, self.w
        slopes = jnp.abs(jax.vmap(self.product)(jnp.stack([w, probe(w) * w])))
        constants = jnp.abs(jnp.concatenate([point.g, point.theta]))
        x_slopes = point.x  # unused by boxes
        if not kkt.primal.separable:
            at_origin = jnp.where(kkt.pool(jnp.abs(w)) == 0, probe(w), 0.0).at[kkt.n :].set(0.0)
            x_slopes = finite_or(jnp.abs(kkt.split(self.product(at_origin))[0]))

        def steps(terms: Array) -> Array:
            x_terms, p_terms = kkt.split(terms + tiny_of(w) ** 0.8)
            x_step = kkt.primal.derivative_steps(point.x, point.force, x_terms, x_slopes)
            # A cone mixes all its rows, and those that carry a diagonal multiplier have no terms.
            cones = AbstractSymmetricCone | BoundedDual
            mixed = by_member(lambda k, v: k._pool(v) if isinstance(k, cones) else v)
            return jnp.append(x_step, kkt.dual.face_steps(point.p, kkt.dual.map(mixed, p_terms)))

        short = steps(finite_or(jnp.maximum(*slopes)) + rounding_weight(w) * constants)
        if self.is_diagonal:
            return short
        longest = jnp.where(self.of_separable_terms(), short, steps(jnp.abs(point.field)))
        wanted = jnp.any(longest > _WORTH_LENGTHENING * short) | kkt.primal.is_weighted
        return run_if(wanted, functools.partial(self._lengthened, longest), short)

    def of_separable_terms(self) -> Array:
        return _by_term(self.kkt, lambda term, v: fill_like(v, term._separable), self.w) > 0

    def _lengthened(self, longest: Array, short: Array) -> Array:
        """A far origin makes the rounding of F large, and so those steps short. A coupled set then
        has its curvature lost in rounding, and its rows out of scale. It takes the steps of the
        equilibrated J instead, which know no origin, as far as the point stays fixed under them."""
        kkt, w, weighted = self.kkt, self.w, self.kkt.weighted()
        live = (~kkt.is_active(self.point) | weighted).astype(w.dtype)
        balanced = self._equilibrate(Support.of(kkt, live, kkt.pool)).step
        balanced = jnp.where(weighted, balanced, kkt.pool(balanced))

        def shaped(step: Array) -> Array:
            """With equal steps, a face between entries of unlike units rounds to an axis."""
            x_step, p_step = kkt.split(step)
            shape = kkt.split(balanced)[0]
            return jnp.append(kkt.primal.weighted_steps(self.point.x, x_step, shape), p_step)

        long = jnp.minimum(balanced, shaped(longest))
        moved = kkt.pool(jnp.abs(w - kkt.prox(w - long * self.point.field, long)))
        allowed = by_precision(w, *_DRIFT) * jnp.abs(_by_term(kkt, _coupled_offsets, w))
        allowed = kkt.pool(allowed + _ROUNDINGS * eps_of(w) * jnp.abs(w))
        return jnp.fmax(shaped(short), long * jnp.minimum(divide(allowed, moved, 1.0), 1.0))

    def _classified(self) -> tuple[Array, Array]:
        """The entries that P clears, and those that it mixes or shrinks."""
        kkt, z = self.kkt, self.z
        if self.is_diagonal:
            active = kkt.slope(z, self.step, None)(jnp.ones_like(z)) == 0
            return active, jnp.zeros_like(active)
        # On a curved face an entry of P can be 0 or 1 at this point alone, as at a diagonal matrix.
        # Higher derivatives see it change, so the second probe is taken nearby.
        probes, size = jnp.stack([probe(z), probe(z, 1)]), _by_term(kkt, _coupled_offsets, z)
        size = jnp.where(size == 0, kkt.pool(jnp.abs(size)), size)
        points = jnp.stack([z, z + eps_of(z) ** 0.25 * size * probes[1]])
        images = jax.vmap(lambda z, v: kkt.slope(z, self.step, self.mu)(v))(points, probes)
        active = jnp.all(images == 0, axis=0)
        return active, ~active & jnp.any(images != probes, axis=0)

    def _equilibrate(self, support: Support) -> Scaling:
        if self.jacobian is None:
            return equilibrate_sampled(self.kkt, self.product, support)
        return equilibrate_dense(self.kkt, self.jacobian, support)

    def formed(self) -> "Face":
        """The face with J as a matrix."""
        if self.jacobian is not None:
            return self
        jacobian, product = self._dense()
        return self._with(jacobian=jacobian, product=product)

    def scaled(self) -> "Face":
        kkt, mixed, live = self.kkt, self._mixed, (~self.active).astype(self.w.dtype)

        def pool(scale: Array) -> Array:
            return jnp.where(mixed, kkt.pool(jnp.where(mixed, scale, 0.0)), scale)

        if self.is_diagonal:
            support = Support(live, lambda scale: scale)
        else:
            # Where P is neither 0 nor 1 it depends on the step, which the scales must then match.
            # The apex of a cone is the exception, since it looks the same at every scale.
            is_cone = by_member(
                lambda term, v: fill_like(v, isinstance(term, AbstractSymmetricCone))
            )
            cones = jnp.concatenate([kkt.primal.map(is_cone, 0.0) > 0, jnp.ones(kkt.m, bool)])
            curved = ~cones | (kkt.pool(jnp.abs(self.w)) > 0) | (self.mu is not None)
            support = Support.of(kkt, live, pool, jnp.where(mixed & curved, self.step, 0.0))
        scaling = self._equilibrate(support)
        return self._with(row=scaling.row, column=scaling.column, is_scaled=True)

    def following(self, kkt: KKT, w: Array, strict: bool = False) -> "Face":
        """The system as a differentiable function of the problem and its solution.

        With `strict`, slopes that are not finite are kept wherever something moves along them.
        """
        z = self.z if self.is_diagonal else w - self.step * kkt.at(w).field
        face = self._with(kkt=kkt, w=w, z=z, strict=strict, project=self._projector(kkt, z))
        return face._with(product=face.slopes(w))

    def _absorbed(self, force: Array) -> Array:
        """P s `force`, scaled."""
        return self.project(self.row * jnp.where(self.active, 0.0, force))

    def matvec(self, y: Array, product: jac.Linear | None = None) -> Array:
        """The scaled system times `y`, perhaps with another J."""
        return y - self.project(y) + self._absorbed((product or self.product)(self.column * y))

    def rmatvec(self, y: Array) -> Array:
        """The transpose of `matvec`."""
        kept = self.project(y)
        return y - kept + self.column * transpose(self.product)(self.row * kept)

    def matrix(self, delta: float = 0.0) -> Array:
        """The scaled system, with δ I added to the scaled J."""
        whole = WholeJacobian.of(self.jacobian or self._dense()[0]).values
        identity, project = jnp.eye(len(whole), dtype=whole.dtype), jax.vmap(self.project, 1, 1)
        scaled = self.row[:, None] * whole * self.column[None, :] + delta * identity
        return identity - project(identity) + project(scaled)

    def transposed_system(self) -> System:
        """Built on the transpose of J, this is the transpose of the scaled system."""
        return System(self.kkt, _FaceScaling(self.column, self.row, self.step), self.z, self.mu)

    def right_side(
        self, rebuild: Callable[[Any], KKT], leaves: Any, tangents: Any
    ) -> tuple[Array, Array]:
        """The move of the active entries, and the right-hand side for the others."""
        moved = jax.jvp(
            lambda leaves: rebuild(leaves).prox(self.z, self.step, self.mu), (leaves,), (tangents,)
        )[1]
        shift = jnp.where(self.active, moved, 0.0)
        force = linearized(lambda leaves: self.field(rebuild(leaves), self.w), leaves, self.strict)
        own = jnp.where(self.active, 0.0, moved) * (self.row / self.step)
        return shift, own - self._absorbed(force(tangents) + self.product(shift))
