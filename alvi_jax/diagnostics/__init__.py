"""Measures of a point's quality, and checks of the assumptions behind the solvers' theorems."""

from ._error import kkt_error

__all__ = ["kkt_error"]
