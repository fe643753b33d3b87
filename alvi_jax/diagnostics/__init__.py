"""Measures of a point's quality, and checks of the assumptions behind the solvers' theorems."""

from .._entry.explanation import explain
from ._constants import Constants, estimate_constants
from ._error import kkt_error
from ._estimate import error_estimate
from ._gaps import dual_gap, primal_dual_gap, regularized_gap
from ._lyapunov import kkt_bound, lyapunov
from ._search import Counterexample, SearchReport, find_counterexamples

__all__ = [
    "Constants",
    "Counterexample",
    "SearchReport",
    "dual_gap",
    "error_estimate",
    "estimate_constants",
    "explain",
    "find_counterexamples",
    "kkt_bound",
    "kkt_error",
    "lyapunov",
    "primal_dual_gap",
    "regularized_gap",
]
