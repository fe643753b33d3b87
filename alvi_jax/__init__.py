"""Batched, differentiable solvers for variational inequalities in JAX."""

from . import diagnostics, games, problems, regularizers, sets, traffic
from ._adjoint import ImplicitAdjoint, UnrolledAdjoint
from ._batch import solve_batch
from ._constraints import Equality, InCone, Inequality, LinearEquality, LinearInequality
from ._layer import EquilibriumLayer, MonotoneOperator
from ._problem import VI
from ._selection import *  # noqa: F403
from ._solution import Solution, Status
from ._solve import solve
from ._solvers._exports import *  # noqa: F403
from ._solvers.alavi import ALAVI
from ._solvers.hybrid import Hybrid
from ._solvers.newton import Newton

__all__ = [
    "ALAVI",
    "Equality",
    "Hybrid",
    "ImplicitAdjoint",
    "InCone",
    "Inequality",
    "LinearEquality",
    "LinearInequality",
    "Newton",
    "Solution",
    "Status",
    "UnrolledAdjoint",
    "VI",
    "problems",
    "regularizers",
    "sets",
    "solve",
    "solve_batch",
    "EquilibriumLayer",
    "MonotoneOperator",
]
