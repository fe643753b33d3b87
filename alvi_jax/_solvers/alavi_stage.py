"""ALAVI as a stage of the default solver."""

import jax.numpy as jnp
from jax import Array

from .._jax.control import choose, replace, run_if
from .._model.kkt import KKT, Point
from . import alavi
from .base import ADAPT, CONTINUE, FAILED, AbstractProgress, AbstractSolver, Traits, count
from .parts.step_control import Steps

LONGEST_RUN = 2048
_FAST = 0.03  # a run that shrinks the residual by this factor earns another
_FAR_AHEAD = 0.1  # ALAVI leaves its own path only for a point that is better by this factor
_ALAVI = alavi.ALAVI()


class State(AbstractProgress):
    inner: alavi.State
    fresh: Array  # whether `inner` has yet to be set up at its point
    ends_at: Array  # the count of evaluations at which this run ends; negative once one was slow
    length: Array  # of a run
    before: Array  # the least residual before this run
    least: Array

    @property
    def point(self) -> Point:
        return self.inner.point

    @property
    def evals(self) -> Array:
        return self.inner.evals

    @property
    def signal(self) -> Array:
        own = jnp.where(self.evals >= self.ends_at, ADAPT, CONTINUE)
        return jnp.where(self.ends_at < 0, FAILED, own)

    best = point


class ALAVIStage(AbstractSolver):
    """Runs of ALAVI, for as long as they converge fast. They double in length each time it resumes.

    It keeps its own path unless it is handed a far better point, so that one where Newton sticks
    does not trap it.
    """

    first_run: Array

    def _traits(self, kkt: KKT) -> Traits:
        return _ALAVI._traits(kkt)

    def _init(self, kkt: KKT, start: Point) -> State:
        x, p, one = start.x, start.p, jnp.ones((), start.x.dtype)
        steps = Steps.create(start, one, one, one, p)  # a stand-in, since it may never be needed
        return State(
            inner=alavi.State(start, count(0), x, p, p, x, steps, None),
            fresh=jnp.ones((), bool),
            ends_at=count(0),
            length=self.first_run,
            before=jnp.full_like(one, jnp.inf),
            least=kkt.residual(start),
        )

    def _step(self, kkt: KKT, state: State) -> State:
        return replace(state, inner=_ALAVI._step(kkt, state.inner))

    def _resume(self, kkt: KKT, state: State, point: Point) -> State:
        doubled = jnp.minimum(2 * state.length, LONGEST_RUN)
        state = replace(
            state,
            ends_at=count(0),
            length=jnp.where(state.fresh, state.length, doubled),
            before=jnp.full_like(state.before, jnp.inf),
        )
        adopted = replace(state, inner=replace(state.inner, point=point), fresh=jnp.ones((), bool))
        return choose(kkt.residual(point) < _FAR_AHEAD * state.least, adopted, state)

    def _adapt(self, kkt: KKT, state: State) -> State:
        def set_up(old: alavi.State) -> alavi.State:
            return replace(_ALAVI._init(kkt, old.point), evals=old.evals + 1)

        inner, ended = run_if(state.fresh, set_up, state.inner), state.signal == ADAPT
        least = jnp.minimum(state.least, kkt.residual(state.point))
        following = jnp.where(least < _FAST * state.before, inner.evals + state.length, -1)
        return replace(
            state,
            inner=_ALAVI._adapt(kkt, inner),
            fresh=jnp.zeros((), bool),
            ends_at=jnp.where(ended, following, state.ends_at),
            before=jnp.where(ended, least, state.before),
            least=least,
        )
