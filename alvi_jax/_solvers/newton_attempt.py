"""A regularised smoothing Newton method on the normal map.

The unknown is z, with w = prox_μ(z) and N(z) = step F(w) + z - w. So G is only ever evaluated at
points of the domain. Each step also moves μ towards a target that shrinks with |N|, as in Qi, Sun
and Zhou's method, and adds a proximal term δ (w - w_k) that keeps the system solvable.

The method runs in attempts. One that stalls is followed by another with fresh scales, and with or
without smoothing in turn: each kind solves problems on which the other sticks.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import by_precision, divide, eps_of, finite_or, probe, rms
from .._jax.control import replace, select
from .._jax.one_kernel import map_rows
from .._linalg import jacobian as jac
from .._linalg.newton_step import StepSolver
from .._linalg.scaling import Scaling
from .._linalg.system import System
from .._model.kkt import KKT, Point
from .base import AbstractState, count
from .parts.warm import tight_rows

_MAX_BACKTRACKS = 20
_MEMORY = 5  # past merits that the line search may compare with
_ROUNDINGS = 4  # a row this many units in the last place from zero is taken to be zero
_PROBES = 4  # with fewer, the terms of too many rows cancel by chance
_REFINE_EVERY = 4  # steps; fewer than an ordinary attempt's patience
_GENTLE = 1e-6  # the share of a step that a start without its multipliers moves
_LEAST_MOVE = 1e-4, 0.1  # in float64 and float32: the share of an entry that its terms should move
SEEK_MULTIPLIERS = -1  # the index of the attempt that such a start gets first


class Iterate(eqx.Module):
    z: Array
    mu: Array
    point: Point
    normal: Array  # N(z), scaled

    def excess(self, noise: Array) -> Array:
        """The part of N that is not rounding, which in rows of large units would hide the rest."""
        return self.normal - jnp.clip(self.normal, -noise, noise)

    def merit(self, noise: Array) -> Array:
        return finite_or(jnp.hypot(rms(self.excess(noise)), self.mu), jnp.inf)


class Attempt(AbstractState):
    iterate: Iterate
    scaling: Scaling
    damping: Array  # δ over the relative merit
    least_delta: Array
    first_merit: Array
    merits: Array
    mark: Array  # the merit at the last progress
    idle: Array  # steps since then
    patience: Array
    steps: Array
    best: Point
    best_merit: Array
    krylov_failed: Array

    @property
    def stalled(self) -> Array:
        return self.idle >= self.patience


def _evaluate(kkt: KKT, scaling: Scaling, z: Array, mu: Array) -> Iterate:
    point = kkt.at(kkt.prox(z, scaling.step, mu * scaling.column))
    force, reaction = scaling.row * point.field, (z - point.w) / scaling.column
    # A mask's force cancels its bound's reaction only to rounding, which is vast.
    lost = jnp.abs(force + reaction) < _ROUNDINGS * eps_of(z) * jnp.abs(reaction)
    return Iterate(z, mu, point, jnp.where(lost, 0.0, force + reaction))


def _terms(kkt: KKT, point: Point) -> Array:
    """Roughly, the size of the terms in each row of F, from products with the Jacobian."""
    w = point.w
    moves = jax.vmap(lambda seed: probe(w, seed) * w)(jnp.arange(_PROBES))
    slopes = map_rows(lambda v: jax.jvp(lambda w: kkt.at(w).field, (w,), (v,))[1], moves)
    constants = jnp.concatenate([point.g, point.theta])
    return jnp.max(finite_or(jnp.abs(slopes)), axis=0) + jnp.abs(constants)


def _noise(kkt: KKT, state: Attempt) -> tuple[Array, Array]:
    """The rounding that each row of N may hold, and how much of a row the next step ignores.

    Steps that chase rounding in large rows keep upsetting small ones, as at the end of a long
    trajectory. Yet in float32 the tolerance is only a few roundings, so some steps must chase it.
    """
    z, w, scaling = state.iterate.z, state.iterate.point.w, state.scaling
    of_terms = _ROUNDINGS * eps_of(z) * scaling.row * _terms(kkt, state.iterate.point)
    noise = of_terms + _ROUNDINGS * eps_of(z) * jnp.abs(w) / scaling.column
    of_free = jnp.where(state.steps % _REFINE_EVERY == 0, 0.0, of_terms)  # no projection rounds it
    return noise, jnp.where(z == w, of_free, noise)


def _stretched(kkt: KKT, scaling: Scaling, point: Point) -> Scaling:
    """Coupled entries share the step of the stiffest, such as a tiny share under a logarithm. It is
    lengthened until the others' forces are no longer lost in the rounding of z."""
    needed = by_precision(point.x, *_LEAST_MOVE) * divide(jnp.abs(point.w), _terms(kkt, point))
    factor = jnp.clip(kkt.pool(divide(needed, scaling.step)), 1.0, eps_of(needed) ** -0.75)
    factor = jnp.sqrt(factor.at[kkt.n :].set(1.0))
    return Scaling(scaling.row * factor, scaling.column * factor)


