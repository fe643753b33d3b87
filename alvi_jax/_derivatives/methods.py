"""The ways to solve the system of a face or its transpose, and the order in which they are tried.

Each returns a solution and whether that passed its check. The last reveals the rank.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import by_precision, divide, max_norm, sums
from .._jax.control import in_any_lane
from .._linalg import checked, range_space, relaxation
from .._linalg import jacobian as jac
from .._linalg.checked import Method, Result
from .._linalg.newton_step import linear_solver_name
from .._linalg.system import rough_solver
from .._model.kkt import KKT
from .._sparse.jacobian import plan_for
from .._sparse.system import factor_sparse
from .face import Face, transpose
from .multiple_roots import noise_floor, stays_null

_ROUND = 4  # Peaceman-Rachford steps between checks
_MAX_ROUNDS = 10_000
_AUGMENTED = 1e-4, 1e-2  # the diagonal of an augmented system, beside its constraints


def shares_work(kkt: KKT) -> bool:
    """Whether to begin with a method that needs no scales, and whose matrices a batch can share."""
    return kkt.structure.strongly_monotone or relaxation.applies(kkt) or range_space.applies(kkt)


def is_dense(kkt: KKT) -> bool:
    return linear_solver_name(kkt, "auto") == "dense"


class Solves(NamedTuple):
    """Solves in one direction."""

    face: Face
    transposed: bool
    cutoff: Array  # the noise floor of the singular values
    sample: Array  # a generic right-hand side of the system itself

    def solve(self, solver: Any, wanted: Array, b: Array) -> Result:
        return checked.first_accurate(self._methods(solver), wanted, b)

    def _methods(self, solver: Any) -> list[Method]:
        face, kkt = self.face, self.face.kkt

        def matrix_free(method: Any, *first: Any) -> Method:
            return lambda b: method(*first, self._matvec, b, self.cutoff)

        if solver is not None:
            return [matrix_free(checked.by_lineax, solver)]
        if not face.is_scaled:
            if kkt.structure.strongly_monotone:  # then the iteration always contracts
                return [self._by_iteration]
            return [self._by_range_space if kkt.m else self._by_iteration, self._with_scales]
        gmres, lsmr = matrix_free(checked.by_gmres), matrix_free(checked.by_lsmr)
        if face.jacobian is not None:
            return [self._by_lu, self._by_svd if face.w.size <= checked.SVD_ORDER else lsmr]
        methods = [self._by_sparse_lu] if plan_for(kkt, "auto") else []
        methods += [] if jac.is_small(kkt) else [gmres]
        if jac.fits_fallback(kkt):
            return [*methods, lambda b: self._replace(face=face.formed())._onward(b)]
        return [*methods, lsmr] if kkt.structure.reverse_mode else methods

    def _onward(self, b: Array) -> Result:
        return self.solve(None, jnp.ones((), bool), b)

    @property
    def _delta(self) -> float:
        """Lets the multipliers be eliminated, and makes dependent constraints fail the check."""
        return by_precision(self.face.w, 1e-8, 3e-4) if self.face.kkt.m else 0.0

    def _matvec(self, y: Array) -> Array:
        return self.face.rmatvec(y) if self.transposed else self.face.matvec(y)

    def _oriented(self, matrix: Array) -> Array:
        return matrix.T if self.transposed else matrix

    def _by_lu(self, b: Array) -> Result:
        face = self.face
        if face.has_few_rows or face.jacobian is None:
            inverse = rough_solver(self._oriented(face.matrix(self._delta)))
        else:
            inverse = face.transposed_system().factor(face.jacobian.transposed(), self._delta)
            inverse = inverse if self.transposed else transpose(inverse)
        return checked.by_refinement(self._matvec, inverse, b, self.cutoff)

    def _by_sparse_lu(self, b: Array) -> Result:
        face, plan = self.face, plan_for(self.face.kkt, "auto")
        assert plan is not None
        jacobian = plan.at(face.kkt, face.point.x, face.point.p).transposed()
        factors = factor_sparse(face.transposed_system(), jacobian, self._delta)
        inverse = factors.solve if self.transposed else factors.solve_transposed
        return checked.by_refinement(self._matvec, inverse, b, self.cutoff)

    def _by_svd(self, b: Array) -> Result:
        face = self.face
        matrix, kkt = face.matrix(), face.kkt
        row = column = jnp.ones_like(b)
        if face.mu is not None and kkt.m and kkt.structure.affine:
            row, column = _barrier_scales(face, matrix)
        matrix = self._oriented(row[:, None] * matrix * column[None, :])
        # Dependent constraints share their multiplier by least norm.
        test = functools.partial(stays_null, face)
        excuses = (
            (jnp.arange(b.size) >= kkt.n, row * self.sample, test) if self.transposed else None
        )
        into, out = (column, row) if self.transposed else (row, column)
        x, accurate = checked.by_svd(matrix, into * b, self.cutoff, excuses)
        return out * x, accurate

    def _with_scales(self, b: Array) -> Result:
        face = (self.face.formed() if is_dense(self.face.kkt) else self.face).scaled()
        scaled = Solves(face, self.transposed, noise_floor(face)[0], face.row * self.sample)
        into, out = (face.column, face.row) if self.transposed else (face.row, face.column)
        size = max_norm(into * b)
        y, accurate = scaled._onward(divide(into * b, size))
        return jnp.where(face.active, b, size * out * y), accurate | (size == 0)

    def _by_range_space(self, b: Array) -> Result:
        face = self.face
        assert face.jacobian is not None
        jacobian = face.jacobian.transposed() if self.transposed else face.jacobian
        x, accurate = range_space.solve(face.kkt, jacobian, self._matvec, face.active, b)
        return jnp.where(face.active, b, x), accurate

    def _by_iteration(self, b: Array) -> Result:
        face, live = self.face, self.face.row
        product = transpose(face.product) if self.transposed else face.product

        def descend(b: Array) -> Array:
            return relaxation.descend(lambda y: product(y) - b, lambda z, _: live * z, 0 * b, -b)[0]

        solve = descend
        if face.jacobian is not None:
            step, reflection = relaxation.reflected_resolvent(face.jacobian.hessian)
            shrink = 1.0 if face.kkt.structure.strongly_monotone else 0.6
            solve = functools.partial(
                _peaceman_rachford, step, self._oriented(reflection), live, shrink
            )
        x, accurate = checked.by_rows(lambda y: live * product(y), solve, live * b)
        return jnp.where(face.active, b, x), accurate


def _barrier_scales(face: Face, matrix: Array) -> tuple[Array, Array]:
    """Row and column scales for a smoothed system.

    An entry that its bound nearly holds has a tiny slope P, and the system has singular values as
    small, which hide its rank. It is the augmented system of least squares with weights P, so
    Björck's scaling raises them to about √P.
    """
    kkt, ones = face.kkt, jnp.ones_like(face.w)
    alone = face.of_separable_terms() & ~face.active
    slope = jnp.where(alone, face.project(ones), 1.0)
    (x_slope, p_slope), share = kkt.split(slope), by_precision(ones, *_AUGMENTED)
    coupling = matrix[kkt.n :, : kkt.n] ** 2 @ (share * x_slope) / p_slope
    p_square = divide(p_slope, coupling + (1 - p_slope), 1.0)
    column = jnp.sqrt(jnp.append(share * x_slope, p_square))
    return column / slope, column


def _peaceman_rachford(
    step: Array, reflection: Array, live: Array, shrink: float, b: Array
) -> Array:
    """Solves H x = b on the `live` entries, given 2 (I + step H)⁻¹ - I. It goes on while each
    round leaves less than the share `shrink` of the move."""
    tolerance = by_precision(b, 1e-13, 5e-7)
    push, signs = step * b, 2 * live - 1

    def advance(_: Any, last_two: tuple[Array, Array]) -> tuple[Array, Array]:
        return signs * (reflection @ last_two[0]) + 2 * live * push, last_two[0]

    def one_round(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        z, before, rounds = carry
        z, old = jax.lax.fori_loop(0, _ROUND, advance, (z, z))
        move, length = sums((z - old) ** 2, z**2)
        going = (move < shrink**2 * before) & (move > tolerance**2 * length)
        return z, jnp.where(going, move, 0.0), rounds + 1  # no move is less than zero

    first = push, jnp.full((), jnp.inf, b.dtype), jnp.zeros((), jnp.int32)
    z, *_ = jax.lax.while_loop(
        lambda c: in_any_lane(c[1] > 0) & (c[2] < _MAX_ROUNDS), one_round, first
    )
    return live * (z - push)
