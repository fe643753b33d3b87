"""Derivatives of a solve. The implicit one needs only the KKT conditions at its result."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .._analysis.structure import has_forward_mode
from .._common.checks import is_concrete, require_instance, require_nonnegative
from .._common.numerics import by_precision, divide, finite_or, max_norm, probe
from .._jax.control import full_precision
from .._jax.workarounds import error_if
from .._linalg import checked, range_space, relaxation
from .._linalg import jacobian as jac
from .._model.kkt import KKT
from .._run import solution as codes
from .._sparse.jacobian import plan_for
from .._sparse.system import factor_sparse
from . import multiple_roots as roots
from .face import Face, Linearization

_INACCURATE = (
    "The derivative of this solution would be inaccurate: the solution is not isolated, its "
    "system is singular or too ill-conditioned for the dtype, or the operator has an infinite "
    "slope there. Use float64, regularise the problem, or pass `ImplicitAdjoint(smoothing=...)`. "
    "For a least-squares derivative, pass `ImplicitAdjoint(linear_solver=lineax.SVD())`."
)
_NO_DERIVATIVE = (
    "This solve cannot be differentiated, because JAX has no derivative of its `operator`: that "
    "calls a callback, or a function such as `sqrtm`. Give that call a `jax.custom_jvp` or "
    "`jax.custom_vjp`, or wrap the solve's inputs in `jax.lax.stop_gradient`."
)


class AbstractAdjoint(eqx.Module):
    """The type of every adjoint."""


class ImplicitAdjoint(AbstractAdjoint):
    """Differentiate the KKT conditions at the returned point, whichever solver found it.

    Args:
        smoothing: If positive, the derivative uses projections and proxes smoothed over about this
            distance. That gives a useful signal where the exact derivative is zero or jumps. The
            solution itself is unchanged.
        linear_solver: A Lineax solver. The default factorises small systems and is matrix-free on
            large ones. On a singular system it raises unless the derivative exists all the same;
            `lineax.SVD()` gives the least-squares one instead.
    """

    smoothing: Any
    linear_solver: lx.AbstractLinearSolver | None = eqx.field(static=True)

    def __init__(
        self, smoothing: Any = 0.0, linear_solver: lx.AbstractLinearSolver | None = None
    ) -> None:
        require_nonnegative("smoothing", smoothing)
        if linear_solver is not None:
            require_instance("linear_solver", linear_solver, lx.AbstractLinearSolver, "from Lineax")
        self.smoothing = None if is_concrete(smoothing) and smoothing == 0 else smoothing
        self.linear_solver = linear_solver


class UnrolledAdjoint(AbstractAdjoint):
    """Differentiate the solver's own steps, with checkpoints, treating step sizes as constants.

    It always takes `max_steps` steps (1,000 by default), because the derivative converges later
    than the point does. With `solver=None` the solver is `ALAVI()`.
    """


def attach_derivative(
    adjoint: ImplicitAdjoint, throw: bool, kkt: KKT, w: Array, code: Array
) -> Array:
    """Return `w`, a solution found without derivatives, as a differentiable function of `kkt`."""
    solver = adjoint.linear_solver
    if solver is not None and not checked.is_matrix_free(solver):
        jac.require_dense_fits(kkt, "linear_solver", "Use the default, or `lineax.GMRES`.")
    leaves, treedef = jax.tree.flatten((kkt, jax.lax.stop_gradient(adjoint)))
    return _solution(treedef, throw, [jnp.asarray(leaf) for leaf in leaves], w, code)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solution(treedef: Any, throw: bool, leaves: list[Array], w: Array, code: Array) -> Array:
    return w


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(treedef: Any, throw: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    leaves, _, code = primals
    w = _solution(treedef, throw, *primals)  # not `primals[1]`, which has no second derivative
    usable = codes.is_differentiable(code)
    moving = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}
    if not moving:
        return w, jnp.zeros_like(w)
    if not throw:
        # A zero cotangent times a NaN is NaN, so a failed lane is cut off at the parameters.
        moving = {i: jnp.where(usable, t, 0) for i, t in moving.items()}

    kkt, adjoint = treedef.unflatten(leaves)
    if not kkt.structure.forward_mode:
        raise TypeError(_NO_DERIVATIVE)
    with full_precision():
        at, varied = jnp.where(usable, w, finite_or(w)), {i: leaves[i] for i in moving}
        solver = adjoint.linear_solver
        mu = None if adjoint.smoothing is None else jnp.asarray(adjoint.smoothing, w.dtype)
        quick = solver is None and mu is None and _ShortcutSolves.applies(kkt)
        dense = kkt.structure.affine if quick else solver is None and jac.is_small(kkt)
        face = Face(kkt, at, list(moving), mu, dense, scaled=not quick)
        system = Linearization(face, kkt, at)
        shift, b = system.right_side(functools.partial(_rebuilt, treedef, leaves), varied, moving)
        solves = (_ShortcutSolves if quick else _Solves)(
            face, solver, _sample(face, treedef, leaves, list(moving)), code, throw
        )
        # JAX cannot differentiate a linear solve whose matrix and right-hand side are both
        # constant, so the matrix is given a dependence on the point that amounts to nothing.
        nothing = 0 * at
        reverse = kkt.structure.reverse_mode
        scaled = jax.lax.custom_linear_solve(
            lambda y: system.matvec(y) + nothing * y,
            jnp.where(usable, b, 0.0),
            lambda _, b: solves.solve(b, transposed=False),
            (lambda _, b: solves.solve(b, transposed=True)) if reverse else None,
        )
        if not reverse:  # a loop that does nothing has JAX name the true obstacle to reverse mode
            scaled = jax.lax.while_loop(lambda _: False, jnp.negative, scaled)
        return w, jnp.where(usable, shift + face.column * scaled, 0.0)


def _rebuilt(treedef: Any, leaves: list[Array], changed: dict[int, Array]) -> KKT:
    return treedef.unflatten([changed.get(i, leaf) for i, leaf in enumerate(leaves)])[0]


def _sample(face: Face, treedef: Any, leaves: list[Array], moving: list[int]) -> Array:
    """A generic right-hand side. It is NaN if an infinite slope matters to the derivative."""
    leaves = jax.lax.stop_gradient(leaves)
    rebuilt = functools.partial(_rebuilt, treedef, leaves)

    def shifted(shift: Array) -> Array:
        changed = {i: leaves[i] + shift.astype(leaves[i].dtype) for i in moving}
        return face.field(rebuilt(changed), face.w)

    strict = Linearization(face, face.kkt, face.w, strict=True)
    generic = probe(face.w)
    if has_forward_mode(shifted, face.w[0]):
        varied = {i: leaves[i] for i in moving}
        tangents = {i: probe(leaf.ravel(), i).reshape(leaf.shape) for i, leaf in varied.items()}
        generic = strict.right_side(rebuilt, varied, tangents)[1]
    if face.kkt.structure.affine:
        return generic
    return jnp.where(jnp.isfinite(strict.matvec(probe(face.w))), generic, jnp.nan)


class _Solves:
    """Solves with the system of a face and with its transpose, which fail loudly."""

    def __init__(self, face: Face, solver: Any, sample: Array, code: Array, throw: bool) -> None:
        self.face, self.solver, self.sample = face, solver, sample
        self.code, self.usable, self.throw = code, codes.is_differentiable(code), throw

    def _checked(self, face: Face, b: Array, transposed: bool) -> checked.Result:
        kkt, cutoff = face.kkt, face.cutoff
        system = face.transposed_system()
        delta = by_precision(b, 1e-8, 3e-4) if kkt.m else 0.0

        def oriented(linear: jac.Linear) -> jac.Linear:
            return linear if transposed else lambda v: jax.linear_transpose(linear, b)(v)[0]

        def direct(matrix: jac.DenseJacobian) -> checked.Result:
            matvec = oriented(functools.partial(system.matvec, matrix.transposed(), 0.0))
            approximate = oriented(system.factor(matrix.transposed(), delta))

            def singular() -> checked.Result:
                if b.size > checked.SVD_ORDER:
                    return checked.by_lsmr(matvec, b, cutoff)
                # Dependent constraints share their multiplier by least norm.
                stays_null = functools.partial(roots.stays_null, face)
                excuses = jnp.arange(b.size) >= kkt.n, self._other_side(face), stays_null
                return checked.by_svd(matvec, b, cutoff, excuses if transposed else None)

            first = checked.by_refinement(matvec, approximate, b, cutoff)
            return checked.with_fallback(first, self.usable, singular)

        if face.matrix is not None:
            return direct(face.matrix)
        matvec = Linearization(face, kkt, face.w).matvec
        if transposed:
            pullback = jax.linear_transpose(face.product, b)
            matvec = functools.partial(system.matvec, lambda v: pullback(v)[0], 0.0)
        if self.solver is not None:
            return checked.by_lineax(self.solver, matvec, b, cutoff)
        if (plan := plan_for(kkt, "auto")) is None:
            result = checked.by_gmres(matvec, b, cutoff)
        else:
            inverse = factor_sparse(system, plan.at(kkt, *kkt.split(face.w)).transposed(), delta)
            approximate = inverse.solve if transposed else inverse.solve_transposed
            result = checked.with_fallback(
                checked.by_refinement(matvec, approximate, b, cutoff),
                self.usable,
                lambda: checked.by_gmres(matvec, b, cutoff),
            )
        if jac.fits_fallback(kkt):
            return checked.with_fallback(result, self.usable, lambda: direct(face.dense_jacobian()))
        if not kkt.structure.reverse_mode:
            return result
        return checked.with_fallback(
            result, self.usable, lambda: checked.by_lsmr(matvec, b, cutoff)
        )

    def _other_side(self, face: Face) -> Array:
        return self.sample

    def _regular(self, b: Array, transposed: bool) -> tuple[Array, Array, Any]:
        """A checked solve, and whether the solution is no multiple root."""
        face = self.face
        if face.kkt.structure.affine or checked.is_least_squares(self.solver):
            return *self._checked(face, b, transposed), True
        regular = (self.code != codes.CONVERGED) | ~roots.is_near_multiple(face)
        if transposed:  # a cotangent that meets a null vector makes this system inconsistent
            return *self._checked(face, b, transposed), regular
        # What a solve does not recover of a generic vector is a null vector.
        generic = jnp.where(face.held, 0.0, probe(b))
        sides = jnp.stack([b, Linearization(face, face.kkt, face.w).matvec(generic)])
        x, accurate = jax.lax.map(lambda b: self._checked(face, b, transposed), sides)
        return x[0], accurate[0], regular & roots.stays_null(face, generic - x[1])

    def solve(self, b: Array, transposed: bool) -> Array:
        with full_precision():
            size = max_norm(b)  # tolerances are absolute, and a cotangent may have any size
            x, accurate, regular = self._regular(finite_or(divide(b, size)), transposed)
            accurate = (accurate & jnp.all(jnp.isfinite(x))) | (size == 0)
            # A tangent may vanish only because of a multiple root, or an infinite slope left out.
            accurate &= (regular & jnp.all(jnp.isfinite(self.sample))) | ((size == 0) & transposed)
            x = jnp.where(size == 0, 0.0, size * x)
        if self.throw:
            # Under `jit(grad(...))` the value may be unused, and its own check dropped with it.
            x = codes.raise_if_failed(x, self.code)
            return error_if(x, ~accurate & (self.code == codes.CONVERGED), _INACCURATE)
        failed = jnp.where(self.code == codes.CONVERGED, jnp.nan, jnp.zeros_like(x))
        return jnp.where(accurate & self.usable, x, failed)


class _ShortcutSolves(_Solves):
    """For a face with no scales. A method whose matrices a batch can share goes first."""

    @staticmethod
    def applies(kkt: KKT) -> bool:
        return relaxation.applies(kkt) or range_space.applies(kkt)

    def _other_side(self, face: Face) -> Array:
        return face.row * self.sample

    def _checked(self, face: Face, b: Array, transposed: bool) -> checked.Result:
        scaled_solve = super()._checked

        def factorized() -> checked.Result:
            whole = face.scaled(jac.is_small(face.kkt))
            into, out = (whole.column, whole.row) if transposed else (whole.row, whole.column)
            size = max_norm(into * b)
            y, accurate = scaled_solve(whole, divide(into * b, size), transposed)
            return size * out * y, accurate | (size == 0)

        if face.kkt.m and face.matrix is not None:
            matrix = face.matrix.transposed() if transposed else face.matrix
            first = range_space.solve(face.kkt, matrix, face.held, b)
        else:
            first = _by_iteration(face, b, transposed)
        x, accurate = checked.with_fallback(first, self.usable, factorized)
        return jnp.where(face.held, b, x), accurate


def _by_iteration(face: Face, b: Array, transposed: bool) -> checked.Result:
    """A fixed-point iteration on a face with no scales, checked row by row."""
    live, product = face.row, face.product
    if transposed:
        pullback = jax.linear_transpose(face.product, b)
        product = lambda v: pullback(v)[0]  # noqa: E731
    if face.matrix is None:
        x = relaxation.descend(lambda y: product(y) - b, lambda z, _: live * z, 0 * b, -b)[0]
    else:
        step, inverse = relaxation.resolvent(face.matrix.hessian)
        inverse = inverse.T if transposed else inverse
        x = relaxation.split(step, inverse, lambda z: live * z, 0 * b, -live * b)[0]
    return x, checked.solves_each_row(lambda y: live * product(y), x, live * b)
