"""Sparse factorisations on the host, in float64, by QDLDL, FERAL and SuperLU.

A matrix is first factorised in the ordering that its pattern was given once, without pivoting. Only
if refinement cannot make that accurate is it factorised again with pivoting.
"""

import contextlib
import functools
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse

from .pattern import Pattern

Solve = Callable[[np.ndarray], np.ndarray]

_SUPERNODAL_WORK = 100  # operations for each entry of the factor, from which dense blocks pay
_ASYMMETRY = 1e-6  # relative; refinement makes up for this much
_CONTRACTION = 0.1  # refinement goes on while it shrinks the residual by this factor
_EXACT = 1e-12  # a relative residual that is not refined further
_PASSABLE = 1e-4  # one that is not worth a factorisation with pivoting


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
    """Multifrontal LDLᵀ. Its objects must be made, used and dropped by one thread, whereas XLA
    calls from any. So they live in a thread of their own, which ends when this object does."""

    _local = threading.local()

    def __init__(self, pattern: Pattern, pivot_threshold: float) -> None:
        self._thread = ThreadPoolExecutor(1)
        self._thread.submit(self._set_up, pattern, pivot_threshold).result()

    @classmethod
    def _set_up(cls, pattern: Pattern, pivot_threshold: float) -> None:
        import feral

        cls._local.matrix, cls._local.indices = pattern.as_feral()
        cls._local.solver = feral.Solver(
            ordering=pattern.fill.method,
            pivot_threshold=pivot_threshold,
            scaling="none",
            parallel=False,
            fma=True,
        )

    @classmethod
    def _factor(cls, values: np.ndarray) -> bool:
        import feral

        own = cls._local
        with contextlib.suppress(feral.FeralError):
            status = own.solver.factor(own.matrix.set_values(values[own.indices]))[0]
            return status == feral.FactorStatus.SUCCESS
        return False

    def __call__(self, values: np.ndarray) -> Solve:
        if not self._thread.submit(self._factor, values).result():
            raise RuntimeError("The matrix is singular.")
        return lambda b: self._thread.submit(lambda: _Feral._local.solver.solve(b)).result()


class _SuperLU:
    """LU, in the pattern's ordering, or with pivoting in an ordering that allows for it.

    SciPy frees factors only if the thread that made them drops them, whereas XLA calls from any.
    So they are made and dropped in a thread of their own.
    """

    def __init__(self, pattern: Pattern, pivoting: bool) -> None:
        self._thread, self._factors = ThreadPoolExecutor(1), []
        weakref.finalize(self, self._thread.submit, self._factors.clear).atexit = False
        self._order = np.arange(pattern.order) if pivoting else pattern.fill.permutation
        self._back = np.argsort(self._order)
        numbered = pattern.matrix(np.arange(1, pattern.size + 1))
        self._numbered = numbered[self._order][:, self._order].tocsc()
        self._numbered.sort_indices()
        fixed = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0.0}
        self._options = {} if pivoting else fixed | {"options": {"SymmetricMode": True}}

    def __call__(self, values: np.ndarray) -> Solve:
        from scipy.sparse.linalg import splu

        matrix = self._numbered.astype(float)
        matrix.data = values[self._numbered.data - 1]
        matrix.eliminate_zeros()  # held entries then cause no fill
        factors, options = self._factors, self._options
        self._thread.submit(factors.clear)
        self._thread.submit(lambda: factors.append(splu(matrix, **options))).result()
        return lambda b: self._factors[0].solve(b[self._order])[self._back]


class HostFactors:
    """Solves with matrices of one pattern. It keeps the factors of the last, and reuses them."""

    def __init__(self, pattern: Pattern) -> None:
        self._pattern, self._row_signs = pattern, pattern.signs[pattern.rows]
        self._values = np.full(pattern.size, np.nan)
        self._matrix = pattern.matrix(np.zeros(pattern.size))
        self._method = functools.cache(self._new_method)
        self._symmetric, self._pivoted, self._solve = False, False, None

    def _new_method(self, symmetric: bool, pivoting: bool) -> Callable[[np.ndarray], Solve]:
        pattern = self._pattern
        if not symmetric:
            return _SuperLU(pattern, pivoting)
        if pivoting:
            return _Feral(pattern, pivot_threshold=0.01)
        if pattern.fill.operations < _SUPERNODAL_WORK * pattern.fill.entries:
            return _Qdldl(pattern)
        return _Feral(pattern, pivot_threshold=0.0)

    def _factorize(self, pivoting: bool) -> None:
        self._pivoted, self._solve = pivoting, None
        with contextlib.suppress(RuntimeError):  # the matrix is singular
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
            self._values[:] = values
            signed = np.multiply(values, self._row_signs, out=self._matrix.data)
            gap = np.abs(signed - signed[self._pattern.mirror])
            self._symmetric = bool(np.all(gap <= _ASYMMETRY * np.abs(signed)))
            self._factorize(pivoting=False)
        b = b * self._pattern.signs
        (x, error), size = self._refined(b), np.abs(b).max()
        if error > _PASSABLE * size and not self._pivoted:
            self._factorize(pivoting=True)
            x, error = min((x, error), self._refined(b), key=lambda pair: pair[1])
        return x if error < size or error == 0 else np.full(b.shape, np.nan)
