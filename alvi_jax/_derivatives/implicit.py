"""Derivatives of a solve. The implicit one needs only the KKT conditions at its result."""

import abc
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
from .._common.numerics import all_finite, by_precision, divide, finite_or, max_norm, probe
from .._jax.control import full_precision
from .._linalg import checked, relaxation
from .._linalg import jacobian as jac
from .._model.kkt import KKT
from .._run import solution as codes
from .face import Face, transpose
from .methods import Solves, is_dense, shares_work
from .multiple_roots import noise_floor, stays_null
from .report import linear_solve
from .unrolled import raise_in_derivative

_CONTRACTION_STEPS = 40_000
_INACCURATE = (
    "The derivative of this solution would be inaccurate: the solution is not isolated, its "
    "system is singular or too ill-conditioned for the dtype, the operator has an infinite slope "
    "there, or a constraint has a corner there."
)
_NO_DERIVATIVE = (
    "This solve cannot be differentiated, because JAX has no derivative of its `operator`: that "
    "calls a callback, or a function such as `sqrtm`. Give that call a `jax.custom_jvp` or "
    "`jax.custom_vjp`, or wrap the solve's inputs in `jax.lax.stop_gradient`."
)


def require_derivative(kkt: KKT) -> None:
    if not kkt.structure.forward_mode:
        raise TypeError(_NO_DERIVATIVE)


class AbstractAdjoint(eqx.Module):
    """The type of every adjoint."""

    @abc.abstractmethod
    def _attach(self, throw: bool, kkt: KKT, w: Array, code: Array, report: Any = None) -> Array:
        """Return `w`, where a run ended with status `code`, as a differentiable function of `kkt`.

        With `throw`, a derivative that cannot be had raises. The cotangent of `report` counts
        whether it was exact, truncated or dropped.
        """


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

    def _attach(self, throw: bool, kkt: KKT, w: Array, code: Array, report: Any = None) -> Array:
        if self.linear_solver is not None and not checked.is_matrix_free(self.linear_solver):
            jac.require_dense_fits(kkt, "linear_solver", "Use the default, or `lineax.GMRES`.")
        leaves, treedef = jax.tree.flatten((kkt, jax.lax.stop_gradient(self)))
        return _solution(treedef, throw, [jnp.asarray(leaf) for leaf in leaves], w, code, report)


class UnrolledAdjoint(AbstractAdjoint):
    """Differentiate the solver's own steps, with checkpoints, treating step sizes as constants.

    It always takes `max_steps` steps (1,000 by default), because the derivative converges later
    than the point does. With `solver=None` the solver is `ALAVI()`.
    """

    def _attach(self, throw: bool, kkt: KKT, w: Array, code: Array, report: Any = None) -> Array:
        if report is not None:
            raise ValueError(
                "`report` needs an implicit adjoint. The gradient of `UnrolledAdjoint` is always "
                "truncated, or dropped if the status is `nonfinite`, `infeasible` or `diverged`."
            )
        return raise_in_derivative(w, code) if throw else w  # the run has carried the derivative


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solution(
    treedef: Any, throw: bool, leaves: list[Array], w: Array, code: Array, report: Any
) -> Array:
    return w


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(treedef: Any, throw: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    leaves, _, code, _ = primals
    w = _solution(treedef, throw, *primals)  # not `primals[1]`, which has no second derivative
    usable = codes.is_differentiable(code)
    moving = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}
    if not moving:
        return w, jnp.zeros_like(w)
    if not throw:
        # A zero cotangent times a NaN is NaN, so a failed lane is cut off at the parameters.
        moving = {i: jnp.where(usable, t, 0) for i, t in moving.items()}

    kkt, adjoint = treedef.unflatten(leaves)
    require_derivative(kkt)
    with full_precision():
        at, varied = jnp.where(usable, w, finite_or(w)), {i: leaves[i] for i in moving}
        solver = adjoint.linear_solver
        mu = None if adjoint.smoothing is None else jnp.asarray(adjoint.smoothing, w.dtype)
        unscaled = solver is None and mu is None and shares_work(kkt)
        dense = kkt.structure.affine if unscaled else solver is None and is_dense(kkt)
        face = Face(kkt, at, list(moving), mu, dense and not relaxation.contracts(kkt))
        face = face if unscaled else face.scaled()
        system = face.following(kkt, at)
        shift, b = system.right_side(functools.partial(_rebuilt, treedef, leaves), varied, moving)
        sample = _sample(face, treedef, leaves, list(moving))
        solve = functools.partial(_solve, face, solver, sample, *noise_floor(face), code, throw)
        # JAX cannot differentiate a linear solve whose matrix and right-hand side are both
        # constant, so the matrix is given a dependence on the point that amounts to nothing.
        nothing = 0 * at
        scaled = linear_solve(
            lambda y: system.matvec(y) + nothing * y,
            jnp.where(usable, b, 0.0),
            lambda transposed, _, b: solve(transposed, b),
            kkt.structure.reverse_mode,
            tangents[3],
        )
        return w, jnp.where(usable, shift + face.column * scaled, 0.0)


