"""A deep equilibrium layer, z = cell(z, x), with a stopping test as light as its steps."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.checks import require_count
from .._common.trees import Layout, as_pytree_function, has_dtype, stop_gradient
from .._derivatives.implicit import AbstractAdjoint, UnrolledAdjoint
from .._derivatives.report import report_axis
from .._derivatives.truncated import TruncatedAdjoint, static_tolerance
from .._linalg import anderson
from .._model.kkt import KKT
from .._model.problem import VI
from .._model.tracing import working_dtype
from .._run import solution as codes
from .._run.driver import Outcome
from .._run.history import Recorder
from .._run.solution import Solution, Stage, Stats
from .._solvers.alavi import ALAVI
from .._solvers.base import AbstractSolver, count
from .._solvers.fixed_point import FixedPoint
from .layer import warm_start
from .solve import Plan, make_plan, solve_with

_RUNAWAY = 1e6  # times the size of the start and its image


class _Residual(eqx.Module):
    cell: Callable[[Any, Any], Any]

    def __call__(self, z: Any, x: Any) -> Any:
        image = self.cell(z, x)
        layout = Layout.of(z, jax.tree.leaves(z)[0].dtype)
        layout.require_match(image, "The result of `cell`", "`z0`")
        if has_dtype(image, jnp.complexfloating):
            raise TypeError("`cell` must return real numbers, but its result is complex.")
        return jax.tree.map(lambda z, image: z - jnp.asarray(image, z.dtype), z, image)


class _Iteration(Plan):
    """Runs without the driver. Its test must measure the terms of G, but here they are known."""

    def run(self, kkt: KKT, x0: Array, p0: Array, players: Any = None) -> Outcome:
        kkt, x0, driver = stop_gradient((kkt, x0, self.driver))
        assert isinstance(driver.solver, FixedPoint)
        parts = [math.prod(shape) for shape in kkt.primal.layout.shapes]
        rtol, max_steps = driver.tolerance.threshold(x0), jnp.asarray(driver.max_steps, x0.dtype)
        limits = anderson.Limits(rtol, max_steps, parts=parts)
        run = anderson.iterate(lambda z: z - kkt.operator(z), x0, driver.solver.memory, limits)
        found = run.progress
        code = jnp.where(found.ending == anderson.FAILED, codes.NONFINITE, codes.MAX_STEPS)
        code = jnp.where(found.last > _RUNAWAY * found.extent, codes.DIVERGED, code)
        code = jnp.where(found.least < jnp.inf, code, codes.NONFINITE)
        evals = count(found.evals)
        return Outcome(
            x=run.best,
            p=p0,
            residual=found.peak,
            code=count(jnp.where(found.ending == anderson.CONVERGED, codes.CONVERGED, code)),
            stats=Stats(evals - 1, evals),
            history=Recorder.create(0, x0.dtype).finish(evals - 1, found.peak, evals),
            certificate=p0,
            average=None,
            stages=(Stage("FixedPoint", None, evals - 1),),
        )


class FixedPointLayer(eqx.Module):
    """Maps an input x to the z for which z = cell(z, x). Its defaults suit training.

    Args:
        cell: A function or an Equinox module, whose arrays are then the layer's parameters.
        z0: The start, any pytree. It sets the shape and dtype of z, and gets no gradient.
        rtol: Stop when |cell(z, x) - z| <= rtol |cell(z, x)|, in the Euclidean norm of each leaf.
        max_steps: The most steps to take. An unfinished solve returns its best iterate.
        solver: The default is `FixedPoint()`. Any other kind solves z - cell(z, x) = 0 as `solve`
            does, and `rtol` then applies to each entry.
        adjoint: The default is `TruncatedAdjoint(rtol, max_steps)`.
        throw: Whether a solve that does not converge raises.
    """

    cell: Callable[[Any, Any], Any]
    z0: Any
    solver: AbstractSolver
    adjoint: AbstractAdjoint
    rtol: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    throw: bool = eqx.field(static=True)

    def __init__(
        self,
        cell: Callable[[Any, Any], Any],
        z0: Any,
        *,
        rtol: float = 1e-3,
        max_steps: int = 30,
        solver: AbstractSolver | None = None,
        adjoint: AbstractAdjoint | None = None,
        throw: bool = False,
    ) -> None:
        require_count("max_steps", max_steps)
        leaves = jax.tree.leaves(z0)
        if not all(map(eqx.is_array_like, leaves)) or not sum(map(jnp.size, leaves)):
            raise TypeError(f"`z0` must be an array or a pytree of arrays, got {z0!r}.")
        if has_dtype(z0, jnp.complexfloating):
            raise TypeError("`z0` must be real: split complex variables into two real parts.")
        self.cell = as_pytree_function("cell", cell)
        dtype = working_dtype(VI(self.cell), z0, None)
        self.z0 = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), z0)
        self.rtol, self.max_steps, self.throw = static_tolerance(rtol), int(max_steps), throw
        self.adjoint = TruncatedAdjoint(rtol, max_steps) if adjoint is None else adjoint
        default = ALAVI() if isinstance(adjoint, UnrolledAdjoint) else FixedPoint()
        self.solver = default if solver is None else solver
        self._plan()

    def _plan(self) -> Plan:
        solver, adjoint = stop_gradient((self.solver, self.adjoint))
        plan = make_plan(solver, self.rtol, None, self.max_steps, adjoint, self.throw, 0, False)
        if isinstance(solver, FixedPoint) and not plan.unrolled:
            return _Iteration(plan.driver, plan.adjoint, plan.throw)
        return plan

    def solve(self, x: Any = None, start: Any = None, *, report: Any = None) -> Solution:
        """The whole `Solution` for one input.

        Args:
            start: A value or an earlier `Solution`, to begin from in place of `z0`.
            report: As in `solve`.
        """
        problem = VI(_Residual(self.cell))
        z0, _ = warm_start(problem, self.z0, x, start)
        return solve_with(self._plan(), problem, z0, x, None, report)

    def solve_batch(self, xs: Any, start: Any = None, *, report: Any = None) -> Solution:
        """The `Solution` for inputs, and any starts and reports, with a leading batch axis."""
        axes = 0, report_axis(report)
        return jax.vmap(lambda one, own: self.solve(*one, report=own), axes)((xs, start), report)

    def __call__(self, x: Any = None, *, key: Array | None = None) -> Any:
        """The fixed point. `key` is ignored; it lets the layer sit in `nn.Sequential`."""
        return self.solve(x).value

    def jacobian_penalty(self, z: Any, x: Any = None, *, key: Array) -> Array:
        """An unbiased estimate of |J|² / z.size, for the Frobenius norm of J = d cell(z, x) / dz.

        Added to a loss, it keeps the cell contractive, as in Bai, Koltun and Kolter, "Stabilizing
        Equilibrium Models by Jacobian Regularization". It costs one vector-Jacobian product.
        """
        layout = Layout.of(self.z0, jax.tree.leaves(self.z0)[0].dtype)
        layout.require_match(z, "`z`", "`z0`")
        flat = layout.flatten(z)
        pullback = jax.vjp(lambda z: layout.flatten(self.cell(layout.unflatten(z), x)), flat)[1]
        return jnp.mean(pullback(jax.random.rademacher(key, flat.shape, flat.dtype))[0] ** 2)
