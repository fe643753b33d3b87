"""The adaptive algorithm of Malitsky, "Golden ratio algorithms for variational inequalities"."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._common.checks import require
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

_GOLDEN = (1 + 5**0.5) / 2
_STABLE = 0.4  # times φ/L; a fixed step must be below φ/(2L)
_NO_SLOPE = 1e6  # a reach of this many steps does not bind, and infinity would spoil derivatives


def golden_step(phi: Any, last: Array, ratio: Array, reach: Array) -> Array:
    """Malitsky's next step, from the last, his θ (`ratio`) and the inverse of the slope met."""
    reach = jnp.minimum(reach, _NO_SLOPE * last)
    return jnp.minimum((1 / phi + 1 / phi**2) * last, phi * ratio / 4 * reach * (reach / last))


class GoldenRatio(AbstractSingleLoop):
    """Malitsky's adaptive golden ratio algorithm.

    It evaluates G once a step, and follows its local slope with no line search.

    Args:
        phi: The averaging ratio, in (1, (1 + √5)/2]. Smaller values let the step grow faster.
    """

    phi: Any = 1.5

    def __check_init__(self) -> None:
        require("phi", self.phi, lambda a: (a > 1) & (a <= _GOLDEN + 1e-7), "in (1, 1.618]")
        require_scalars("phi", self.phi)

    def _init(self, kkt: KKT, start: Point) -> State:
        require_scalar("phi", self.phi)
        step = first_step(kkt, start) / 2
        return first_state(start, step, (start.w, jnp.ones_like(step)))

    def _step(self, kkt: KKT, state: State) -> State:
        old, last, state = state.point, state.step, replace(state, evals=state.evals + 1)
        (mean, ratio), phi = state.memory, scalar(self.phi, last)
        new = descend(kkt, mean, old, last)
        ahead = moved(state, new, golden_step(phi, last, ratio, secant_step(old, new, last)))
        ahead = replace(ahead, memory=(new.w + (mean - new.w) / phi, phi * ahead.step / last))
        retreat = replace(
            state, step=RETREAT * last, failures=state.failures + 1, memory=(old.w, ratio)
        )
        return select(new.finite, ahead, retreat)

    def _stable_share(self) -> Any:
        return _STABLE * self.phi
