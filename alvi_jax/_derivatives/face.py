"""The KKT conditions, linearised on the face where a solution lies.

A solution has w = prox(w - s F(w)) for any steps s. With P the derivative of that prox and J that
of F, its derivative solves (I - P + P s J) dw = d(prox) - P s dF. Held entries and slack rows are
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
from .._analysis.ties import one_sided
from .._common.numerics import divide, eps_of, finite_or, max_norm, probe, tiny_of
from .._linalg import jacobian as jac
from .._linalg.scaling import Scaling, Support, equilibrate_dense, equilibrate_sampled
from .._linalg.system import System
from .._model.kkt import KKT
from ..sets._base import fill_like
from ..sets._composite import by_member
from ..sets._row_test import rounding_weight
from ..sets._second_order import AbstractSymmetricCone

_BLUR = 10  # the Jacobian is uncertain by this many times the relative error of the point
_LARGEST_CUTOFF = 1e-4


class _FaceScaling(Scaling):
    """Scales whose steps, which only find P, are given apart."""

    face_step: Array

    @property
    def step(self) -> Array:
        return self.face_step


def linearized(fn: Callable[[Any], Array], at: Any, strict: bool = False) -> Callable[[Any], Array]:
    return guarded(jax.linearize(fn, at)[1], at, strict=strict)


class Face:
    """What is fixed at the solution, and so carries no derivatives.

    Attributes:
        held: The entries that do not respond to forces.
        row, column: The scales of the system, which are zero for held entries.
        matrix: J, if it is small enough to form.
    """

    def __init__(
        self, kkt: KKT, w: Array, moving: list[int], mu: Array | None, dense: bool, scaled: bool
    ) -> None:
        """`moving` numbers the leaves of `kkt` that have tangents."""
        self.kkt, self.w = kkt, w = jax.lax.stop_gradient((kkt, w))
        self.mu, self.point, self.is_scaled = mu, kkt.at(w), scaled
        self._call = one_sided(kkt.operator, self.point.x, moving)
        self.matrix = self.dense_jacobian() if dense else None
        self.product = self.matrix or linearized(functools.partial(self.field, kkt), w)
        self.is_diagonal = mu is None and kkt.primal.separable and kkt.dual.separable
        self._locate(self._steps())
        if kkt.primal.is_weighted and mu is None:
            self._locate(self._weighted_steps())
        live = (~self.held).astype(w.dtype)
        self.row, self.column = self._scales() if scaled else (live, live)

    def field(self, kkt: KKT, w: Array) -> Array:
        """F, with masks left as they are, and one side taken at each kink of G."""
        x, p = kkt.split(w)
        g = self._call(kkt.operator, x)
        if not kkt.m:
            return g
        theta, pullback = kkt.linearize(x)
        return jnp.concatenate([g + pullback(p), -theta])

    def _locate(self, step: Array) -> None:
        kkt, w = self.kkt, self.w
        self.step, self.z = step, w - step * self.point.field
        image = kkt.prox(self.z, step, self.mu)
        self.residual = w - image
        self.error = max_norm(divide(self.residual, kkt.pool(jnp.abs(w))))
        probes = jnp.stack([probe(w, seed) for seed in range(1 if self.is_diagonal else 2)])
        # On a curved face an entry of P can be 0 or 1 at this point alone, as at a diagonal matrix.
        # Higher derivatives see it change, so the second probe is taken nearby.
        size = jnp.where(self.z == 0, kkt.pool(jnp.abs(self.z)), self.z)
        points = jnp.stack([self.z, self.z + eps_of(w) ** 0.25 * size * probes[-1]][: len(probes)])
        images = jax.vmap(lambda z, v: kkt.slope(z, step, self.mu)(v))(points, probes)
        self.held = jnp.all(images == 0, axis=0)
        self.tied = ~self.held & jnp.any(images != probes, axis=0)  # P mixes or shrinks these

    def scaled(self, dense: bool) -> "Face":
        """The face with its scales, if it was made without."""
        face = copy.copy(self)
        face.matrix = self.dense_jacobian() if dense else None
        face.row, face.column = face._scales()
        return face

    def dense_jacobian(self) -> jac.DenseJacobian:
        kkt, x, p = self.kkt, self.point.x, self.point.p

        def force(x: Array) -> Array:
            g = self._call(kkt.operator, x)
            return g if kkt.structure.affine_constraints else g + kkt.linearize(x)[1](p)

        theta = linearized(kkt.theta, x)
        if kkt.m < kkt.n:
            pullback = jax.linear_transpose(theta, x)
            slopes = jac.materialize(lambda v: pullback(v)[0], p).T
        else:
            slopes = jac.materialize(theta, x)
        return jac.DenseJacobian.of(kkt, jac.materialize(linearized(force, x), x), slopes).finite()

    def _steps(self) -> Array:
        kkt, point, w = self.kkt, self.point, self.w
        if self.mu is not None:  # smoothing is a distance in the user's units, with unit steps
            return jnp.ones_like(w)
        slopes = jnp.abs(jax.vmap(self.product)(jnp.stack([w, probe(w) * w])))
        constants = jnp.abs(jnp.concatenate([point.g, point.theta]))
        terms = finite_or(jnp.max(slopes, axis=0)) + rounding_weight(w) * constants
        x_terms, p_terms = kkt.split(terms + tiny_of(w) ** 0.8)
        x_slopes = x_terms  # unused by boxes
        if not kkt.primal.separable:
            at_origin = jnp.where(kkt.pool(jnp.abs(w)) == 0, probe(w), 0.0).at[kkt.n :].set(0.0)
            x_slopes = finite_or(jnp.abs(kkt.split(self.product(at_origin))[0]))
        x_step = kkt.primal.derivative_steps(point.x, point.force, x_terms, x_slopes)
        # A cone mixes all its rows, and those that carry a diagonal multiplier have no terms.
        mixed = by_member(lambda k, v: k._pool(v) if isinstance(k, AbstractSymmetricCone) else v)
        p_terms = kkt.dual.map(mixed, p_terms)
        return jnp.concatenate([x_step, kkt.dual.face_steps(point.p, p_terms)])

    def _weighted_steps(self) -> Array:
        """With equal steps, a face between entries of very different units rounds to an axis."""
        kkt = self.kkt
        live = (~self.held | kkt.weighted()).astype(self.w.dtype)
        balanced = kkt.split(self._equilibrate(Support.of(kkt, live, kkt.pool)).step)[0]
        x_step, p_step = kkt.split(self.step)
        x_step = kkt.primal.weighted_steps(self.point.x, x_step, balanced)
        return jnp.concatenate([x_step, p_step])

    def _equilibrate(self, support: Support) -> Scaling:
        if self.matrix is None:
            return equilibrate_sampled(self.kkt, self.product, support)
        return equilibrate_dense(self.kkt, self.matrix, support)

    def _scales(self) -> tuple[Array, Array]:
        kkt, tied = self.kkt, self.tied

        def pool(scale: Array) -> Array:
            return jnp.where(tied, kkt.pool(jnp.where(tied, scale, 0.0)), scale)

        live = (~self.held).astype(self.w.dtype)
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
            support = Support.of(kkt, live, pool, jnp.where(tied & curved, self.step, 0.0))
        scaling = self._equilibrate(support)
        return scaling.row, scaling.column

    def transposed_system(self) -> System:
        """Built on the transpose of J, this is the transpose of the scaled system."""
        return System(self.kkt, _FaceScaling(self.column, self.row, self.step), self.z, self.mu)

    @property
    def cutoff(self) -> Array:
        """Singular values below this are noise: rounding, or the error of the point itself."""
        rounding = jnp.asarray(eps_of(self.w) * (20 + self.w.size**0.5), self.w.dtype)
        if self.mu is not None or (self.kkt.structure.affine and self.is_diagonal):
            return rounding
        return jnp.maximum(rounding, jnp.minimum(_BLUR * finite_or(self.error), _LARGEST_CUTOFF))


class Linearization:
    """The scaled system as a differentiable function of the solution and the problem.

    With `strict`, slopes that are not finite are kept wherever something moves along them.
    `slopes_at` is a point at which to take J in place of `w`.
    """

    def __init__(
        self, face: Face, kkt: KKT, w: Array, strict: bool = False, slopes_at: Array | None = None
    ) -> None:
        self.face, self.w, self.strict = face, w, strict
        at = w if slopes_at is None else slopes_at
        self.product = linearized(functools.partial(face.field, kkt), at, strict)
        self.z = face.z
        if not face.is_diagonal:
            self.z = w - face.step * kkt.at(w).field
            self._project = kkt.slope(self.z, face.step, face.mu)

    def _absorbed(self, force: Array) -> Array:
        """P s `force`, scaled."""
        face = self.face
        scaled = face.row * jnp.where(face.held, 0.0, force)
        return scaled if face.is_diagonal else self._project(scaled)

    def matvec(self, y: Array) -> Array:
        face = self.face
        kept = jnp.where(face.held, 0.0, y) if face.is_diagonal else self._project(y)
        return y - kept + self._absorbed(self.product(face.column * y))

    def right_side(
        self, rebuild: Callable[[Any], KKT], leaves: Any, tangents: Any
    ) -> tuple[Array, Array]:
        """The move of the held entries, and the right-hand side for the others."""
        face = self.face
        moved = jax.jvp(
            lambda leaves: rebuild(leaves).prox(self.z, face.step, face.mu), (leaves,), (tangents,)
        )[1]
        shift = jnp.where(face.held, moved, 0.0)
        force = linearized(lambda leaves: face.field(rebuild(leaves), self.w), leaves, self.strict)
        own = jnp.where(face.held, 0.0, moved) * (face.row / face.step)
        return shift, own - self._absorbed(force(tangents) + self.product(shift))
