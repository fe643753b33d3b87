"""Korpelevich's extragradient method, with the line search of Khobotov and Marcotte."""

from typing import Any

import jax.numpy as jnp

from .._jax.control import replace, select
from .._model.kkt import KKT, Point
from .parts.lifted import (
    RETREAT,
    descend,
    first_step,
    require_scalar,
    require_scalars,
    scalar,
    secant_step,
)
from .parts.single_loop import AbstractSingleLoop, State, first_state, moved

_LIMIT = 0.9  # on the step times the slope; the theorem needs less than 1
_AIM = 0.65  # near 1/√2, which is best for a rotation
_SHRINK, _GROWTH = 0.1, 1.2  # the most that one secant may change the step


class Extragradient(AbstractSingleLoop):
    """The extragradient method: two evaluations of G a step.

    A trial step is kept if the slope that it meets is at most 0.9 over its length, and is
    otherwise shortened. Each trial counts as a step.

    Args:
        step_size: A fixed step, in place of the line search. It should be below 1/L.
    """

    step_size: Any = None

    def __check_init__(self) -> None:
        require_scalars("step_size", self.step_size)

    def _init(self, kkt: KKT, start: Point) -> State:
        require_scalar("step_size", self.step_size)
        if self.step_size is not None:
            return first_state(start, scalar(self.step_size, start.x), evals=0)
        return first_state(start, _AIM * first_step(kkt, start))

    def _step(self, kkt: KKT, state: State) -> State:
        old, step, state = state.point, state.step, replace(state, evals=state.evals + 2)
        ahead = descend(kkt, old.w, old, step)
        new = descend(kkt, old.w, ahead, step)
        if self.step_size is not None:
            return replace(state, point=new)
        reach = secant_step(old, ahead, step)
        wanted = jnp.clip(_AIM * reach, _SHRINK * step, _GROWTH * step)
        tried = moved(state, select(step <= _LIMIT * reach, new, old), wanted)
        retreat = replace(state, step=RETREAT * step, failures=state.failures + 1)
        return select(ahead.finite & new.finite, tried, retreat)

    def _stable_share(self) -> float:
        return _AIM

    @property
    def _has_own_steps(self) -> bool:
        return self.step_size is None
