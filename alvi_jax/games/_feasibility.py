"""Constraints as the solution set of a VI: equation (10) of Samadi and Yousefian."""

from typing import Any

import equinox as eqx
import jax

from .._model.blocks import dual_cone
from .._model.constraints import AbstractConstraint
from .._model.problem import VI
from ..sets import AbstractSet
from ..sets._base import fill_like
from ._nash import Shared, require_constraints


def violation(constraint: AbstractConstraint, theta: Any) -> Any:
    """The part of Θ that lies outside -C, which by Moreau's identity is its projection on C*."""
    if constraint._penalty is not None:
        raise ValueError(
            "`feasibility` and `deviation_gains` need hard constraints, but one is `Soft`."
        )
    cone = None if constraint._cone is None else constraint._cone._bind(theta)
    return dual_cone(cone)._prox(theta, fill_like(theta, 1), None)


class _ViolationGradient(eqx.Module):
    constraints: tuple[AbstractConstraint, ...]

    def __call__(self, u: Any, args: Any) -> Any:
        thetas, pullback = jax.vjp(lambda u: [c._theta(u, args) for c in self.constraints], u)
        return pullback([violation(*pair) for pair in zip(self.constraints, thetas, strict=True)])[
            0
        ]


def feasibility(constraints: Shared, domain: AbstractSet | None = None) -> VI:
    """A monotone VI with no multipliers, solved by the points of `domain` that meet `constraints`.

    Its operator is the gradient of half the squared violation. If no point meets the constraints,
    its solutions are the points that violate them least.
    """
    return VI(_ViolationGradient(require_constraints("constraints", constraints)), domain)