def _first_argument(kkt: KKT, scaling: Scaling, start: Point, gentle: Array) -> Array:
    """The first z. Without its multipliers a solution's forces are far from balanced, so a `gentle`
    start stays on the face that it is on, and makes the tight rows active."""
    z = start.w - scaling.step * start.field
    if not kkt.m:
        return z
    x_step, p_step = kkt.split(scaling.step)
    x = start.x if kkt.primal.separable else start.x - _GENTLE * x_step * start.force
    inward = _GENTLE * kkt.split(scaling.column)[1] * rms(start.x / kkt.split(scaling.column)[0])
    p = jnp.where(tight_rows(kkt, start), kkt.dual.prox(inward), p_step * start.theta)
    return jnp.where(gentle, jnp.concatenate([x, p]), z)


def begin(linear: StepSolver, start: Point, index: Array) -> Attempt:
    """Attempt number `index`, from `start`."""
    kkt = linear.kkt
    scaling, cost = linear.scaling(start)
    if not (kkt.primal.separable or kkt.structure.affine):
        scaling = select(index >= 2, _stretched(kkt, scaling, start), scaling)
    gentle = index == SEEK_MULTIPLIERS
    smooth = (index % 2 == 1) & ~gentle
    distance = rms(kkt.natural_map(start, scaling.step) / scaling.column)
    # A later attempt starts where the residual understates the distance to a solution.
    widening = 10.0 ** jnp.minimum(index // 2, 3 * kkt.structure.affine).astype(distance.dtype)
    mu = jnp.where(smooth, widening * distance, 0.0)
    iterate = _evaluate(kkt, scaling, _first_argument(kkt, scaling, start, gentle), mu)
    merit = iterate.merit(jnp.zeros_like(mu))
    patience = jnp.where(gentle, 2, jnp.where(smooth, 20, 6) * (1 + index // 2))
    return Attempt(
        point=start,
        evals=count(cost + 1),
        iterate=iterate,
        scaling=scaling,
        damping=jnp.full_like(merit, 1e-4),
        least_delta=jnp.full_like(merit, by_precision(merit, 1e-7, 1e-4)),
        first_merit=merit,
        merits=jnp.full(_MEMORY, merit),
        mark=merit,
        idle=count(jnp.where(merit < jnp.inf, 0, patience)),
        patience=count(patience),
        steps=count(0),
        best=start,
        best_merit=jnp.full_like(merit, jnp.inf),
        krylov_failed=jnp.zeros((), bool),
    )


def advance(linear: StepSolver, state: Attempt) -> Attempt:
    kkt, old, scaling = linear.kkt, state.iterate, state.scaling
    noise, ignored = _noise(kkt, state)
    old_merit, excess = old.merit(noise), old.excess(noise)
    # Once all is rounding, one more step may still refine it.
    normal = jnp.where((old.excess(ignored) != 0) | (old_merit == 0), old.normal, 0.0)
    shrunk = jnp.minimum(divide(old_merit, state.first_merit), 1.0)
    # μ falls fastest where the iterate is closest to the path N = 0.
    pace = jnp.clip(2 * divide(rms(excess), old.mu), 0.2, 0.5)
    target = jnp.minimum(old.mu, pace * old_merit)
    delta = jnp.maximum(state.damping * shrunk, state.least_delta)
    drift = jax.jvp(
        lambda mu: kkt.prox(old.z, scaling.step, mu * scaling.column),
        (old.mu,),
        (target - old.mu,),
    )[1]
    drift = finite_or(drift) / scaling.column  # the change in w that the change in μ brings

    def rhs(jacobian: jac.Linear) -> Array:
        pushed = finite_or(scaling.row * jacobian(scaling.column * drift))
        return (1 - delta) * drift - pushed - normal

    system = System(kkt, scaling, old.z, old.mu * scaling.column)
    forcing = jnp.clip(shrunk, by_precision(shrunk, 1e-5, 1e-3), 1e-2)
    y, error, cost, krylov_failed = linear.solve(
        system, old.point, delta, rhs, forcing, state.krylov_failed
    )
    reference = jnp.max(state.merits)

    def trial(carry: tuple[Array, ...]) -> tuple[Any, ...]:
        length, _, _, trials = carry
        length = jnp.where(trials == 0, 1.0, length * jnp.where(trials < 4, 0.5, 0.25))
        new = _evaluate(
            kkt,
            scaling,
            old.z + length * scaling.column * y,
            old.mu + length * (target - old.mu),
        )
        proximal = delta * (new.point.w - old.point.w) / scaling.column
        merit = replace(new, normal=new.normal + proximal).merit(noise)
        return length, new, merit <= reference - 1e-4 * length * old_merit, trials + 1

    length, new, accepted, trials = jax.lax.while_loop(
        lambda carry: ~carry[2] & (carry[3] < _MAX_BACKTRACKS),
        trial,
        (jnp.ones_like(delta), old, jnp.zeros((), bool), count(0)),
    )
    new = select(accepted, new, old)
    merit = new.merit(noise)
    progress = merit < 0.7 * state.mark
    # Eliminating the multipliers loses digits as δ falls, so δ follows the error of the solve.
    accurate = error < by_precision(error, 1e-5, 3e-3)
    passable = error < by_precision(error, 1e-3, 1e-1)
    # A full and accurate step that gains little was held back by δ alone.
    held_back = accurate & (length == 1) & (merit > 0.5 * old_merit) & (old.mu == 0)
    relief = jnp.where(held_back, 0.01, 1.0).astype(delta.dtype)
    damping = state.damping * jnp.where(accepted, jnp.where(length == 1, 0.3, 1.0), 100.0)
    damping *= relief
    least_delta = jnp.where(
        passable, state.least_delta * relief * jnp.where(accurate, 0.2, 1.0), 10 * delta
    )
    best, best_merit = select(
        merit <= state.best_merit, (new.point, merit), (state.best, state.best_merit)
    )
    return replace(
        state,
        point=new.point,
        evals=state.evals + cost + trials + _PROBES,
        iterate=new,
        steps=state.steps + 1,
        damping=jnp.clip(damping, eps_of(delta), 1.0),
        least_delta=jnp.clip(least_delta, by_precision(delta, 1e-13, 1e-6), 1e-2),
        merits=jnp.append(state.merits[1:], merit),
        mark=jnp.where(progress, merit, state.mark),
        idle=jnp.where(progress, 0, state.idle + jnp.where(accepted, count(1), 3)),
        best=best,
        best_merit=best_merit,
        krylov_failed=krylov_failed,
    )


def unstarted(kkt: KKT, start: Point) -> Attempt:
    """An attempt that has already stalled at `start`, so that a review begins the first."""
    zero, vector = jnp.zeros((), start.x.dtype), jnp.zeros_like(start.w)
    return Attempt(
        point=start,
        evals=count(0),
        iterate=Iterate(z=vector, mu=zero, point=start, normal=vector),
        scaling=Scaling(vector, vector),
        damping=zero,
        least_delta=zero,
        first_merit=zero,
        merits=jnp.zeros(_MEMORY, zero.dtype),
        mark=zero,
        idle=count(0),
        patience=count(0),
        steps=count(0),
        best=start,
        best_merit=zero,
        krylov_failed=jnp.zeros((), bool),
    )
