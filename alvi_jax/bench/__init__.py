"""Comparing solvers on batches of problems."""

from .._run.history import Recording
from ._compare import compare
from ._report import Report, load

__all__ = ["Recording", "Report", "compare", "load"]