def _rebuilt(treedef: Any, leaves: list[Array], changed: dict[int, Array]) -> KKT:
    return treedef.unflatten([changed.get(i, leaf) for i, leaf in enumerate(leaves)])[0]


def _sample(face: Face, treedef: Any, leaves: list[Array], moving: list[int]) -> Array:
    """A generic right-hand side. It is NaN if an infinite slope or a corner matters."""
    leaves = jax.lax.stop_gradient(leaves)
    rebuilt = functools.partial(_rebuilt, treedef, leaves)

    def shifted(shift: Array) -> Array:
        changed = {i: leaves[i] + shift.astype(leaves[i].dtype) for i in moving}
        return face.field(rebuilt(changed), face.w)

    strict = face.following(face.kkt, face.w, strict=True)
    generic = probe(face.w)
    if not face.kkt.structure.reverse_only and has_forward_mode(shifted, face.w[0]):
        varied = {i: leaves[i] for i in moving}
        tangents = {i: probe(leaf.ravel(), i).reshape(leaf.shape) for i, leaf in varied.items()}
        generic = strict.right_side(rebuilt, varied, tangents)[1]
    if face.kkt.structure.affine:
        return generic
    cornered = face.sides.is_cornered(face.kkt, face.w, face.active)
    finite = jnp.isfinite(strict.matvec(probe(face.w)))
    return jnp.where(finite & ~cornered, generic, jnp.nan)


def _advice(face: Face, solver: Any) -> str:
    """The error for an inaccurate derivative, with the remedies that are not in use already."""
    remedies = {
        "regularise the problem": True,
        "use float64": face.w.dtype != jnp.float64,
        "pass `ImplicitAdjoint(smoothing=...)`": face.mu is None,
        "smooth over a longer distance": face.mu is not None,
        "pass `ImplicitAdjoint(linear_solver=lineax.SVD())` for a least-squares derivative": (
            not checked.is_least_squares(solver)
        ),
    }
    return f"{_INACCURATE} You could {', or '.join(r for r, new in remedies.items() if new)}."


def _solve(
    face: Face,
    solver: Any,
    sample: Array,
    cutoff: Array,
    near_multiple: Array,
    code: Array,
    throw: bool,
    transposed: bool,
    b: Array,
) -> tuple[Array, Array, Array]:
    """Solves with the system of a face or with its transpose, and fails loudly. Also returns
    whether the result is exact, and whether it is kept."""
    usable, converged = codes.is_differentiable(code), code == codes.CONVERGED
    with full_precision():
        solve = functools.partial(Solves(face, transposed, cutoff, sample).solve, solver, usable)
        if relaxation.contracts(face.kkt) and not face.is_scaled:
            solve = functools.partial(_by_contraction, face, transposed)
        finite = all_finite(b)
        size = max_norm(b)  # tolerances are absolute, and a cotangent may have any size
        b = finite_or(divide(b, size))
        may_be_multiple = not (face.kkt.structure.affine or checked.is_least_squares(solver))
        regular = ~(may_be_multiple & converged & near_multiple)
        if transposed or not may_be_multiple:  # a cotangent that meets a null vector is refused
            x, accurate = solve(b)
        else:  # what a solve does not recover of a generic vector is a null vector
            generic = jnp.where(face.active, 0.0, probe(b))
            (x, found), (accurate, _) = jax.lax.map(solve, jnp.stack([b, face.matvec(generic)]))
            regular &= stays_null(face, generic - found)
        x = jnp.where(size == 0, 0.0, x)
        # A tangent may vanish only because of a multiple root, or an infinite slope left out.
        regular &= jnp.all(jnp.isfinite(x) & jnp.isfinite(sample))
        accurate = jnp.where(size == 0, regular | transposed, regular & accurate)
    if throw:
        # Under `jit(grad(...))` the value may be unused, and its own check dropped with it.
        messages = _advice(face, solver), *map(codes._message, range(1, len(codes.STATUS_NAMES)))
        x = eqx.branched_error_if(size * x, ~(accurate & converged), code, messages)
    else:
        x = jnp.where(accurate & usable, size * x, jnp.where(converged, jnp.nan, jnp.zeros_like(x)))
    return x, converged, accurate & usable & finite


def _by_contraction(face: Face, transposed: bool, b: Array) -> checked.Result:
    """The system of a strongly monotone problem on a box is another such problem."""
    live, product = face.row, transpose(face.product) if transposed else face.product
    until = relaxation.Until(by_precision(b, 1e-12, 2e-6), max_steps=_CONTRACTION_STEPS)

    def solve(b: Array) -> Array:
        return relaxation.accelerate(
            lambda y: product(y) - b, lambda z, _: live * z, 0 * b, -b, until, monotone=True
        )[0]

    x, accurate = checked.by_rows(lambda y: live * product(y), solve, live * b)
    return jnp.where(face.active, b, x), accurate
