"""Sparse factorisations on the host, in float64, by QDLDL, FERAL and SuperLU.

A matrix is first factorised in the ordering that its pattern was given once, without pivoting. Only
if refinement cannot make that accurate is it factorised again with pivoting.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .pattern import Pattern
from .worker import Worker

Solve = Callable[[np.ndarray], np.ndarray]

_SUPERNODAL_WORK = 100  # operations for each entry of the factor, from which dense blocks pay
_ASYMMETRY = 1e-6  # relative; refinement makes up for this much
_CONTRACTION = 0.1  # refinement goes on while it shrinks the residual by this factor
_EXACT = 1e-12  # a relative residual that is not refined further
_PASSABLE = 1e-4  # one that is not worth a factorisation with pivoting
_ZERO_PIVOT = "exactly singular", "failed to factorize"  # in SuperLU's messages


class _Qdldl:
    """LDLᵀ without pivoting, which has the least overhead."""

    def __init__(self, pattern: Pattern) -> None:
        self._indices, rows, starts = pattern.triangle(pattern.columns <= pattern.rows)
        self._upper = scipy.sparse.csc_matrix((np.zeros(rows.size), rows, starts))
        self._diagonal, self._solver = starts[1:] - 1, None

    def __call__(self, values: np.ndarray) -> Solve:
        import qdldl

        if self._solver is None:
            self._upper.data[self._diagonal] = 1.0  # the constructor raises on a zero pivot
            self._solver = qdldl.Solver(self._upper, upper=True)
        np.take(values, self._indices, out=self._upper.data)
        self._solver.update(self._upper, upper=True)
        return self._solver.solve


class _Feral:
    """Multifrontal LDLᵀ. Its objects may be touched only by the thread that made them."""

    def __init__(self, pattern: Pattern, worker: Worker, pivot_threshold: float) -> None:
        self._pattern, self._worker, self._threshold = pattern, worker, pivot_threshold
        self._key = object()

    def _factor(self, values: np.ndarray, kept: dict[Any, Any]) -> bool:
        import feral

        if self._key not in kept:
            options = {"scaling": "none", "parallel": False, "fma": True}
            solver = feral.Solver(
                ordering=self._pattern.fill.method, pivot_threshold=self._threshold, **options
            )
            kept[self._key] = solver, *self._pattern.as_feral()
        solver, matrix, indices = kept[self._key]
        with contextlib.suppress(feral.FactorError):
            status = solver.factor(matrix.set_values(values[indices]))[0]
            return status == feral.FactorStatus.SUCCESS
        return False

    def __call__(self, values: np.ndarray) -> Solve | None:
        if not self._worker.run(functools.partial(self._factor, values)):
            return None
        return lambda b: self._worker.run(lambda kept: kept[self._key][0].solve(b))


class _SuperLU:
    """LU, in the pattern's ordering, or with pivoting in an ordering that allows for it. SciPy
    frees factors only if the thread that made them drops them."""

    def __init__(self, pattern: Pattern, worker: Worker, pivoting: bool) -> None:
        self._worker, self._key = worker, object()
        self._order = np.arange(pattern.order) if pivoting else pattern.fill.permutation
        self._back = np.argsort(self._order)
        numbered = pattern.matrix(np.arange(1, pattern.size + 1))
        self._numbered = numbered[self._order][:, self._order].tocsc()
        self._numbered.sort_indices()
        fixed = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0.0}
        self._options = {} if pivoting else fixed | {"options": {"SymmetricMode": True}}

    def _factor(self, values: np.ndarray, kept: dict[Any, Any]) -> bool:
        from scipy.sparse.linalg import splu

        matrix = self._numbered.astype(float)
        matrix.data = values[self._numbered.data - 1]
        matrix.eliminate_zeros()  # held entries then cause no fill
        kept.pop(self._key, None)
        try:
            kept[self._key] = splu(matrix, **self._options)
        except RuntimeError as error:  # SciPy has no class of its own for a zero pivot
            if not any(words in str(error) for words in _ZERO_PIVOT):
                raise
        return self._key in kept

    def __call__(self, values: np.ndarray) -> Solve | None:
        if not self._worker.run(functools.partial(self._factor, values)):
            return None
        order, back = self._order, self._back
        return lambda b: self._worker.run(lambda kept: kept[self._key].solve(b[order]))[back]


class HostFactors:
    """Solves with matrices of one pattern. It keeps the factors of the last, and reuses them."""

    def __init__(self, pattern: Pattern, worker: Worker | None = None) -> None:
        self._pattern, self._row_signs = pattern, pattern.signs[pattern.rows]
        self._worker = worker or Worker()
        self._values = np.full(pattern.size, np.nan)
        self._matrix = pattern.matrix(np.zeros(pattern.size))
        self._method = functools.cache(self._new_method)
        self._symmetric, self._pivoted, self._solve = False, False, None

    def _new_method(self, symmetric: bool, pivoting: bool) -> Callable[[np.ndarray], Solve | None]:
        """From the values of a matrix to its solve, or to None if it is singular."""
        pattern, worker = self._pattern, self._worker
        if not symmetric:
            return _SuperLU(pattern, worker, pivoting)
        if pivoting:
            return _Feral(pattern, worker, pivot_threshold=0.01)
        if pattern.fill.operations < _SUPERNODAL_WORK * pattern.fill.entries:
            return _Qdldl(pattern)
        return _Feral(pattern, worker, pivot_threshold=0.0)

    def _factorize(self, pivoting: bool) -> None:
        self._pivoted, self._solve = pivoting, None
        self._solve = self._method(self._symmetric, pivoting)(self._matrix.data)

    def _refined(self, b: np.ndarray) -> tuple[np.ndarray, float]:
        """The best solution that the present factors give, and the size of its residual."""
        x, residual, error, goal = np.zeros(b.shape), b, np.inf, _EXACT * np.abs(b).max()
        while self._solve is not None:
            trial = x + self._solve(residual)
            residual = b - self._matrix @ trial
            before, size = error, np.abs(residual).max()
            if size < error:
                x, error = trial, size
            if not goal < size < _CONTRACTION * before:
                break
        return x, error

    def solve(self, values: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The solution, which the caller must check, or NaN if none is better than zero."""
        if not np.array_equal(values, self._values):
            if not np.isfinite(values).all():
                return np.full(b.shape, np.nan)
            self._values[:] = np.nan  # until it is factorised, which may raise
            signed = np.multiply(values, self._row_signs, out=self._matrix.data)
            gap = np.abs(signed - signed[self._pattern.mirror])
            self._symmetric = bool(np.all(gap <= _ASYMMETRY * np.abs(signed)))
            self._factorize(pivoting=False)
            self._values[:] = values
        b = b * self._pattern.signs
        (x, error), size = self._refined(b), np.abs(b).max()
        if error > _PASSABLE * size and not self._pivoted:
            self._factorize(pivoting=True)
            x, error = min((x, error), self._refined(b), key=lambda pair: pair[1])
        return x if error < size or error == 0 else np.full(b.shape, np.nan)
