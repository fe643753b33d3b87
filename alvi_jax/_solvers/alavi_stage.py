"""ALAVI as a stage of the default solver."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._jax.control import placeholder, replace, run_if, select
from .._model.kkt import KKT, Point
from . import alavi
from .base import ADAPT, CONTINUE, FAILED, AbstractSolver, AbstractState, Traits, count

LONGEST_RUN = 2048
_FAST = 0.03  # a run that shrinks the residual by this factor earns another
_FAR_AHEAD = 0.1  # ALAVI leaves its own path only for a point that is better by this factor
_ALAVI = alavi.ALAVI()


class State(AbstractState):
    inner: alavi.State
    fresh: Array  # whether `inner` has yet to be set up at `point`
    remaining: Array  # steps in this run; negative once a run was too slow
    length: Array  # of a run
    before: Array  # the least residual before this run
    least: Array

    @property
    def signal(self) -> Array:
        own = jnp.where(self.fresh | (self.remaining == 0), ADAPT, CONTINUE)
        return jnp.where(self.remaining < 0, FAILED, own)

    @property
    def best(self) -> Point:
        return self.point


class ALAVIStage(AbstractSolver):
    """Runs of ALAVI, for as long as they converge fast. They double in length each time it resumes.

    It keeps its own path unless it is handed a far better point, so that one where Newton sticks
    does not trap it.
    """

    first_run: int = eqx.field(static=True)

    def _traits(self, kkt: KKT) -> Traits:
        return _ALAVI._traits(kkt)

    def _init(self, kkt: KKT, start: Point) -> State:
        infinity = jnp.full((), jnp.inf, start.x.dtype)
        return State(
            point=start,
            evals=count(0),
            inner=placeholder(lambda: _ALAVI._init(kkt, start)),  # it may never be needed
            fresh=jnp.ones((), bool),
            remaining=count(0),
            length=count(self.first_run),
            before=infinity,
            least=kkt.residual(start),
        )

    def _step(self, kkt: KKT, state: State) -> State:
        inner = _ALAVI._step(kkt, state.inner)
        counts = {"evals": state.evals + 1, "remaining": state.remaining - 1}
        return replace(state, point=inner.point, inner=inner, **counts)

    def _resume(self, kkt: KKT, state: State, point: Point) -> State:
        adopt = kkt.residual(point) < _FAR_AHEAD * state.least
        return replace(
            state,
            point=select(adopt, point, state.point),
            fresh=state.fresh | adopt,
            remaining=count(0),
            length=jnp.where(state.fresh, state.length, jnp.minimum(2 * state.length, LONGEST_RUN)),
            before=jnp.full_like(state.before, jnp.inf),
        )

    def _adapt(self, kkt: KKT, state: State) -> State:
        inner = run_if(state.fresh, lambda _: _ALAVI._init(kkt, state.point), state.inner)
        least, ended = jnp.minimum(state.least, kkt.residual(state.point)), state.remaining == 0
        following = jnp.where(least < _FAST * state.before, state.length, -1)
        return replace(
            state,
            evals=state.evals + count(state.fresh),
            inner=_ALAVI._adapt(kkt, inner),
            fresh=jnp.zeros((), bool),
            remaining=jnp.where(ended, following, state.remaining),
            before=jnp.where(ended, least, state.before),
            least=least,
        )
