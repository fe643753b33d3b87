"""The method of Lei and He, "A hybrid projection-proximal point algorithm for solving nonmonotone
variational inequality problems". Equation numbers are the paper's."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._common.checks import require_count, require_fraction
from .._common.numerics import divide, eps_of, norm
from .._common.roots import falling_root
from .._jax.control import replace, select
from .._model.kkt import KKT, Point
from .base import AbstractSolver, Traits, count
from .golden_ratio import GoldenRatio
from .parts.inner import MAX_INNER_STEPS
from .parts.lifted import first_step, project, require_scalar, require_scalars, scalar
from .parts.proximal import AbstractProximal, AbstractProximalState, next_gamma

_VISIBLE = 100  # a cut must be this many roundings deep to be projected on


class State(AbstractProximalState):
    gamma: Array  # 1/β
    length: Array  # |x - y| / β in the last step
    normals: Array  # a unit row for each halfspace, and zero rows until the memory is full
    offsets: Array
    cuts: Array  # halfspaces made so far


def project_on_cut(
    onto_set: Callable[[Array], Array], x: Array, normal: Array, offset: Array, guess: Array
) -> Array:
    """The projection of x on C ∩ {normal · x <= offset}, for a unit normal and x in C.

    It is Π_C(x - λ normal), whose excess over the offset falls as λ grows from `guess`.
    """

    def excess(length: Array) -> tuple[Array, Array, Array]:
        y = onto_set(x - length * normal)
        return jnp.sum(normal * y) - offset, 2 * eps_of(x) * (norm(x) + length), y

    depth = jnp.sum(normal * x) - offset
    return falling_root(excess, (depth, x), jnp.maximum(guess, depth))[0]


class ProjectionProximal(AbstractProximal):
    """Lei and He's projection-proximal point method, which needs only a Minty solution.

    Each step solves a proximal subproblem, whose answer gives a halfspace that holds every Minty
    solution. It then projects on the set cut by the remembered halfspace that is violated most.

    Args:
        beta: The proximal step. By default it adapts to the effort that the subproblems take.
        inexact: False solves each subproblem to ten digits or to rounding (Algorithm 1). A number
            in (0, 1) is the relative error allowed (Algorithm 2), and True stands for 0.5.
        memory: How many halfspaces to keep. The oldest goes first, and the paper's theorem covers
            runs of at most this many steps.
        inner: The solver of the subproblems.
        max_inner_steps: The most inner steps for one subproblem.
    """

    beta: Any
    inexact: Any  # the relative error, or None
    inner: AbstractSolver
    memory: int = eqx.field(static=True)
    max_inner_steps: int = eqx.field(static=True)

    def __init__(
        self,
        beta: Any = None,
        *,
        inexact: Any = False,
        memory: int = 128,
        inner: AbstractSolver | None = None,
        max_inner_steps: int = MAX_INNER_STEPS,
    ) -> None:
        self.beta = beta
        self.inexact = (0.5 if inexact else None) if isinstance(inexact, bool) else inexact
        self.inner = GoldenRatio() if inner is None else inner
        self.memory = memory
        self.max_inner_steps = max_inner_steps

    def __check_init__(self) -> None:
        require_scalars("beta", self.beta)
        require_scalar("inexact", self.inexact, require_fraction)
        require_count("memory", self.memory, 1)

    def _init(self, kkt: KKT, start: Point) -> State:
        require_scalar("beta", self.beta)
        beta = first_step(kkt, start) if self.beta is None else scalar(self.beta, start.x)
        normals = jnp.zeros((self.memory, kkt.n + kkt.m), beta.dtype)
        return State(
            point=start,
            evals=count(self.beta is None),
            gamma=1 / beta,
            length=jnp.zeros_like(beta),
            normals=normals,
            offsets=normals[:, 0],
            cuts=count(0),
        )

    def _step(self, kkt: KKT, state: State) -> State:
        x, gamma = state.point.w, state.gamma
        sigma = None if self.inexact is None else scalar(self.inexact, x)
        found = self._resolve(kkt, x, gamma, state.point, sigma)  # (3.4)
        y, force = found.point.w, found.point.field
        if kkt.structure.has_regularizer:  # the cut needs the subgradient of J at y too
            force = found.error + gamma * (x - y)
        normal, slot = divide(force, norm(force)), state.cuts % self.memory
        normals = state.normals.at[slot].set(jnp.where(found.solved, normal, 0.0))
        offsets = state.offsets.at[slot].set(jnp.where(found.solved, jnp.sum(normal * y), 0.0))

        depths = normals @ x - offsets
        deepest, reach = jnp.argmax(depths), norm(force) / gamma  # (3.5)
        cut = project_on_cut(  # (3.6)
            lambda w: project(kkt, w), x, normals[deepest], offsets[deepest], reach
        )
        # A depth is of order |x - y|², so rounding hides it long before the solve is done. The
        # step λ = β, which Proposition 3.1 gives for an exact y, then needs no search.
        visible = depths[deepest] > _VISIBLE * eps_of(x) * (norm(x) + reach)
        moved = jnp.where(visible, cut, project(kkt, x - force / gamma))
        point = kkt.at(jnp.where(found.solved, moved, x))

        length = gamma * norm(y - x)
        if self.beta is None:
            gamma = next_gamma(gamma, found, divide(length, state.length, 1.0), sigma)
        return State(
            point=select(point.finite, point, found.point),
            evals=state.evals + found.evals + 1,
            gamma=gamma,
            length=length,
            normals=normals,
            offsets=offsets,
            cuts=state.cuts + count(found.solved),
        )

    @property
    def _has_own_steps(self) -> bool:
        return self.beta is None

    def _traits(self, kkt: KKT) -> Traits:
        return replace(super()._traits(kkt), footprint=(16 + self.memory) * (kkt.n + kkt.m))
