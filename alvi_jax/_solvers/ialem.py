"""EALM, IALEM, LIALEM and IPPEM, from "Augmented Lagrangian methods for variational inequality
problems". Equation numbers are the paper's, and its γ is the inverse of ALAVI's."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.checks import require_choice, require_fraction, require_positive
from .._common.numerics import divide, norm
from .._common.trees import as_pytree_function
from .._jax.tracing import HoldsUserCode, Traced
from .._model.kkt import KKT, Point
from .base import AbstractSolver, count
from .golden_ratio import GoldenRatio
from .parts.inner import MAX_INNER_STEPS
from .parts.lifted import first_step, require_scalar, scalar
from .parts.proximal import AbstractProximal, AbstractProximalState, Resolvent, next_gamma


class State(AbstractProximalState):
    """`point` is the last candidate (x̃, λ⁺). The paper's iterate, `center`, may leave U."""

    center: Array
    gamma: Array
    index: Array  # j, the subproblems solved so far
    length: Array  # γ |(x̃, λ⁺) - (x, λ)| in the last of them


def _as_sequence(gamma: Any) -> Any:
    if gamma is None:
        return None
    if callable(gamma):
        return as_pytree_function("gamma", gamma)
    require_positive("gamma", gamma)
    gamma = jnp.asarray(gamma, float) if isinstance(gamma, list | tuple | int) else gamma
    if jnp.ndim(gamma) > 1 or jnp.size(gamma) == 0:
        raise ValueError(f"`gamma` must be a number, a sequence or a function, got {gamma!r}.")
    return gamma


class _AbstractProximalPoint(AbstractProximal, HoldsUserCode):
    gamma: Any = eqx.field(default=None, converter=_as_sequence)
    inner: AbstractSolver = eqx.field(default_factory=GoldenRatio, kw_only=True)
    max_inner_steps: int = eqx.field(default=MAX_INNER_STEPS, static=True, kw_only=True)
    _eliminates: ClassVar[bool] = True  # whether the multipliers come from (2.9)

    def _traced(self, u: Any, multipliers: Any) -> "_AbstractProximalPoint":
        index = jax.ShapeDtypeStruct((), jnp.int32)
        return self._with(gamma=Traced(self.gamma, (index,))) if callable(self.gamma) else self

    def _sigma(self, like: Array) -> Array | None:
        """The relative error allowed, or None for none."""
        return None

    def _correct(self, state: State, found: Resolvent) -> Array:
        """The next iterate."""
        return found.point.w

    def _given_gamma(self, index: Array, like: Array) -> Array:
        if callable(self.gamma):
            return scalar(self.gamma(index), like)
        sequence = jnp.atleast_1d(scalar(self.gamma, like))
        return sequence[jnp.minimum(index, sequence.size - 1)]

    def _init(self, kkt: KKT, start: Point) -> State:
        adaptive, zero = self.gamma is None, count(0)
        gamma = 1 / first_step(kkt, start) if adaptive else self._given_gamma(zero, start.x)
        evals, length = count(adaptive), jnp.zeros_like(gamma)
        return State(
            point=start, evals=evals, center=start.w, gamma=gamma, index=zero, length=length
        )

    def _step(self, kkt: KKT, state: State) -> State:
        sigma = self._sigma(state.gamma)
        found = self._resolve(kkt, state.center, state.gamma, state.point, sigma)
        # An unfinished subproblem moves nothing: the next step goes on from its candidate.
        center = jnp.where(found.solved, self._correct(state, found), state.center)
        index = state.index + count(found.solved)
        length = state.gamma * norm(found.point.w - state.center)
        if self.gamma is None:
            gamma = next_gamma(state.gamma, found, divide(length, state.length, 1.0), sigma)
        else:
            gamma = self._given_gamma(index, center)
        point, evals = found.point, state.evals + found.evals
        return State(
            point=point, evals=evals, center=center, gamma=gamma, index=index, length=length
        )

    @property
    def _has_own_steps(self) -> bool:
        return self.gamma is None


class EALM(_AbstractProximalPoint):
    """The exact proximal augmented Lagrangian method, (2.5) and (2.6), for monotone G.

    Args:
        gamma: The proximal weight and inverse dual step: a number, a sequence whose last entry
            repeats, or a function of the iteration such as an Optax schedule. By default it
            adapts to the effort that the subproblems take.
        inner: The solver of the subproblems, which it solves to ten digits or to rounding.
        max_inner_steps: The most inner steps in one step. The next step resumes the subproblem.
    """


class _AbstractInexact(_AbstractProximalPoint):
    sigma: Any = 0.5
    correction: str = eqx.field(default="extragradient", static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_scalar("sigma", self.sigma, require_fraction)
        require_choice("correction", self.correction, ("extragradient", "hyperplane"))

    def _sigma(self, like: Array) -> Array:
        return scalar(self.sigma, like)

    def _correct(self, state: State, found: Resolvent) -> Array:
        corrected = found.point.w - found.error / state.gamma  # (2.10) and (3.3)
        if self.correction == "extragradient":
            return corrected
        normal = state.center - corrected
        depth = divide(jnp.sum(normal * (state.center - found.point.w)), jnp.sum(normal**2))
        return state.center - depth * normal


class IALEM(_AbstractInexact):
    """The inexact augmented Lagrangian-extragradient method, for monotone G.

    Each step solves for x alone until the relative error test (2.8) passes, projects the
    multipliers on the dual cone, and corrects x by (2.10).

    Args:
        gamma: As in `EALM`.
        sigma: The relative error allowed, in (0, 1).
        correction: `"extragradient"` is (2.10). `"hyperplane"` projects the iterate on the
            hyperplane that separates it from the solutions, as in the paper's section 5.
        inner: The solver of the subproblems.
        max_inner_steps: As in `EALM`.
    """


class LIALEM(_AbstractInexact):
    """IALEM with the Lagrangian linearised in its second argument. It takes the same arguments.

    For differentiable constraints, the only kind here, both methods solve equation (5.1) in
    every step, so their iterates are equal.
    """


class IPPEM(_AbstractInexact):
    """The inexact proximal point-extragradient method, (3.1) to (3.3), for monotone G.

    It takes the arguments of `IALEM`. Its inner solver works on x and the multipliers together.
    """

    _eliminates: ClassVar[bool] = False
