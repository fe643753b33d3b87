"""A regularised smoothing Newton method on the normal map.

The unknown is z, with w = prox_μ(z) and N(z) = step F(w) + z - w. So G is only ever evaluated at
points of the domain. Each step also moves μ towards a target that shrinks with |N|, as in Qi, Sun
and Zhou's method, and adds a proximal term δ (w - w_k) that keeps the system solvable.

The method runs in attempts. One that stalls is followed by another with fresh scales, and with or
without smoothing in turn: each kind solves problems on which the other sticks. Plain equations have
nothing to smooth, so they get Levenberg and Marquardt's steps in its place.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import by_precision, divide, eps_of, finite_or, rms
from .._jax.control import choose, replace, select
from .._jax.one_kernel import matmul
from .._linalg.jacobian import DenseJacobian
from .._linalg.newton_step import StepSolver, term_sizes
from .._linalg.scaling import Scaling
from .._linalg.system import System
from .._model.kkt import KKT, Point
from .base import count

_MAX_BACKTRACKS = 20
_MEMORY = 5  # past merits that the line search may compare with
_PROGRESS = 0.7  # the factor by which the merit must fall
_ROUNDINGS = 4  # a row this many units in the last place from zero is taken to be zero
_REFINE_EVERY = 4  # steps; a power of 2, and fewer than an ordinary attempt's patience
_GENTLE = 1e-6  # the share of a step that a start without its multipliers moves
_ACTIVE = 0.03  # for such a start, the slack of an active row over the unbalanced force
_OVERSHOOT = 100  # the growth in the merit at which the first move is shortened
_MAX_FIRST_TRIALS = 12
_LEAST_MOVE = 1e-4, 0.1  # in float64 and float32: the share of an entry that its terms should move
SEEK_MULTIPLIERS = -1  # the index of the attempt that such a start gets first


class Iterate(eqx.Module):
    z: Array
    mu: Array
    point: Point


class Control(NamedTuple):
    """An attempt's scalars. They are carried as one array, since each would be a kernel."""

    damping: Any  # δ over the relative merit
    least_delta: Any
    first_merit: Any
    best_merit: Any
    progress_merit: Any  # the merit at the last progress
    stalls_at: Any  # the step, unless there is progress before it
    steps: Any
    attempt: Any  # its index


class Attempt(eqx.Module):
    iterate: Iterate
    scaling: Scaling
    control: Array
    merits: Array
    best: Point
    krylov_failed: Array

    @property
    def stalled(self) -> Array:
        control = Control(*self.control)
        return control.steps >= control.stalls_at


def _is_smooth(index: Array) -> Array:
    return (index & 1 == 1) & (index != SEEK_MULTIPLIERS)


def _patience(index: Array) -> Array:
    """The steps that may pass without progress."""
    steps = jnp.where(_is_smooth(index), 20, 6) * (1 + (index >> 1))
    return jnp.where(index == SEEK_MULTIPLIERS, 2, steps)


def _evaluate(kkt: KKT, scaling: Scaling, z: Array, mu: Array) -> Iterate:
    return Iterate(z, mu, kkt.at(kkt.prox(z, scaling.step, mu * scaling.column)))


def _normal(scaling: Scaling, at: Iterate) -> Array:
    """N(z), scaled."""
    force, reaction = scaling.row * at.point.field, (at.z - at.point.w) * (1 / scaling.column)
    # A mask's force cancels its bound's reaction only to rounding, which is vast.
    lost = jnp.abs(force + reaction) < _ROUNDINGS * eps_of(force) * jnp.abs(reaction)
    return jnp.where(lost, 0.0, force + reaction)


def _merit(normal: Array, noise: Any, mu: Any) -> Array:
    """Along the last axis. It omits rounding, which in rows of large units would hide the rest."""
    excess = jnp.maximum(jnp.abs(normal) - noise, 0.0)
    return finite_or(jnp.sqrt(jnp.mean(excess**2, axis=-1) + mu**2), jnp.inf)


