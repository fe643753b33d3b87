"""A proximal predictor-corrector interior-point method, after Mehrotra.

The KKT conditions are one complementarity problem in w = (x, p) over a box, so nothing needs to be
symmetric. Each bound has a gap s and a reaction z, and Newton steps follow F(w) = ±z, s z = μ as μ
falls to zero. A proximal term keeps each system solvable where the solution is not unique, as in
Schwan, Jiang, Kuhn and Jones's PIQP.

The iterate never reaches a bound. The point that is reported is the predictor's target, with the
entries that it drives to a bound put exactly there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.checks import require_choice
from .._common.numerics import all_finite, by_precision, divide, eps_of
from .._jax.control import placeholder, replace, select
from .._linalg import jacobian as jac
from .._linalg.whole_jacobian import Matrix, WholeJacobian
from .._model.kkt import KKT, Point
from .._sparse.jacobian import SparsePlan, plan_for
from .base import ADAPT, CONTINUE, FAILED, AbstractSolver, AbstractState, Request, Traits, count
from .parts.barrier import NOISE, Barrier, Frame, Sizes, first_barrier, survey

# Pairs hold a value for float64 and one for float32.
_TO_BOUNDARY = 0.999, 0.99  # the share of the way to the nearest bound that a step may go
_LEAST_DELTA = 1e-11, 1e-6  # of the proximal term, relative to the sizes of x and p
_MOST_DELTA = 1e-9, 1e-5
_DELTA_PER_MU = 1e-4
_LEAST_MU = 1e-40, 1e-16
_LEAST_CENTRING = 1e-6
_SHRINKING = 0.75  # a predictor shrinks a gap that ends at zero by this factor or more
_LOPSIDED = 100.0  # nor is such a gap this many times as large as its reaction
_SHORT_STEP = 0.3
_OUTGROWN = 3.0  # short steps, once x or p has grown so much, show that the start was too small
_REGROWTH = 100.0  # by which the start is then widened
_MAX_RESTARTS = 4
_PATIENCE = 30  # steps in which the merit must halve
_NONLINEAR_PATIENCE = 12
_MAX_BACKTRACKS = 12
_MERIT_MEMORY = 0.5  # how much of an earlier merit the line search may still compare with
_MU_PER_IMBALANCE = 0.01  # μ may not outrun the imbalance of a nonlinear F by more


class State(AbstractState):
    iterate: Point  # an affine problem's may lie outside the domain
    barrier: Barrier
    frame: Frame
    matrix: Matrix | None  # of an affine problem
    assumed: Sizes  # at the last start
    restarts: Array
    short_steps: Array
    reference: Array  # for the line search
    mark: Array  # the merit at the last progress
    idle: Array
    failed: Array

    @property
    def signal(self) -> Array:
        return jnp.where(self.failed, FAILED, jnp.where(self.outgrown()[1], ADAPT, CONTINUE))

    @property
    def polish_patience(self) -> int:
        return 2

    def outgrown(self) -> tuple[Sizes, Array]:
        """Wider sizes to start again with, and whether to."""
        sizes, assumed = (
            self.frame.sizes(self.iterate, self.assumed, self.barrier),
            self.assumed,
        )
        growth = jnp.maximum(sizes.x / assumed.x, sizes.p / assumed.p)
        blocked = (self.short_steps >= 2) & (self.restarts < _MAX_RESTARTS) & ~self.failed
        wider = jax.tree.map(
            lambda new, old: jnp.where(new > old, _REGROWTH * new, old), sizes, assumed
        )
        return wider, blocked & (growth > _OUTGROWN) & (self.barrier.mu > 0)


class _Direction(NamedTuple):
    move: Array
    gap: Array
    reaction: Array
    longest: Array  # the step at which a gap or a reaction reaches zero


def applies(kkt: KKT) -> bool:
    boxes = kkt.primal.separable and kkt.dual.separable and not kkt.structure.has_regularizer
    return boxes and kkt.structure.forward_mode


class InteriorPoint(AbstractSolver):
    """An interior-point method, which takes a few dozen steps whatever the size or the degeneracy.

    It accepts boxes and orthants, with linear or nonlinear equalities and inequalities. G need not
    be symmetric, but it must be differentiable, and the method can stick if G is not monotone. It
    gains little from a warm start.

    Args:
        linear_solver: `"dense"`, `"sparse"`, or `"auto"` to choose by the Jacobian's pattern.
    """

    linear_solver: str = eqx.field(default="auto", static=True)

    def __check_init__(self) -> None:
        require_choice("linear_solver", self.linear_solver, ("auto", "dense", "sparse"))

    def _plan(self, kkt: KKT) -> SparsePlan | None:
        return plan_for(kkt, self.linear_solver)

    def _prepare(self, kkt: KKT, request: Request) -> AbstractSolver:
        if not applies(kkt):
            raise ValueError(
                "`InteriorPoint` needs a differentiable operator, no regularizer, and a domain and "
                "cones that bound each entry on its own, such as `Box`. Use the default solver."
            )
        if self._plan(kkt) is None:
            jac.require_dense_fits(kkt, "InteriorPoint", "Use the default solver.")
        return self

    def _matrix(self, kkt: KKT, point: Point) -> Matrix:
        if (plan := self._plan(kkt)) is not None:
            return plan.at(kkt, point.x, point.p)
        return WholeJacobian.of(jac.Jacobians(kkt, hoist=False).dense(point))

    def _matrix_cost(self, kkt: KKT) -> int:
        return kkt.n if (plan := self._plan(kkt)) is None else plan.products

    def _init(self, kkt: KKT, start: Point) -> State:
        matrix = self._matrix(kkt, start)
        frame, point, sizes = survey(kkt, matrix, start)
        iterate, barrier, assumed = first_barrier(kkt, frame, point, sizes)
        infinity = jnp.full((), jnp.inf, start.x.dtype)
        return State(
            point=start,
            evals=count(self._matrix_cost(kkt) + 2),
            iterate=iterate,
            barrier=barrier,
            frame=frame,
            matrix=matrix if kkt.structure.affine else None,
            assumed=assumed,
            restarts=count(0),
            short_steps=count(0),
            reference=jnp.zeros_like(infinity),
            mark=infinity,
            idle=count(0),
            failed=~iterate.finite,
        )

    def _step(self, kkt: KKT, state: State) -> State:
        affine, frame, old, barrier = (
            kkt.structure.affine,
            state.frame,
            state.iterate,
            state.barrier,
        )
        matrix = self._matrix(kkt, old) if state.matrix is None else state.matrix
        sizes = frame.sizes(old, state.assumed, barrier)
        size, load = sizes.of_entries(kkt), sizes.of_forces(kkt)
        mu, work = barrier.mu, sizes.x * sizes.p
        least, most = (by_precision(mu, *pair) for pair in (_LEAST_DELTA, _MOST_DELTA))
        delta = jnp.clip(_DELTA_PER_MU * mu / work, least, most) * load / size
        direction = _directions(frame, matrix, old, barrier, delta)

        predictor = direction(jnp.zeros_like(barrier.gap))
        reach = jnp.minimum(predictor.longest, 1.0)
        centring = divide(barrier.moved(predictor.gap, predictor.reaction, reach).mu, mu) ** 3
        target = jnp.clip(centring, _LEAST_CENTRING, 1.0) * mu
        imbalance = frame.imbalance(old, barrier, load)
        if not affine:
            target = jnp.clip(_MU_PER_IMBALANCE * imbalance * work, target, mu)
        # The second-order term of a predictor that is soon blocked does more harm than good.
        step = direction(
            target - predictor.gap * predictor.reaction * jnp.where(reach < 0.1, reach, 1)
        )
        length = jnp.minimum(by_precision(mu, *_TO_BOUNDARY) * step.longest, 1.0)

        def advanced(length: Array) -> tuple[Point, Barrier, Array]:
            new = frame.evaluate(kkt, old.w + length * frame.scale * step.move)
            moved = barrier.moved(step.gap, step.reaction, length)
            return new, moved, frame.imbalance(new, moved, load) + moved.mu / work

        reference = jnp.maximum(imbalance + mu / work, _MERIT_MEMORY * state.reference)
        if affine:
            (new, moved, merit), trials = advanced(length), 1
        else:
            (new, moved, merit), length, trials = _backtrack(advanced, length, reference)
        point = _rounded(kkt, frame, old, barrier, predictor, size, load)
        failed = ~all_finite(merit, step.move)
        progress = merit < 0.5 * state.mark
        patience = _PATIENCE if affine else _NONLINEAR_PATIENCE
        spent = (moved.mu < by_precision(mu, *_LEAST_MU) * work) & (mu > 0)
        return replace(
            state,
            point=select(point.finite, point, state.point),
            evals=state.evals + trials + 1 + (0 if affine else self._matrix_cost(kkt)),
            iterate=new,
            barrier=moved,
            short_steps=jnp.where(length < _SHORT_STEP, state.short_steps + 1, 0),
            reference=reference,
            mark=jnp.where(progress, merit, state.mark),
            idle=jnp.where(progress, 0, state.idle + 1),
            failed=failed | spent | (~progress & (state.idle >= patience)),
        )

    def _adapt(self, kkt: KKT, state: State) -> State:
        sizes, wanted = state.outgrown()
        iterate, barrier, assumed = first_barrier(kkt, state.frame, state.iterate, sizes)
        restarted = replace(
            state,
            iterate=iterate,
            barrier=barrier,
            assumed=assumed,
            restarts=state.restarts + 1,
            short_steps=count(0),
            mark=jnp.full_like(state.mark, jnp.inf),
        )
        return select(wanted, restarted, state)

    def _traits(self, kkt: KKT) -> Traits:
        order, plan = kkt.n + kkt.m, self._plan(kkt)
        stages = (("InteriorPoint", "dense" if plan is None else plan.solver.name),)
        footprint = 40 * order + 4 * (order**2 if plan is None else plan.pattern.size)
        return Traits(stages, footprint, needs_lapack=True)


def _directions(
    frame: Frame, matrix: Matrix, point: Point, barrier: Barrier, delta: Array
) -> Callable[[Array], _Direction]:
    """Factorise, and return the map from the wanted products s z to the Newton direction."""
    gap, reaction, bounded = barrier.gap, barrier.reaction, frame.bounded
    solve = frame.factor(matrix, jnp.sum(reaction / gap, axis=0) + delta)
    # How far each gap is from the true distance to its bound, where that is more than rounding.
    lag = frame.distances(point.w) - gap
    rounding = 50 * eps_of(gap) * (jnp.abs(point.w / frame.scale)[None] + gap)
    lag = jnp.where(bounded & (jnp.abs(lag) > rounding), lag, 0.0)

    def direction(products: Array) -> _Direction:
        push = jnp.where(bounded, (products - reaction * lag) / gap, 0.0)
        move = solve(push[0] - push[1] - frame.force(point))
        widening = jnp.where(bounded, jnp.stack([move, -move]) + lag, 0.0)
        stiffening = jnp.where(bounded, (products - reaction * widening) / gap - reaction, 0.0)
        rate = jnp.maximum(-widening / gap, divide(-stiffening, reaction))
        return _Direction(move, widening, stiffening, 1 / jnp.max(rate, initial=0.5))

    return direction


def _backtrack(
    advanced: Callable[[Array], tuple[Point, Barrier, Array]], length: Array, reference: Array
) -> tuple[tuple[Point, Barrier, Array], Array, Array]:
    def unfinished(carry: tuple[Any, Array, Array]) -> Array:
        (_, _, merit), _, trials = carry
        passed = merit <= reference + by_precision(merit, *NOISE)
        return (trials == 0) | (~passed & (trials < _MAX_BACKTRACKS))

    def shorten(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        length = carry[1] * jnp.where(carry[2] == 0, 1.0, 0.5)
        return advanced(length), length, carry[2] + 1

    first = placeholder(lambda: advanced(length)), length, count(0)
    return jax.lax.while_loop(unfinished, shorten, first)


def _rounded(
    kkt: KKT,
    frame: Frame,
    point: Point,
    barrier: Barrier,
    predictor: _Direction,
    size: Array,
    load: Array,
) -> Point:
    """Where the predictor leads, made exactly complementary."""
    gap, (lower, upper) = barrier.gap, frame.bounds
    held = frame.bounded & (gap + predictor.gap < _SHRINKING * gap)
    held &= gap * (load / size)[None] < _LOPSIDED * barrier.reaction
    w = point.w + frame.scale * predictor.move
    w = jnp.where(jnp.abs(w) < by_precision(w, *NOISE) * size * frame.scale, 0.0, w)
    return kkt.at(jnp.where(held[0], lower, jnp.where(held[1], upper, jnp.clip(w, lower, upper))))
