"""Batched, differentiable solvers for variational inequalities in JAX."""

from . import bench, diagnostics, extend, games, problems, regularizers, sets, traffic
from ._derivatives.implicit import ImplicitAdjoint, UnrolledAdjoint
from ._derivatives.truncated import TruncatedAdjoint
from ._entry.batch import solve_batch
from ._entry.fixed_point_layer import FixedPointLayer
from ._entry.layer import EquilibriumLayer, MonotoneConv, MonotoneOperator
from ._entry.projection_layer import ProjectionLayer
from ._entry.solve import solve
from ._entry.solve_all import Solutions, solve_all
from ._entry.stepper import Stepper, StepperState
from ._model.constraints import Equality, InCone, Inequality, LinearEquality, LinearInequality, Soft
from ._model.problem import VI
from ._run.solution import Solution, Stage, Status
from ._selection import (
    IPREG,
    IREG,
    ISR,
    REG,
    RegularizationPath,
    Selection,
    residual_mapping,
    select,
)
from ._solvers.active_set import ActiveSet
from ._solvers.alavi import ALAVI
from ._solvers.cost_approximation import CostApproximation
from ._solvers.extragradient import Extragradient
from ._solvers.fixed_point import FixedPoint
from ._solvers.gap_descent import GapDescent
from ._solvers.golden_ratio import GoldenRatio
from ._solvers.hybrid import Hybrid
from ._solvers.ialem import EALM, IALEM, IPPEM, LIALEM
from ._solvers.interior_point import InteriorPoint
from ._solvers.newton import Newton
from ._solvers.optax_solver import OptaxSolver
from ._solvers.projection_proximal import ProjectionProximal

__version__ = "0.3.0"

__all__ = [
    "ALAVI",
    "ActiveSet",
    "CostApproximation",
    "EALM",
    "Equality",
    "EquilibriumLayer",
    "Extragradient",
    "FixedPoint",
    "FixedPointLayer",
    "GapDescent",
    "GoldenRatio",
    "Hybrid",
    "IALEM",
    "IPPEM",
    "IPREG",
    "IREG",
    "ISR",
    "ImplicitAdjoint",
    "InCone",
    "Inequality",
    "InteriorPoint",
    "LIALEM",
    "LinearEquality",
    "LinearInequality",
    "MonotoneConv",
    "MonotoneOperator",
    "Newton",
    "OptaxSolver",
    "ProjectionLayer",
    "ProjectionProximal",
    "REG",
    "RegularizationPath",
    "Selection",
    "Soft",
    "Solution",
    "Solutions",
    "Stage",
    "Status",
    "Stepper",
    "StepperState",
    "TruncatedAdjoint",
    "UnrolledAdjoint",
    "VI",
    "bench",
    "diagnostics",
    "extend",
    "games",
    "problems",
    "regularizers",
    "residual_mapping",
    "select",
    "sets",
    "solve",
    "solve_all",
    "solve_batch",
    "traffic",
]
