"""Cost approximation, from section 3 of Patriksson's "On the Convergence of Descent Methods for
Monotone Variational Inequalities"."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._common.checks import is_concrete, require, require_choice, require_positive
from .._common.numerics import eps_of, finite_or, max_norm
from .._common.roots import falling_root
from .._common.trees import as_pytree_function
from .._jax.control import replace
from .._jax.lapack import serial
from .._jax.tracing import HoldsUserCode, Traced
from .._model.kkt import KKT, Point
from .base import AbstractSolver, Request, Traits, count
from .golden_ratio import GoldenRatio
from .parts.descent import FLOOR, AbstractDescent, State
from .parts.distances import AbstractDistance, Bregman, Dense, Diagonal
from .parts.lifted import scalar

_LINEARIZED = ("newton", "jacobi", "gauss_seidel")
_NONLINEAR = ("nonlinear_jacobi", "nonlinear_gauss_seidel")
_MAX_DENSE = 5000  # variables, for which a dense Jacobian takes 200 MB
_COLUMNS = 64  # of the Jacobian at once, where only its diagonal is kept


class CostApproximation(AbstractDescent, HoldsUserCode):
    """Replace G by a simpler map, solve that problem, and step towards its solution.

    Args:
        approximation: `"projection"` projects in `metric`. `"newton"` uses the symmetric part of
            the Jacobian, `"jacobi"` its diagonal and `"gauss_seidel"` a sweep through it.
            `"nonlinear_jacobi"` solves each entry's own equation with the others fixed, and
            `"nonlinear_gauss_seidel"` uses each answer at once; these two need no derivatives.
            Your own is a scalar `fn(x, y)`, strictly convex in y, whose gradient in y stands in
            for G near x: Dafermos' scheme, or Cohen's if it ignores x.
        metric: For `"projection"`, a positive definite matrix, or its diagonal, acting on `u`
            flattened. The default is the identity.
        modified: Whether to take the line search and null steps of `GapDescent`, with which a
            monotone G is enough. False takes the classical unit steps, which may cycle. The
            default is true, except for the two nonlinear kinds, which take only unit steps.
        alpha: The approximation is divided by α. By default it starts at 1, except for a projection
            or your own `fn`, for which it comes from the slope of G at the start.
        proximal: As in `GapDescent`.
        inner: The solver of the approximate problems that have no closed form.
    """

    kind: str = eqx.field(static=True)
    fn: Any
    metric: Any
    modified: bool = eqx.field(static=True)

    def __init__(
        self,
        approximation: Any = "projection",
        *,
        metric: Any = None,
        modified: bool | None = None,
        alpha: Any = None,
        proximal: bool = True,
        inner: AbstractSolver | None = None,
    ) -> None:
        own = callable(approximation)
        if not own:
            require_choice(
                "approximation", approximation, ("projection", *_LINEARIZED, *_NONLINEAR)
            )
        self.kind = "own" if own else approximation
        self.fn = as_pytree_function("approximation", approximation) if own else None
        self.metric = jnp.asarray(metric, float) if isinstance(metric, list | tuple) else metric
        self.modified = self.kind not in _NONLINEAR if modified is None else modified
        self.alpha, self.proximal = alpha, proximal
        self.inner = GoldenRatio() if inner is None else inner

    def __check_init__(self) -> None:
        require_choice("modified", self.modified, (True, False))
        if self.modified and self.kind in _NONLINEAR:
            raise ValueError(f'`modified` must be False for `approximation="{self.kind}"`.')
        if self.metric is None:
            return
        if self.kind != "projection":
            raise ValueError('`metric` belongs to `approximation="projection"`.')
        if np.ndim(self.metric) < 2:
            require_positive("metric", self.metric)
        elif is_concrete(self.metric):
            require("metric", self.metric, _is_positive_definite, "symmetric positive definite")

    @property
    def _uses_jacobian(self) -> bool:
        return self.kind in _LINEARIZED

    def _traced(self, u: Any, multipliers: Any) -> "CostApproximation":
        return self._with(fn=self.fn and Traced(self.fn, (u, u)))

    def _prepare(self, kkt: KKT, request: Request) -> AbstractSolver:
        if self.modified:
            super()._prepare(kkt, request)
        elif self._uses_jacobian:
            self._require_derivatives(kkt)
        if kkt.m and not self.modified:
            raise ValueError(
                "`modified=False` cannot move this problem's multipliers. "
                "Use `CostApproximation()` or `IALEM()`."
            )
        if self.kind in _NONLINEAR and not kkt.primal.separable:
            raise ValueError(
                f'`approximation="{self.kind}"` moves one entry at a time, so the domain must be '
                f'a box. Use `CostApproximation("jacobi")`.'
            )
        if self.kind in ("newton", "gauss_seidel") and kkt.n > _MAX_DENSE:
            raise ValueError(
                f'`approximation="{self.kind}"` forms a dense Jacobian, for at most {_MAX_DENSE} '
                f'variables. Use `CostApproximation("jacobi")` or `Newton()`.'
            )
        if np.shape(self.metric) not in ((), (kkt.n,), (kkt.n, kkt.n)):
            raise ValueError(
                f"`metric` must have shape ({kkt.n},) or ({kkt.n}, {kkt.n}), to act on `u0` "
                f"flattened, got {np.shape(self.metric)}."
            )
        return self

    def _distance(self, kkt: KKT, point: Point, floor: Array) -> AbstractDistance:
        if self.kind == "own":
            return Bregman(self.fn, kkt.primal.layout)
        if not self._uses_jacobian:
            metric = scalar(1.0 if self.metric is None else self.metric, floor)
            return Dense(metric) if metric.ndim == 2 else Diagonal(metric)
        product = jax.linearize(lambda x: kkt.evaluate(x, point.p).force, point.x)[1]
        index = jnp.arange(kkt.n)

        def column(i: Array) -> Array:
            return finite_or(product((index == i).astype(floor.dtype)))

        if self.kind == "jacobi":
            diagonal = jax.lax.map(lambda i: column(i)[i], index, batch_size=min(kkt.n, _COLUMNS))
            return Diagonal(_positive(diagonal, floor))
        jacobian = jax.vmap(column, out_axes=1)(index)
        symmetric = (jacobian + jacobian.T) / 2
        if self.kind == "newton":
            values, vectors = serial(jnp.linalg.eigh, symmetric)
            return Dense((vectors * _positive(values, floor)[None, :]) @ vectors.T)
        diagonal = _positive(jnp.diag(jacobian), floor)
        sweep = jnp.tril(symmetric if self.modified else jacobian, -1) + jnp.diag(diagonal)
        # A gap function needs a symmetric metric: that of a sweep forwards and then backwards.
        return Dense((sweep / diagonal[None, :]) @ sweep.T if self.modified else sweep)

    def _step(self, kkt: KKT, state: State) -> State:
        if self.modified:
            return super()._step(kkt, state)
        old, merit = state.point, state.merit
        if self.kind in _NONLINEAR:
            alpha = scalar(1.0 if self.alpha is None else self.alpha, old.x)
            x, evals = _sweep(kkt, old, alpha, state.reach, self.kind == "nonlinear_gauss_seidel")
            return replace(state, point=kkt.evaluate(x, old.p), evals=state.evals + evals + 1)
        point = kkt.evaluate(
            merit.distance.minimize(kkt, old.x, old.g, merit.alpha, self.inner), old.p
        )
        if self._uses_jacobian:
            merit = replace(merit, distance=self._distance(kkt, point, FLOOR / state.reach))
        evals = state.evals + 1 + kkt.n * self._uses_jacobian
        return replace(state, point=point, evals=evals, merit=merit)

    def _traits(self, kkt: KKT) -> Traits:
        dense = self.kind in ("newton", "gauss_seidel") or np.ndim(self.metric) == 2
        scalar_step = self.kind == "projection" and np.ndim(self.metric) == 0
        diagonal = self.kind in ("projection", "jacobi") and not dense and kkt.primal.separable
        return replace(
            super()._traits(kkt),
            footprint=16 * (kkt.n + kkt.m) + 4 * kkt.n**2 * dense,
            can_unroll=not self.modified and (scalar_step or diagonal),
        )


def _sweep(kkt: KKT, old: Point, alpha: Array, step: Array, at_once: bool) -> tuple[Array, Array]:
    """Solve each entry's one-dimensional problem in turn. Also counts the evaluations of G.

    The unknown is a z whose prox is the entry, so that one scalar equation covers the bounds too.
    """

    def solve_entry(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        base, start = carry[0] if at_once else old.x, old.x[i]

        def force(entry: Array) -> Array:
            return old.g[i] + (kkt.operator(base.at[i].set(entry))[i] - old.g[i]) / alpha

        def prox(z: Array) -> Array:
            return kkt.primal.prox(base.at[i].set(z), step)[i]

        def imbalance(z: Array) -> tuple[Array, Array]:
            entry = prox(z)
            return step * force(entry) + (z - entry), entry

        first, entry = imbalance(start)
        sign = jnp.sign(first)

        def excess(length: Array) -> tuple[Array, Array, Array]:
            value, entry = imbalance(start - sign * length)
            return sign * value, eps_of(entry) * (jnp.abs(entry) + length), entry

        entry, trials = falling_root(excess, (jnp.abs(first), entry), jnp.abs(first))
        return carry[0].at[i].set(entry), carry[1] + trials + 1

    return jax.lax.fori_loop(0, kkt.n, solve_entry, (old.x, count(0)))


def _positive(values: Array, floor: Array) -> Array:
    """Curvatures that are safely positive."""
    return jnp.maximum(jnp.maximum(jnp.abs(values), floor), FLOOR * max_norm(values))


def _is_positive_definite(matrix: np.ndarray) -> bool:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not np.all(np.isfinite(matrix)):
        return False
    symmetric = np.abs(matrix - matrix.T).max() <= 1e-5 * np.abs(matrix).max()
    return bool(symmetric and np.linalg.eigvalsh(matrix)[0] > 0)
