"""The solvers that the top level re-exports."""

from .cost_approximation import CostApproximation
from .extragradient import Extragradient
from .gap_descent import GapDescent
from .golden_ratio import GoldenRatio
from .ialem import EALM, IALEM, IPPEM, LIALEM
from .optax_solver import OptaxSolver
from .projection_proximal import ProjectionProximal

__all__ = [
    "EALM",
    "IALEM",
    "IPPEM",
    "LIALEM",
    "CostApproximation",
    "Extragradient",
    "GapDescent",
    "GoldenRatio",
    "OptaxSolver",
    "ProjectionProximal",
]
