"""The default method of `Stepper`, for an operator and constraints that are known with noise.

It is the forward-reflected method of Malitsky and Tam. Each minibatch is evaluated at the present
point and at the one before. Neither point depends on that minibatch, so the step has no bias. A
third evaluation, at the new point, shows the slope that the step met, which a difference between
two minibatches would not.

The steps shrink, and the points are averaged, only as far as noise shows itself. As in Kesten's
rule, its sign is a move that turns back on the last one.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import divide, finite_or, norm, probe, sizes
from .._jax.control import replace, select
from .._linalg.estimates import row_norms
from .._model.kkt import KKT, Point
from .base import AbstractSolver, AbstractState, count
from .parts.inner import inner_point, subproblem
from .parts.lifted import RETREAT, bounded, first_step, pinned

_RATE = 0.25  # α times the slope of G; with the coupling below, the sum must stay under 1/2
_COUPLING = 0.04  # α γ τ², the square of the constraints' share of that sum
_MOST_COUPLING = 0.25  # the same, as a single move of the multipliers meets it
_STRIDE = 0.25  # where G has little slope, the most that a step moves, as a share of the point
_GROWTH = 1.1  # of α in one step
_FORGETTING = 0.1  # the weight of the present in each running mean; noise lowers it
_DECAY_AFTER = 100  # reversals; beyond this many, steps fall as one over their square root
_REACH = 10  # a slack row is taken to bind within this many times the point's size
_RECENCY = 2  # the newest point weighs this much over the reversals, so early points fade


class _Squares(eqx.Module):
    """Running means of squared lengths. Their ratios are slopes that one odd move cannot upset."""

    move: Array  # of x
    change: Array  # that it caused in the force
    coupling: Array  # that it caused in Θ, with rows of unit norm
    pull: Array  # of G, on the entries that moved


class State(AbstractState):
    last: Array  # the previous w
    heading: Array  # the last move of each entry that was not zero
    mean: Array
    alpha: Array
    rows: Array  # the norm of each row of ∇Θ
    squares: _Squares
    reversals: Array
    steps: Array
    retreated: Array  # whether the last trial was not finite

    @property
    def rejected(self) -> Array:
        return self.retreated

    @property
    def average(self) -> tuple[Array, Array]:
        return self.mean[: self.point.x.size], self.mean[self.point.x.size :]


class Minibatch(AbstractSolver):
    """Three evaluations of G a step. `point` must be evaluated afresh before each step."""

    def _init(self, kkt: KKT, start: Point) -> State:
        alone = subproblem(kkt, kkt.operator, lifted=False)
        alpha = _RATE * first_step(alone, inner_point(start.x, start.g))
        zero, (frozen, x) = jnp.zeros_like(alpha), jax.lax.stop_gradient((kkt, start.x))
        rows = finite_or(row_norms(frozen, x)) if kkt.m else kkt.dual.layout.zeros()
        return State(
            point=start,
            evals=count(1),
            last=start.w,
            heading=jnp.zeros_like(start.w),
            mean=start.w,
            alpha=alpha,
            rows=_with_room(kkt, rows, jax.lax.stop_gradient(start)),
            squares=_Squares(move=zero, change=zero, coupling=zero, pull=zero),
            reversals=count(0),
            steps=count(0),
            retreated=jnp.zeros((), bool),
        )

    def _step(self, kkt: KKT, state: State) -> State:
        here, before = state.point, kkt.at(state.last)
        w, squares, reversals = here.w, state.squares, state.reversals.astype(here.x.dtype)
        tau_squared = jnp.maximum(divide(squares.coupling, squares.move), 1.0)
        # A row that no minibatch has shown yet has no scale, and waits for one.
        gamma = divide(_COUPLING / (state.alpha * tau_squared), state.rows**2)
        full = jnp.concatenate([jnp.full_like(here.x, state.alpha), bounded(gamma)])
        decay = 1 / jnp.sqrt(1 + reversals / _DECAY_AFTER)
        # The reflection keeps its full length: noise does not grow with it, and damping does.
        reflection = jnp.where(pinned(before, here, full), 0.0, here.field - before.field)
        trial = kkt.at(
            kkt.prox(w - full * (decay * here.field + finite_or(reflection)), decay * full)
        )
        met = _squares(*jax.lax.stop_gradient((kkt, here, trial, full, state.rows)))
        # A minibatch far steeper than the others would overshoot, so its move is cut short.
        overshoot = decay * state.alpha * jnp.sqrt(divide(met.change, met.move))
        new = trial.w + (w - trial.w) * (1 - 1 / jnp.maximum(overshoot, 1.0))
        x, p = kkt.split(new)
        # So would a row that earlier minibatches left out, or showed far flatter than it is.
        excess = (
            _coupling(*jax.lax.stop_gradient((kkt, here, p, state.alpha, gamma))) if kkt.m else 0
        )
        p = here.p + (p - here.p) / jnp.maximum(decay * excess / _MOST_COUPLING, 1.0)
        new = jnp.concatenate([x, p])
        moved = replace(
            _rescaled(kkt, state, met),
            point=replace(trial, x=x, p=p),
            last=w,
            heading=jnp.where(new == w, state.heading, new - w),
            mean=new + (state.mean - new) * (reversals / (reversals + _RECENCY)),
            reversals=state.reversals + count(jnp.sum((new - w) * state.heading / full) < 0),
            steps=state.steps + 1,
            retreated=jnp.zeros((), bool),
        )
        retreat = replace(state, last=w, alpha=RETREAT * state.alpha, retreated=jnp.ones((), bool))
        return replace(select(trial.finite, moved, retreat), evals=state.evals + 3)


def _with_room(kkt: KKT, rows: Array, point: Point) -> Array:
    """A curved row can be flat where it is slack, as |u|² <= 1 is at 0, yet steep at its edge."""
    if not kkt.structure.affine_constraints:
        slack = jnp.abs(point.theta - kkt.dual.prox(point.theta))
        rows = jnp.maximum(rows, slack / (_REACH * norm(sizes(point.x))))
    return kkt.dual.pool(rows)


def _coupling(kkt: KKT, old: Point, p: Array, alpha: Array, gamma: Array) -> Array:
    """α γ τ² along the move of the multipliers to `p`."""
    push = kkt.linearize(old.x)[1](p - old.p)
    return divide(alpha * jnp.sum(push**2), jnp.sum((p - old.p) ** 2 / bounded(gamma)))


def _squares(kkt: KKT, old: Point, new: Point, step: Array, rows: Array) -> _Squares:
    held, held_rows = kkt.split(pinned(old, new, step))
    # What the multipliers' move does to the force is coupling, and no slope of G.
    change = new.g + kkt.linearize(new.x)[1](old.p) - old.force
    rows = jnp.maximum(rows, divide(jnp.abs(new.theta - old.theta), norm(new.x - old.x)) / 4)
    lengths = _Squares(
        move=jnp.where(held, 0.0, new.x - old.x),
        change=jnp.where(held, 0.0, change),
        coupling=jnp.where(held_rows, 0.0, divide(new.theta - old.theta, rows)),
        pull=jnp.where(held | (new.x == old.x), 0.0, old.g),
    )
    return jax.tree.map(lambda length: jnp.sum(length**2), lengths)


def _rescaled(kkt: KKT, state: State, met: _Squares) -> State:
    """The state with new scales. They serve the next step, whose minibatch they have not seen."""
    kkt, here = jax.lax.stop_gradient((kkt, state.point))
    weight, rows = _FORGETTING / jnp.sqrt(1 + state.reversals.astype(here.x.dtype)), state.rows

    def remember(old: Array, new: Array) -> Array:
        return old + weight * (finite_or(new, old) - old)

    if kkt.m:
        sampled = jax.jvp(kkt.theta, (here.x,), (jnp.sign(probe(here.x, state.steps)),))[1]
        rows = _with_room(kkt, jnp.sqrt(remember(rows**2, sampled**2)), here)
    squares = jax.tree.map(remember, state.squares, met)
    by_slope = _RATE * jnp.sqrt(divide(squares.move, squares.change, jnp.inf))
    by_stride = divide(_STRIDE * norm(sizes(here.x)), jnp.sqrt(squares.pull), jnp.inf)
    alpha = jnp.minimum(jnp.minimum(by_slope, by_stride), _GROWTH * state.alpha)
    # A point at rest, or an operator that is zero, says nothing about α.
    alpha = jnp.where((met.move > 0) & (squares.pull > 0), bounded(alpha), state.alpha)
    return replace(state, alpha=alpha, rows=rows, squares=squares)