def _is_plain(kkt: KKT) -> bool:
    """Whether the problem is only G(x) = 0."""
    return kkt.primal.is_everything and not kkt.m


def _shares_steps(kkt: KKT) -> bool:
    """Whether coupled entries share a step while their slopes vary, as under a logarithm."""
    return not (kkt.primal.separable or kkt.structure.affine)


def _stretched(linear: StepSolver, scaling: Scaling, point: Point) -> Scaling:
    """Coupled entries share the step of the stiffest, such as a tiny share under a logarithm. It is
    lengthened until the others' forces are no longer lost in the rounding of z."""
    kkt, terms = linear.kkt, term_sizes(linear.jacobian(point), point)
    needed = by_precision(terms, *_LEAST_MOVE) * divide(jnp.abs(point.w), terms)
    factor = jnp.clip(kkt.pool(divide(needed, scaling.step)), 1.0, eps_of(needed) ** -0.75)
    factor = jnp.sqrt(factor.at[kkt.n :].set(1.0))
    return Scaling(scaling.row * factor, scaling.column * factor)


def _first_move(kkt: KKT, scaling: Scaling, start: Point, gentle: Array, distance: Array) -> Array:
    """From the start to the first z: a step along the force, which guesses the active set.

    Entries with no bound need no guess, and their rows may have any order and sign, so they stay.
    Without its multipliers a solution's forces are far from balanced, so a `gentle` start stays on
    the face that it is on, and makes the rows active that are nearly so.
    """
    x, p = kkt.split(-scaling.step * start.field)
    if kkt.primal.separable and not kkt.structure.has_regularizer:
        below, above = (kkt.domain.distance_to_bound(start.x, jnp.full_like(x, s)) for s in (1, -1))
        x = jnp.where(jnp.minimum(below, above) == jnp.inf, 0.0, x)
    if kkt.m:
        size = distance * kkt.split(scaling.column)[1]
        is_off = kkt.domain.distance_to_bound(start.x, start.force) > _GENTLE * jnp.abs(x)
        x = jnp.where(gentle & is_off, 0.0 if kkt.primal.separable else _GENTLE * x, x)
        p = jnp.where(gentle & (jnp.abs(p) <= _ACTIVE * size), kkt.dual.prox(_GENTLE * size), p)
    return jnp.concatenate([x, p])


