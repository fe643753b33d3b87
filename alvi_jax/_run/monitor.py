"""The stopping test over a run: its best point, its progress, and its status.

A scale costs several evaluations of G, so the solver's points are graded by the last one. Whenever
a decision is near, the solver waits while the best point is graded by a scale of its own.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import by_precision, indices, maxima
from .._jax.control import choose, replace, run_if
from .._model.kkt import KKT, Point
from .._solvers.base import ADAPT_EVERY, CHECK, CONTINUE, FAILED, STALLED, count
from .._stopping.scale import Scale, measure
from .._stopping.tolerance import Tolerance, default_rtol
from .._stopping.verdict import PASSED, Quality, grade, grade_by_residual, snapped
from . import solution as codes

_PROGRESS = 0.105  # a score must fall by this much to count as progress: a factor of 0.9
_STALE_AFTER = 14.0, 7.0  # a fall in the score by factors of 1e6 in float64 and 1e3 in float32
_SNAPS = 4  # zeroing the entries of one row can show up the next
_NOISE = 1e-4  # a residual is noise at this share of the first one, or of the largest term
_VANISHING = 1e-3  # near a solution, only a row that vanishes there has an error above this
_UNBALANCED = 0.03  # the error of a row whose terms hardly cancel
_STEPPING = -1


class Report(NamedTuple):
    """Where the solver stands."""

    point: Point
    steps: Array
    signal: Any
    polish_patience: Any
    code: Array  # the status if the point fails the test, as far as the driver knows


class Monitor(eqx.Module):
    code: Array
    evals: Array  # evaluations of G outside the solver
    residual: Array  # of the solver's present point
    best: Array  # w
    quality: Quality  # of the best point
    scale: Scale | None
    trial: Array  # the w that is graded while the solver waits
    task: Array  # 0 if that is the best point, and k for the kth with zeros in place of its noise
    stalled: Array  # whether the run had come to a halt when the solver was told to wait
    least_score: Array  # at the last progress
    progress_at: Array
    size: Array  # of x, at the last progress
    stall_tested_at: Array
    measure_below: Array  # the scale is stale once the score falls below this
    measure_at: Array  # or at this step

    @property
    def running(self) -> Array:
        return self.code == codes.RUNNING

    @property
    def stepping(self) -> Array:
        return self.running & (self.task == _STEPPING)

    @classmethod
    def create(
        cls, tolerance: Tolerance, w: Array, residual: Array, code: Array, evals: Array, test: bool
    ) -> "Monitor":
        """With `test`, the first thing to do is to test `w`."""
        infinity, zero = jnp.full((), jnp.inf, w.dtype), count(0)
        return cls(
            code=count(code),
            evals=evals,
            residual=residual,
            best=w,
            quality=Quality(residual, infinity, infinity, jnp.log(residual)),
            scale=Scale.unknown(w) if tolerance.relative else None,
            trial=w,
            task=count(0 if test else _STEPPING),
            stalled=jnp.zeros((), bool),
            least_score=infinity,
            progress_at=zero,
            size=infinity,
            stall_tested_at=zero,
            measure_below=-infinity,
            measure_at=count(2 * ADAPT_EVERY),
        )


class Test(NamedTuple):
    """What the test of one run holds fixed."""

    kkt: KKT
    tolerance: Tolerance
    start: Point
    start_residual: Array
    escape_radius: Any = jnp.inf
    patience: int | Array | None = None

    def update(self, old: Monitor, report: Report) -> Monitor:
        """Grade the solver's point or the trial, and decide what comes next."""
        kkt, tolerance, steps = self.kkt, self.tolerance, report.steps
        # Nothing snaps without a scale, and saying so lets XLA drop the kernels that test noise.
        stepping, snapping = old.task == _STEPPING, (old.task > 0) & tolerance.relative
        w = jnp.where(stepping, report.point.w, old.trial)
        fresh = (~stepping | (report.signal >= CHECK)) & old.running  # for `vmap`
        stalled = jnp.where(stepping, report.signal >= STALLED, old.stalled)
        field, scale, evals = report.point.field, old.scale, count(0)
        if scale is None:  # the only trial is then the solver's own point
            w, quality = report.point.w, grade_by_residual(kkt, report.point)
            failing = jnp.ones(w.shape, bool)  # read only when snapping
        else:

            def measured(_: Any) -> tuple[Array, Scale, Array]:
                field, scale, evals = measure(kkt, w, self.start.w, stalled, tolerance.rtol is None)
                return field, scale, count(evals)

            field, scale, evals = run_if(fresh, measured, (field, scale, evals))
            quality, failing = grade(kkt, tolerance, scale, kkt.with_field(w, field), self.start)
        is_x, passes = indices(w.size) < kkt.n, tolerance.accepts(*quality[:2])
        moves = jnp.abs(w - old.best)
        size, extent, extent_x, moved, largest_term = maxima(
            jnp.where(is_x, jnp.abs(report.point.w), 0.0),
            jnp.abs(old.best),
            jnp.where(is_x, jnp.abs(old.best), 0.0),
            jnp.where(is_x & (moves > _NOISE * jnp.abs(self.start.w)), moves, 0.0),
            w if scale is None else jnp.where(scale.terms > 0, scale.terms, 0.0),
        )

        # Zeroing what is not noise could jump to another solution, such as a trivial one. Noise is
        # small beside its start or the other entries, or else leaves a tiny row wholly unbalanced.
        largest_force = jnp.maximum(self.start_residual, largest_term)
        is_tiny = old.quality.residual <= default_rtol(w) * largest_force
        is_noise = (moved <= _NOISE * extent_x) | (is_tiny & (old.quality.error > _UNBALANCED))
        cleaner = passes & is_noise
        better = (quality.score < old.quality.score) | tolerance.satisfies(quality)
        better = jnp.where(stepping, better, ~snapping | (cleaner & better))
        kept = old.best, old.quality, old.scale
        best, best_quality, best_scale = choose(better, (w, quality, scale), kept)
        # Rows that passed by the old scale may fail by the new, and then have progress to make.
        progress = stepping & (quality.score < old.least_score - _PROGRESS)
        setback = (old.task == 0) & (quality.score > old.quality.score)
        least = jnp.where(setback, jnp.maximum(old.least_score, quality.score), old.least_score)
        new = replace(
            old,
            evals=old.evals + evals,
            residual=jnp.where(stepping, quality.residual, old.residual),
            best=best,
            quality=best_quality,
            scale=best_scale,
            least_score=jnp.where(progress, quality.score, least),
            progress_at=jnp.where(progress, steps, old.progress_at),
            size=jnp.where(progress, size, old.size),
        )

        failure = self._failure(new, report, size)
        ending = (failure != codes.RUNNING) | (report.signal == STALLED)
        tenth = count((steps.astype(jnp.float32) + 0.5) * 0.1)  # a division would be a kernel
        idle = steps - new.progress_at >= jnp.maximum(report.polish_patience, tenth)
        finished = tolerance.satisfies(best_quality, (report.signal == CHECK) | snapping)
        finished |= tolerance.accepts(*best_quality[:2]) & (idle | ending)
        if scale is None:
            return replace(
                new, code=jnp.where(finished, codes.CONVERGED, failure), task=count(_STEPPING)
            )

        stalled = ending | (idle & (new.progress_at > old.stall_tested_at))
        due = finished | stalled | (best_quality.score < old.measure_below)
        must_measure = stepping & ~(fresh & better) & (due | (steps >= old.measure_at))
        measured_now = ~stepping | (fresh & better)
        quiet = quality.residual <= _NOISE * largest_force
        noisy = stalled | (quiet & (quality.error > _VANISHING))
        # The solver never sees the zeros, so while it polishes, its points need them again.
        # A failing point is progress only if the best one passed by a scale of its own.
        polishing = progress & (old.quality.score < PASSED)
        wanted = (polishing | (measured_now & noisy & (steps > 0))) & ~passes
        wants_zeros = jnp.where(snapping, ~cleaner, wanted)
        # A second try begins with the tiny entries alone, and spares the large ones.
        task = jnp.maximum(old.task, 0) + 1
        exhausted = snapping & ~is_noise  # more zeros would only move it further
        task = jnp.where(exhausted, jnp.where(task <= _SNAPS + 1, _SNAPS + 1, 3 * _SNAPS), task)
        wants_zeros &= (task <= 2 * _SNAPS) & old.running
        again, largest = task == _SNAPS + 1, jnp.where(task <= _SNAPS, jnp.inf, _NOISE * extent)

        def with_zeros(best: Array) -> Array:
            return snapped(kkt, scale, jnp.where(again, best, w), field, failing & ~again, largest)

        decided = measured_now & ~wants_zeros
        score = best_quality.score
        below = jnp.where(score < PASSED, -jnp.inf, score - by_precision(score, *_STALE_AFTER))
        return replace(
            new,
            code=jnp.where(decided, jnp.where(finished, codes.CONVERGED, failure), codes.RUNNING),
            trial=run_if(wants_zeros, with_zeros, best),
            task=jnp.where(wants_zeros, task, jnp.where(must_measure, 0, _STEPPING)),
            stalled=stalled,
            stall_tested_at=jnp.where(decided & stalled, steps, old.stall_tested_at),
            measure_below=jnp.where(decided, below, old.measure_below),
            measure_at=jnp.where(decided, 2 * steps + 2 * ADAPT_EVERY, old.measure_at),
        )

    def _failure(self, monitor: Monitor, report: Report, size: Array) -> Array:
        """The status with which the run ends unless its best point passes."""
        stalled, waited = report.signal == FAILED, report.steps - monitor.progress_at
        if self.patience is not None:
            idle = waited > jnp.maximum(self.patience, 2 * monitor.progress_at)
            stalled |= idle & (size <= 1.5 * monitor.size)  # else it may be diverging
        code = report.code
        for reached, verdict in (  # later verdicts overrule earlier ones
            (stalled, codes.STALLED),
            (monitor.residual == jnp.inf, codes.NONFINITE),
            ((size > self.escape_radius) & (report.signal == CONTINUE), codes.DIVERGED),
            (report.code == codes.INFEASIBLE, codes.INFEASIBLE),
        ):
            code = jnp.where(reached, verdict, code)
        return code

    def of_last(self, point: Point, steps: Array, failure: Any = codes.MAX_STEPS) -> Monitor:
        """The verdict on a point that a run has ended at."""
        report = Report(point, steps, count(CONTINUE), 0, count(failure))
        residual = self.kkt.residual(point)
        first = Monitor.create(
            self.tolerance, point.w, residual, count(codes.RUNNING), count(0), True
        )
        first = replace(first, stalled=jnp.ones((), bool))
        return jax.lax.while_loop(lambda m: m.running, lambda m: self.update(m, report), first)
