"""The limit of the regularisation path w(η), the solution of G + η H, as η falls to zero.

Near zero the path is smooth, so a polynomial through a few of its points, the nodes, gives the
limit to high order while η is still far above the rounding error. A solve with η = 0 then checks
the limit: a point that solves both G and G + η H is a selected one.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._common.numerics import by_precision, eps_of, max_norm, probe, worst
from .._derivatives.implicit import ImplicitAdjoint
from .._jax.control import replace, select
from .._run import solution as codes
from .._run.driver import Driver, Outcome
from .._run.solution import Stats
from .._solvers.base import AbstractSolver, count
from .._stopping.tolerance import Tolerance
from .base import Found, Nodes, Search, Settings
from .bilevel import Bilevel, Pull
from .scales import Scales, length, positive_or

# Pairs of constants hold the value for float64, then that for float32.
TARGET = 1e-9, 1e-5  # the relative outer error at which polishing stops
_NODES = 5, 4  # more would magnify rounding beyond what their higher order gains
_RATIO = 0.2, 0.35  # of each η to the one before
_FIRST_WEIGHT = 1e-2, 0.1  # of the weakest row of η H beside G, at the first node
_LAST_WEIGHT = 1e-18, 1e-6  # of its strongest row, below which nothing more can be learnt
_FINEST = 1e-14, 1e-6  # the least relative error that a solver can be asked for
_ESCAPE = 1e12, 1e6  # a path that grows by this factor has no limit
_WEAK = 1e-2  # a row of H this far below the strongest may be drowned by it
_UPSET = 1e-2, 0.3  # of a start, relative to the point: far above the outer tolerance
_LOOSENING = 10.0  # of `_FINEST`, after each node that fails
_MAX_FAILURES = 3  # in a row
_NODE_STEPS = 20_000  # so that one hopeless node does not use the whole budget
_VANISHING = 1e-2  # of a multiplier at the last node
_WORTH_CHECKING = 3e-2  # a rougher limit would only waste a solve


def _constant_term(like: Array, powers: Sequence[int]) -> Array:
    """Weights on consecutive nodes that give the constant in a sum of these powers of η."""
    etas = by_precision(like, *_RATIO) ** np.arange(len(powers))
    rows = etas[None, :] ** np.asarray(powers)[:, None]
    return jnp.asarray(np.linalg.solve(rows, np.equal(powers, 0).astype(float)), like.dtype)


def distance(a: Array, b: Array) -> Array:
    return worst(jnp.abs(a - b))


class _Walk(eqx.Module):
    points: Array  # the latest nodes, oldest first
    index: Array  # of the next node
    streak: Array  # how many in a row were solved, or minus how many failed
    finest: Array
    estimate: Array
    change: Array  # in the estimate, from the last node
    error: Array  # of the estimate
    checking: Array  # whether the next solve checks the estimate
    ending: Array
    best: Found
    stats: Stats


def unchecked(bilevel: Bilevel, pull: Pull, w: Array) -> Found:
    infinity, size = jnp.full((), jnp.inf, w.dtype), int(by_precision(w, *_NODES))
    return Found(
        w=w,
        residual=infinity,
        outer_residual=infinity,
        inner_code=count(codes.RUNNING),
        certificate=jnp.zeros_like(w[bilevel.n :]),
        nodes=Nodes(jnp.tile(bilevel.lift(w, pull), (size, 1)), jnp.ones(size, w.dtype), pull),
    )


def follow(
    solver: AbstractSolver,
    settings: Settings,
    bilevel: Bilevel,
    pull: Pull,
    scales: Scales,
    smooth_below: Array,
    search: Search,
) -> tuple[Found, Stats]:
    """Follow the path from the search's point. Also returns the search's work, with this added.

    The nodes that are returned have η H below `smooth_below`, or NaN for η if none could be solved
    there. Nodes and checks take turns in one loop, so that the solver is compiled once.
    """
    n, w0, limit = bilevel.n, search.found.w, count(settings.max_steps)
    size, ratio = int(by_precision(w0, *_NODES)), by_precision(w0, *_RATIO)
    start, acceptable = bilevel.lift(w0, pull), settings.outer_tolerance(length(w0[:n]))
    target = jnp.minimum(by_precision(w0, *TARGET), acceptable)
    is_multiplier = np.arange(start.size) >= start.size - bilevel.inner.m
    inner, strongest = positive_or(scales.inner, 1.0), jnp.max(scales.outer)
    weakest = jnp.maximum(jnp.min(scales.outer), eps_of(w0) * strongest)

    def eta_at(index: Array) -> Array:
        return by_precision(w0, *_FIRST_WEIGHT) * inner / weakest * ratio ** index.astype(w0.dtype)

    def escaped(walk: _Walk) -> Array:
        return max_norm(walk.points[-1, :n]) > by_precision(w0, *_ESCAPE) * (1 + max_norm(w0[:n]))

    def window(walk: _Walk) -> Nodes:
        etas = eta_at(walk.index + count(np.arange(-size, 0)))
        return Nodes(
            walk.points, jnp.where(etas[0] * strongest <= smooth_below, etas, jnp.nan), pull
        )

    def has_nodes(found: Found) -> Array:
        return ~jnp.isnan(found.nodes.etas[0])

    def demands(walk: _Walk) -> tuple[Array, Array]:
        """The accuracy to ask of the next node, and the entries that need more than that."""
        eta = eta_at(walk.index)
        # Where H weighs little in the operator, a node must be that much more accurate.
        weights = eta * scales.outer / (scales.inner + eta * strongest)
        accuracy = jnp.maximum(target * jnp.min(weights), walk.finest)
        return accuracy, (weights * acceptable < accuracy) & (scales.outer < _WEAK * strongest)

    def solve(walk: _Walk) -> Outcome:
        eta, last, (accuracy, doubtful) = eta_at(walk.index), walk.points[-1], demands(walk)
        guess = jnp.where(walk.streak >= 2, last + ratio * (last - walk.points[-2]), last)
        # The solver may leave a doubtful entry where it starts. So such entries start off at
        # random, and either come back or show in the estimate's error.
        upset = (
            by_precision(w0, *_UPSET) * length(w0[:n]) * probe(w0[:n], walk.stats.operator_evals)
        )
        guess = guess.at[:n].add(jnp.where(doubtful, upset, 0.0))
        steps = limit - walk.stats.steps
        w, eta, steps, rtol, atol = select(
            walk.checking,
            (walk.estimate, 0 * eta, steps, *settings.inner_tolerances(w0)),
            (guess, eta, jnp.minimum(steps, _NODE_STEPS), accuracy, 0 * accuracy),
        )
        kkt = bilevel.regularized(pull, eta)
        driver = Driver(solver, Tolerance.create(rtol, atol), steps, 0, False)
        return driver.prepared(kkt).run(kkt, *kkt.split(w))

    def after_node(walk: _Walk, w: Array, outcome: Outcome) -> _Walk:
        solved, doubted = outcome.code == codes.CONVERGED, jnp.any(demands(walk)[1])
        points = jnp.concatenate([walk.points[1:], jnp.where(solved, w, walk.points[-1])[None]])
        streak = jnp.where(solved, jnp.maximum(walk.streak, 0) + 1, jnp.minimum(walk.streak, 0) - 1)
        walk = replace(walk, points=points, index=walk.index + 1, streak=streak)
        nodes = select(has_nodes(walk.best) | (streak < size), walk.best.nodes, window(walk))
        walk, offsets = replace(walk, best=replace(walk.best, nodes=nodes)), points - points[-1:]
        estimate = points[-1] + _constant_term(w0, range(size)) @ offsets
        # Multipliers that fall with η vanish. Their noise would be a force that nothing balances.
        vanishing = jnp.abs(estimate) < _VANISHING * jnp.abs(points[-1])
        estimate = jnp.where(vanishing & is_multiplier, 0.0, estimate)
        earlier = points[-1] + _constant_term(w0, range(size - 1)) @ offsets[:-1]
        change = jnp.where(streak >= size, distance(earlier[:n], estimate[:n]), jnp.inf)
        # Random errors can cancel once by chance.
        error = jnp.where(doubted, jnp.maximum(change, walk.change), change)
        best, scale = walk.best.outer_residual, length(estimate[:n])
        ending = (
            (streak <= -_MAX_FAILURES)
            | (outcome.code == codes.INFEASIBLE)
            | (walk.stats.steps >= limit)
            | ~(eta_at(walk.index) * strongest > by_precision(w0, *_LAST_WEIGHT) * inner)
            | escaped(walk)
            | (
                has_nodes(walk.best) & (best <= acceptable * scale) & (error >= best)
            )  # rounding won
        )
        promising = error < jnp.minimum(best, _WORTH_CHECKING * scale)
        # If the path gave nothing, the inner problem alone gives a point and the true status.
        fallback = ending & ~promising & (walk.best.inner_code == codes.RUNNING)
        return replace(
            walk,
            finest=jnp.where(solved, walk.finest, _LOOSENING * walk.finest),
            estimate=jnp.where(fallback, start, estimate),
            change=change,
            error=jnp.where(fallback, jnp.inf, error),
            checking=promising | fallback,
            ending=ending,
        )

    def after_check(walk: _Walk, w: Array, outcome: Outcome) -> _Walk:
        solved, old = outcome.code == codes.CONVERGED, walk.best
        found = Found(
            w=bilevel.lower(w),
            residual=outcome.residual,
            outer_residual=jnp.maximum(walk.error, distance(w[:n], walk.estimate[:n])),
            inner_code=jnp.where(escaped(walk) & ~solved, codes.DIVERGED, outcome.code),
            certificate=outcome.certificate,
            nodes=window(walk),
        )
        alike = solved == (old.inner_code == codes.CONVERGED)
        best = select(
            jnp.where(alike, found.outer_residual <= old.outer_residual, solved), found, old
        )
        reached = has_nodes(best) & (best.outer_residual <= target * length(best.w[:n]))
        ending = walk.ending | reached | (walk.stats.steps >= limit)
        return replace(walk, best=best, checking=jnp.zeros((), bool), ending=ending)

    def advance(walk: _Walk) -> _Walk:
        outcome = solve(walk)
        walk = replace(walk, stats=jax.tree.map(jnp.add, walk.stats, outcome.stats))
        result = walk, jnp.concatenate([outcome.x, outcome.p]), outcome
        return select(walk.checking, after_check(*result), after_node(*result))

    best, no = unchecked(bilevel, pull, w0), jnp.zeros((), bool)
    walk = _Walk(
        points=best.nodes.points,
        index=count(0),
        streak=count(0),
        finest=jnp.full((), by_precision(w0, *_FINEST), w0.dtype),
        estimate=start,
        change=best.outer_residual,
        error=best.outer_residual,
        checking=no,
        ending=no,
        best=best,
        stats=search.stats,
    )
    walk = jax.lax.while_loop(lambda walk: walk.checking | ~walk.ending, advance, walk)
    return walk.best, walk.stats


def differentiable(bilevel: Bilevel, search: Search, throw: bool, anchored: bool) -> Array:
    """The search's point, with the limit of the nodes' implicit derivatives as its own.

    A change of parameters that destroys the solution set moves w(η) by a multiple of 1/η. The
    extrapolation drops that term too, which leaves the least-squares derivative.

    With `anchored` the proximal term stays. That biases the point's derivative but not the
    objective's, which then exists even where many points tie.
    """
    w, nodes = search.found.w, search.found.nodes

    def at_node(point: Array, eta: Array) -> Array:
        pull = nodes.pull
        if not anchored:  # as a constant, the term keeps the node exact
            bias = pull.stiffness * (point[: bilevel.n] - pull.center)
            pull = replace(pull, stiffness=jnp.zeros_like(bias), bias=bias)
        kkt = bilevel.regularized(pull, eta)
        return bilevel.lower(ImplicitAdjoint()._attach(throw, kkt, point, search.code))

    size = nodes.etas.size
    weights = _constant_term(w, range(-1, size - 1) if size > 1 else [0])
    return _with_tangent_of(w, weights @ jax.vmap(at_node)(nodes.points, nodes.etas))


@jax.custom_jvp
def _with_tangent_of(value: Array, source: Array) -> Array:
    return value


@_with_tangent_of.defjvp
def _with_tangent_of_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    return _with_tangent_of(*primals), tangents[1]