def begin(linear: StepSolver, start: Point, index: Array) -> tuple[Attempt, Array]:
    """Attempt number `index`, from `start`, and the evaluations that it took."""
    kkt = linear.kkt
    scaling, cost = linear.scaling(start)
    most_trials = _MAX_FIRST_TRIALS
    if _shares_steps(kkt):  # a stretched step is long on purpose, so it is not shortened
        scaling = select(index >= 2, _stretched(linear, scaling, start), scaling)
        most_trials = jnp.where(index >= 2, 1, most_trials)
    gentle = index == SEEK_MULTIPLIERS
    distance = rms(kkt.natural_map(start, scaling.step) / scaling.column)
    mu = jnp.where(_is_smooth(index) & (not _is_plain(kkt)), distance, 0.0)
    move = _first_move(kkt, scaling, start, gentle, distance)

    def trial(length: Any) -> tuple[Iterate, Array]:
        z = start.w + jnp.where(kkt.distance_to_bound(start) <= jnp.abs(move), 1.0, length) * move
        new = _evaluate(kkt, scaling, z, length * mu)
        return new, _merit(_normal(scaling, new), 0.0, new.mu)

    def shorten(carry: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        return *trial(0.1 ** carry[2].astype(mu.dtype)), carry[2] + 1

    if kkt.structure.affine:
        # A later attempt starts where the residual understates the distance to a solution.
        mu *= 10.0 ** jnp.minimum(index >> 1, 3).astype(mu.dtype)
        iterate, merit, trials = *trial(1.0), 1
    else:
        iterate, merit, trials = jax.lax.while_loop(
            lambda c: (c[1] > _OVERSHOOT * distance) & (c[2] < most_trials) | (c[2] == 0),
            shorten,
            (Iterate(move, mu, start), mu, count(0)),
        )
    control = Control(
        damping=1e-4,
        least_delta=by_precision(merit, 1e-7, 1e-4),
        first_merit=merit,
        best_merit=jnp.inf,
        progress_merit=merit,
        stalls_at=jnp.where(merit < jnp.inf, _patience(index), 0),
        steps=0,
        attempt=index,
    )
    scalars = jnp.array(control, merit.dtype), jnp.full(_MEMORY, merit)
    return Attempt(iterate, scaling, *scalars, start, jnp.zeros((), bool)), count(cost + trials)


def _least_squares(jacobian: DenseJacobian, scaling: Scaling, b: Array) -> tuple[Array, Array]:
    """The H and the right-hand side of the normal equations."""
    scaled = scaling.row[:, None] * jacobian.hessian * scaling.column[None]
    gram = matmul(scaled.T, scaled)
    return gram / scaling.row[:, None] / scaling.column[None], b @ scaled


def _drift(kkt: KKT, scaling: Scaling, at: Iterate, fall: Array) -> Array:
    """The change in w as μ falls."""

    def smoothed(mu: Array) -> Array:
        return kkt.prox(at.z, scaling.step, mu * scaling.column)

    if _shares_steps(kkt):  # a difference would lose a tiny entry in the rounding of the others
        return finite_or(jax.jvp(smoothed, (at.mu,), (fall,))[1])
    return jnp.where(fall < 0, smoothed(at.mu + fall) - at.point.w, 0.0)


def advance(linear: StepSolver, state: Attempt) -> tuple[Attempt, Array]:
    """One step, and the evaluations that it took."""
    kkt, old, scaling, control = linear.kkt, state.iterate, state.scaling, Control(*state.control)
    w, normal, jacobian = old.point.w, _normal(scaling, old), linear.jacobian(old.point)
    per_column = 1 / scaling.column
    of_terms = _ROUNDINGS * eps_of(w) * scaling.row * term_sizes(jacobian, old.point)
    noise = of_terms + _ROUNDINGS * eps_of(w) * jnp.abs(w) * per_column
    off_path = _merit(normal, noise, 0.0)
    old_merit = jnp.hypot(off_path, old.mu)
    # Steps that chase rounding in large rows keep upsetting small ones, as at the end of a long
    # trajectory. Yet in float32 the tolerance is only a few roundings, so some steps must chase it
    # where no projection rounds. And once all is rounding, one more step may still refine it.
    of_free = jnp.where(count(control.steps) & (_REFINE_EVERY - 1) == 0, 0.0, of_terms)
    ignored = (jnp.abs(normal) <= jnp.where(old.z == w, of_free, noise)) & (old_merit != 0)
    b = jnp.where(ignored, 0.0, -normal)
    shrunk = jnp.minimum(divide(old_merit, control.first_merit), 1.0)
    delta = jnp.maximum(control.damping * shrunk, control.least_delta)
    # μ falls fastest where the iterate is closest to the path N = 0, and ends where that is exact.
    pace = jnp.where(off_path == 0, 0.0, jnp.clip(2 * divide(off_path, old.mu), 0.2, 0.5))
    fall = jnp.minimum(old.mu, pace * old_merit) - old.mu
    proximal = delta
    if not _is_plain(kkt):
        drift = _drift(kkt, scaling, old, fall)
        b += (1 - delta) * drift * per_column - finite_or(scaling.row * jacobian(drift))
    elif isinstance(jacobian, DenseJacobian):
        damped = *_least_squares(jacobian, scaling, b), jnp.zeros_like(delta)
        hessian, b, proximal = select(
            _is_smooth(count(control.attempt)), damped, (jacobian.hessian, b, delta)
        )
        jacobian = replace(jacobian, hessian=hessian)

    system = System(kkt, scaling, old.z, old.mu * scaling.column)
    forcing = jnp.clip(shrunk, by_precision(shrunk, 1e-5, 1e-3), 1e-2)
    y, error, cost, krylov_failed = linear.solve(
        system, old.point, jacobian, delta, b, forcing, state.krylov_failed
    )

    # A rise is allowed, but no cycle. With shared steps the merit falls too slowly to ask more.
    lenient = (1.0 if _shares_steps(kkt) else _PROGRESS) * jnp.max(state.merits)

    def length_of(trial: Array) -> Array:
        """The last trial has no length, and so leads back to the old iterate."""
        halvings = jnp.maximum(trial, 2 * trial - 3).astype(w.dtype)
        return jnp.where(trial < _MAX_BACKTRACKS, jnp.exp2(-halvings), 0.0)

    def backtrack(carry: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        trial = carry[2] + 1
        length = length_of(trial)
        z = jnp.where(length > 0, old.z + length * scaling.column * y, old.z)
        new = _evaluate(kkt, scaling, z, old.mu + jnp.where(length > 0, length * fall, 0.0))
        normal, pull = _normal(scaling, new), proximal * (new.point.w - w) * per_column
        return new, _merit(jnp.stack([normal, normal + pull]), noise[None], new.mu), trial

    def refused(carry: tuple[Iterate, Array, Array]) -> Array:
        _, merits, trial = carry
        enough = jnp.maximum((1 - 1e-4 * length_of(trial)) * old_merit, lenient)
        return (trial < 0) | ~(merits[1] <= enough) & (trial < _MAX_BACKTRACKS)

    first = old, jnp.zeros(2, w.dtype), count(-1)
    new, (merit, _), trial = jax.lax.while_loop(refused, backtrack, first)
    slow = (merit > 0.5 * old_merit) & (old.mu == 0)
    adapted = jnp.array(_adapted(control, merit, trial, delta, error, slow), w.dtype)
    merits = jnp.append(state.merits[1:], merit)
    best = choose(merit <= control.best_merit, new.point, state.best)
    return Attempt(new, scaling, adapted, merits, best, krylov_failed), count(cost + trial + 1)


def _adapted(
    old: Control, merit: Array, backtracks: Array, delta: Array, error: Array, slow: Array
) -> Control:
    """After a step, whose linear solve had a relative `error`."""
    accepted, full = backtracks < _MAX_BACKTRACKS, backtracks == 0
    # Eliminating the multipliers loses digits as δ falls, so δ follows the error of the solve.
    accurate = error < by_precision(error, 1e-5, 3e-3)
    passable = error < by_precision(error, 1e-3, 1e-1)
    # A full and accurate step that gains little was held back by δ alone.
    relief = jnp.where(accurate & full & slow, 0.01, 1.0)
    damping = old.damping * relief * jnp.where(accepted, jnp.where(full, 0.3, 1.0), 100.0)
    least = jnp.where(passable, old.least_delta * relief * jnp.where(accurate, 0.2, 1), 10 * delta)
    progress = merit < _PROGRESS * old.progress_merit
    patience = _patience(count(old.attempt)).astype(merit.dtype)
    hastened = jnp.where(accepted, old.stalls_at, old.stalls_at - 2)
    return old._replace(
        damping=jnp.clip(damping, eps_of(delta), 1.0),
        least_delta=jnp.clip(least, by_precision(delta, 1e-13, 1e-6), 1e-2),
        best_merit=jnp.minimum(merit, old.best_merit),
        progress_merit=jnp.where(progress, merit, old.progress_merit),
        stalls_at=jnp.where(progress, old.steps + 1 + patience, hastened),
        steps=old.steps + 1,
    )


def unstarted(start: Point) -> Attempt:
    """An attempt that has already stalled at `start`, so that the first can begin."""
    w, zeros = start.w, functools.partial(jnp.zeros, dtype=start.x.dtype)
    scalars = zeros(len(Control._fields)), zeros(_MEMORY)
    return Attempt(Iterate(w, zeros(()), start), Scaling(w, w), *scalars, start, jnp.array(False))
