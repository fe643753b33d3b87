"""The problem: data and checks only."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax

from .._common.checks import require_choice, require_instance
from .._common.trees import as_pytree_function
from ..regularizers import L1, AbstractRegularizer
from ..sets import AbstractSet
from .constraints import AbstractConstraint
from .sparsity import GivenPattern


class VI(eqx.Module):
    """Find a feasible u with <G(u), v - u> + J(v) - J(u) >= 0 for every feasible v.

    Args:
        operator: G, as `operator(u, args)`, returning a pytree shaped like `u`. An Equinox module
            may be used, and its arrays are then part of the problem.
        domain: A set from `alvi.sets`. The default is all of space.
        regularizer: J, from `alvi.regularizers`. The default is none.
        constraints: Further constraints, each of which gets a multiplier.
        sparsity: A SciPy sparse matrix that has an entry wherever dG/du can be nonzero, with `u`
            flattened in the order of `jax.tree.leaves`. It is needed only where the pattern cannot
            be read from the traced operator. A solve checks it, and raises if it is wrong.
        has_aux: Whether the operator returns a pair `(G, aux)`. `Solution.aux` is then that pytree
            of arrays at the solution, and is differentiable.
    """

    operator: Callable[[Any, Any], Any]
    domain: AbstractSet | None
    regularizer: AbstractRegularizer | None
    constraints: tuple[AbstractConstraint, ...]
    sparsity: GivenPattern | None = eqx.field(static=True)
    has_aux: bool = eqx.field(static=True)

    def __init__(
        self,
        operator: Callable[[Any, Any], Any],
        domain: AbstractSet | None = None,
        regularizer: AbstractRegularizer | None = None,
        constraints: Sequence[AbstractConstraint] | AbstractConstraint = (),
        *,
        sparsity: Any = None,
        has_aux: bool = False,
    ) -> None:
        require_choice("has_aux", has_aux, (True, False))
        if domain is not None:
            require_instance("domain", domain, AbstractSet, "a set from `alvi.sets`")
        if regularizer is not None:
            expected = "a regularizer from `alvi.regularizers`"
            require_instance("regularizer", regularizer, AbstractRegularizer, expected)
        if isinstance(constraints, AbstractConstraint):
            constraints = (constraints,)
        expected = "a list of constraints such as `alvi.Inequality(fn)`"
        require_instance("constraints", constraints, Sequence, expected)
        for constraint in constraints:
            require_instance("constraints", constraint, AbstractConstraint, expected)
        self.operator = as_pytree_function("operator", operator)
        self.domain = domain
        self.regularizer = regularizer
        self.constraints = tuple(constraints)
        self.sparsity = None if sparsity is None else GivenPattern.of(sparsity)
        self.has_aux = bool(has_aux)

    @property
    def _hides_regularizer(self) -> bool:
        """Whether J and the domain have no joint prox, so that J needs a multiplier."""
        if self.regularizer is None or self.domain is None:
            return False
        return not (isinstance(self.regularizer, L1) and self.domain._separable)

    def _force(self, u: Any, args: Any) -> Any:
        """G alone."""
        result = self.operator(u, args)
        if not self.has_aux:
            return result
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError(f"With `has_aux`, `operator` must return (G, aux), got {result!r}.")
        return result[0]

    @classmethod
    def from_bifunction(
        cls,
        bifunction: Callable[[Any, Any, Any], Any],
        domain: AbstractSet | None = None,
        regularizer: AbstractRegularizer | None = None,
        constraints: Sequence[AbstractConstraint] | AbstractConstraint = (),
    ) -> "VI":
        """The equilibrium problem: find x with f(x, y) + J(y) - J(x) >= 0 for every feasible y.

        `bifunction(x, y, args)` must vanish at y = x, and be convex and differentiable in y. The
        problem is then the VI whose operator is its gradient in y at y = x.
        """
        operator = _DiagonalGradient(as_pytree_function("bifunction", bifunction))
        return cls(operator, domain, regularizer, constraints)


class _DiagonalGradient(eqx.Module):
    bifunction: Callable[[Any, Any, Any], Any]

    def __call__(self, u: Any, args: Any) -> Any:
        return jax.grad(lambda y: self.bifunction(u, y, args))(u)


def require_problem(problem: Any) -> None:
    require_instance("problem", problem, VI, "an `alvi.VI`")
