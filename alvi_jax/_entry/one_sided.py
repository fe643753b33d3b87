"""Constraints that push on only some of the variables that they read.

The KKT map has no such rows, so their multipliers become further variables of a larger problem.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from .._common.trees import Layout
from .._jax.control import replace
from .._model.constraints import AbstractConstraint
from .._model.problem import VI
from .._model.tracing import working_dtype
from .._run.solution import Average
from ..sets import AbstractSet, NonNegative, Product, Projection

Entry = TypeVar("Entry", bound=Callable[..., Any])


class AbstractOneSided(AbstractConstraint):
    """It is an ordinary constraint if it reads no other variables than it pushes on."""

    @abc.abstractmethod
    def _reads_others(self, u: Any, args: Any) -> bool: ...

    @abc.abstractmethod
    def _linearize(self, u: Any, args: Any) -> tuple[Any, Callable[[Any], Any]]:
        """Θ(u), and the map from the multiplier to its force on `u`."""


class _Joint(eqx.Module):
    """The operator on (u, p), where p holds None for each constraint that stays one."""

    problem: VI

    def __call__(self, joint: Any, args: Any) -> Any:
        force, slacks = self.problem.operator(joint[0], args), []
        for constraint, p in zip(self.problem.constraints, joint[1], strict=True):
            slacks.append(None)
            if p is not None:
                assert isinstance(constraint, AbstractOneSided)
                theta, push = constraint._linearize(joint[0], args)
                force = jax.tree.map(jnp.add, force, push(p))
                slacks[-1] = jax.tree.map(functools.partial(_slack, constraint._cone), theta, p)
        return force, tuple(slacks)


def _slack(cone: AbstractSet | None, theta: Any, p: Any) -> Any:
    """An infinite right-hand side is a row that never binds."""
    theta = jnp.asarray(theta, p.dtype)
    return jnp.where(theta == -jnp.inf, 1.0, -theta) if isinstance(cone, NonNegative) else -theta


class _OnFirst(AbstractConstraint):
    constraint: AbstractConstraint

    def _theta(self, u: Any, args: Any) -> Any:
        return self.constraint._theta(u[0], args)

    def _traced(self, trace: Any, u: Any) -> AbstractConstraint:
        from .._model.constraints import Equality, InCone

        fn = lambda u, args: jax.tree.map(jnp.negative, self._theta(u, args))  # noqa: E731
        return (Equality(self._theta) if self._cone is None else InCone(fn, self._cone))._traced(
            trace, u
        )

    @property
    def _cone(self) -> AbstractSet | None:
        return self.constraint._cone


class _DualProjection(eqx.Module):
    cone: AbstractSet

    def __call__(self, p: Any) -> Any:
        return jax.tree.map(jnp.add, p, self.cone.project(jax.tree.map(jnp.negative, p)))


def _dual(cone: AbstractSet | None) -> AbstractSet | None:
    return cone if cone is None or cone._self_dual else Projection(_DualProjection(cone))


def _joint_start(problem: VI, u0: Any, args: Any) -> tuple[Any, tuple[Any, ...]]:
    layout = Layout.of(u0, working_dtype(problem, u0, args))
    u = layout.unflatten(layout.flatten(u0))
    jax.eval_shape(lambda: problem.operator(u, args))  # for its checks of `u0`

    def zeros(constraint: AbstractConstraint) -> Any:
        if not (isinstance(constraint, AbstractOneSided) and constraint._reads_others(u, args)):
            return None
        rows = Layout.of(constraint._linearize(u, args)[0], layout.dtype)
        return rows.unflatten(rows.zeros())

    return u, tuple(map(zeros, problem.constraints))


def with_one_sided(entry: Entry) -> Entry:
    """Let `entry(problem, u0, args, ...)`, which returns a `Solution`, take such constraints."""

    @functools.wraps(entry)
    def wrapped(problem: Any, u0: Any, args: Any = None, **options: Any) -> Any:
        constraints = problem.constraints if isinstance(problem, VI) else ()
        if not any(isinstance(constraint, AbstractOneSided) for constraint in constraints):
            return entry(problem, u0, args, **options)
        u, starts = _joint_start(problem, u0, args)
        moved = [start is not None for start in starts]
        if not any(moved):
            return entry(problem, u0, args, **options)

        def parted(items: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
            pairs = list(zip(items, moved, strict=True))
            return tuple(x if m else None for x, m in pairs), tuple(x for x, m in pairs if not m)

        def merged(variables: Any, kept: Any) -> tuple[Any, ...]:
            rest = iter(kept)
            return tuple(p if m else next(rest) for p, m in zip(variables, moved, strict=True))

        if (given := options.get("multipliers")) is not None:
            if not isinstance(given, tuple | list) or len(given) != len(moved):
                raise ValueError(f"`multipliers` must be like a solution's, got {given!r}.")
            dtype = jax.tree.leaves(u)[0].dtype
            starts, options["multipliers"] = parted(given)
            starts = jax.tree.map(lambda p: jnp.asarray(p, dtype), starts)
        cones = parted([_dual(constraint._cone) for constraint in constraints])[0]
        kept = [_OnFirst(constraint) for constraint in parted(constraints)[1]]
        joint = VI(_Joint(problem), Product((problem.domain, cones)), constraints=kept)
        result = entry(joint, (u, starts), args, **options)
        (value, variables), mean = result.value, result.average
        return replace(
            result,
            value=value,
            multipliers=merged(variables, result.multipliers),
            certificate=merged(jax.tree.map(jnp.zeros_like, variables), result.certificate),
            average=mean and Average(mean.value[0], merged(mean.value[1], mean.multipliers)),
        )

    return wrapped  # pyright: ignore[reportReturnType]
