"""The one loop that runs every solver: rounds of bare steps, with the stopping test between them.

Under `vmap` a `cond` runs both branches, so the work that must not happen at every step is here.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._common.numerics import all_finite, by_precision, max_norm
from .._jax.control import replace, run_if, select
from .._jax.one_kernel import as_one_kernel, is_light
from .._model.kkt import KKT, Point
from .._solvers.active_set import Exchanges
from .._solvers.base import ADAPT_EVERY, CHECK, CONTINUE, ENDLESS, AbstractSolver, Request, count
from .._solvers.chain import Chain
from .._solvers.fixed_point import Iteration
from .._stopping.certificate import Search, certifiable_rows
from .._stopping.tolerance import Tolerance
from . import solution as codes
from .history import Recorder, Recording
from .monitor import Monitor, Report, Test
from .progress import report_steps
from .solution import History, Stage, Stats
from .start import first_point

_OVERSHOOT = 3  # a round adds at most one part in 2³ to the steps
_SMALL_ORDER = 256  # variables and multipliers; beyond this, launching kernels costs little


class Walk(NamedTuple):
    """The part of a run that changes at every step."""

    state: Any
    steps: Array
    recorder: Any  # a `Recorder`, or the history so far of a `Recording`


class Run(eqx.Module):
    walk: Walk
    monitor: Monitor
    search: Search | None  # for a certificate of infeasibility
    start: Point
    start_residual: Array


class Outcome(eqx.Module):
    """A finished run, still in flat vectors."""

    x: Array
    p: Array
    residual: Array
    code: Array
    stats: Stats
    history: History
    certificate: Array
    average: tuple[Array, Array] | None
    stages: tuple[Stage, ...]


class Driver(eqx.Module):
    """A solver and the settings that it runs under. It must be `prepared` before it runs."""

    solver: AbstractSolver
    tolerance: Tolerance
    max_steps: Any
    history: int = eqx.field(static=True)
    progress: bool = eqx.field(static=True)
    certify: bool = eqx.field(static=True, default=True)  # whether to look for infeasibility
    keep_last: bool = eqx.field(static=True, default=False)
    recording: Recording | None = None  # in place of `history`
    global_only: Array | None = None  # whether the default is to run ALAVI alone

    def prepared(self, kkt: KKT, unrolled: bool = False) -> "Driver":
        request = Request(count(self.max_steps), self.tolerance, unrolled, self.global_only)
        solver = self.solver._prepare(kkt, request)
        # The multipliers of a lone direct solver do not run off along a certificate, and only the
        # active-set method meets one.
        blind = solver._traits(kkt).is_direct and not isinstance(solver, Chain | Exchanges)
        return replace(self, solver=solver, certify=not blind and bool(certifiable_rows(kkt).any()))

    def is_small(self, kkt: KKT) -> bool:
        """Whether a whole run can be one kernel."""
        if self.history or self.recording or self.progress or kkt.n + kkt.m > _SMALL_ORDER:
            return False
        w = jnp.zeros(kkt.n + kkt.m, kkt.primal.layout.dtype)
        program = jax.make_jaxpr(lambda w: kkt.prox(kkt.at(w).field))(w)
        return not self.solver._traits(kkt).needs_lapack and is_light(program)

    def run(self, kkt: KKT, x0: Array, p0: Array) -> Outcome:
        kkt = self.solver.collapsed(kkt) if isinstance(self.solver, Iteration) else kkt
        return self.finish(kkt, self.advance(kkt, self.start(kkt, x0, p0)))

    def run_alone(self, kkt: KKT, x0: Array, p0: Array) -> Outcome:
        """`run`, which must not be batched or differentiated afterwards."""
        run = functools.partial(self.run, kkt, x0, p0)
        return as_one_kernel(run) if self.is_small(kkt) else run()

    def run_head(self, kkt: KKT, x0: Array, p0: Array) -> Outcome:
        """Only the head of a chain. If that converges, the result is that of the whole."""
        assert isinstance(self.solver, Chain)
        outcome = replace(self, solver=self.solver.head(), certify=False).run(kkt, x0, p0)
        unused = self.solver._traits(kkt).stages[len(outcome.stages) :]
        return replace(outcome, stages=(*outcome.stages, *(Stage(*x, count(0)) for x in unused)))

    def start(self, kkt: KKT, x0: Array, p0: Array, retry: bool = True) -> Run:
        point, evals = first_point(kkt, x0, p0, retry)
        state = self.solver._init(kkt, point)
        point, kkt = jax.lax.stop_gradient((point, kkt))
        residual = jnp.where(all_finite(jnp.concatenate([x0, p0])), kkt.residual(point), jnp.inf)
        code = jnp.where(residual < jnp.inf, codes.RUNNING, codes.NONFINITE)
        code = jnp.where(kkt.primal.is_empty(), codes.INFEASIBLE, code)
        test = not self.solver._traits(kkt).is_direct
        recorder = Recorder.create(self.history, x0.dtype).record(count(0), residual, evals)
        if self.recording:
            recorder = self.recording._start(kkt, point, count(self.max_steps))
        return Run(
            walk=Walk(state, count(0), recorder),
            monitor=Monitor.create(self.tolerance, point.w, residual, code, evals, test),
            search=Search.create(point.p) if self.certify else None,
            start=point,
            start_residual=residual,
        )

    def test(self, kkt: KKT, run: Run) -> Test:
        extent = 1 + max_norm(run.start.x) + run.start_residual
        radius, patience = (
            by_precision(extent, 1e15, 1e10) * extent,
            self.solver._traits(kkt).patience,
        )
        return Test(kkt, self.tolerance, run.start, run.start_residual, radius, patience)

    def advance(self, kkt: KKT, run: Run, until: Array | None = None) -> Run:
        """Run to the end, or until the solver would take step `until`."""
        test, limit = self.test(kkt, run), count(self.max_steps)

        def unfinished(carry: tuple[Walk, Monitor, Any]) -> Array:
            walk, monitor, _ = carry
            # A test of one carried number alone would have XLA copy the body to count its turns.
            paused = monitor.stepping & (walk.steps >= (ENDLESS + 1 if until is None else until))
            return monitor.running & ~paused

        def one_round(carry: tuple[Walk, Monitor, Any]) -> tuple[Walk, Monitor, Any]:
            walk, monitor, search = carry
            walk = self._round(kkt, walk, monitor)
            state, code = walk.state, jnp.where(walk.steps >= limit, codes.MAX_STEPS, codes.RUNNING)
            signal = count(state.signal)
            if search is not None:
                wanted = monitor.stepping & ~self.tolerance.accepts(*monitor.quality[:2])
                urgent, point = (walk.steps >= limit) | (signal > CHECK), state.point
                guesses = [point.p - search.checked_p, point.p, point.theta]
                if (ray := getattr(state, "ray", None)) is not None:
                    guesses = [ray, *guesses] if isinstance(self.solver, Chain) else [ray]
                    wanted &= urgent | (signal != CHECK) | jnp.any(ray != 0)
                search = search.updated(kkt, point, guesses, walk.steps, wanted, urgent)
                code = jnp.where(search.found, codes.INFEASIBLE, code)
            report = Report(state.point, walk.steps, signal, state.polish_patience, count(code))
            monitor = test.update(monitor, report)
            if self.progress:
                report_steps(walk.steps, monitor.quality.residual, ~monitor.running)
            return walk, monitor, search

        carry = jax.lax.while_loop(unfinished, one_round, (run.walk, run.monitor, run.search))
        return Run(*carry, run.start, run.start_residual)

    def _round(self, kkt: KKT, walk: Walk, monitor: Monitor) -> Walk:
        state, steps = walk.state, walk.steps
        going = monitor.stepping & (steps < count(self.max_steps))
        due = going & ((steps & (ADAPT_EVERY - 1) == 0) | (state.signal != CONTINUE))
        state = run_if(due, lambda old: self.solver._adapt(kkt, old.only_if(due)), state)
        length = jnp.clip(steps >> _OVERSHOOT, 1, count(state.polish_patience) >> 1)
        end = jnp.minimum(steps + length, (steps | (ADAPT_EVERY - 1)) + 1)
        end = jnp.where(going, jnp.minimum(end, count(self.max_steps)), 0)

        # An absolute tolerance is cheap enough to test at every step.
        def unfinished(carry: tuple[Walk, Array]) -> Array:
            going = (carry[0].steps < end) & (carry[0].state.signal == CONTINUE)
            atol = jnp.asarray(self.tolerance.atol, carry[1].dtype)
            return going if self.tolerance.relative else going & ~(carry[1] <= atol)

        def step(carry: tuple[Walk, Array]) -> tuple[Walk, Array]:
            state = self.solver._step(kkt, carry[0].state.only_if(unfinished(carry)))
            walk = self.stepped(kkt, carry[0], state, monitor)
            return walk, carry[1] if self.tolerance.relative else kkt.residual(walk.state.point)

        first = walk._replace(state=state), jnp.full_like(monitor.residual, jnp.inf)
        return jax.lax.while_loop(unfinished, step, first)[0]

    def stepped(self, kkt: KKT, old: Walk, state: Any, monitor: Monitor) -> Walk:
        steps, recorder = old.steps + state.stride, old.recorder
        if self.history:
            residual = kkt.residual(jax.lax.stop_gradient(state.point))
            if self.solver._traits(kkt).is_direct:
                evals = old.state.evals + monitor.evals
                recorder = recorder.hold(old.steps + 1, steps, monitor.residual, evals)
            recorder = recorder.record(steps, residual, state.evals + monitor.evals)
        if self.recording:
            left = old.state.point, old.state.evals + monitor.evals
            recorder = self.recording._record(recorder, kkt, *left, old.steps, steps)
        return Walk(state, steps, recorder)

    def finish(self, kkt: KKT, run: Run) -> Outcome:
        (state, steps, recorder), monitor = run.walk, run.monitor
        evals, w, residual = state.evals + monitor.evals, monitor.best, monitor.quality.residual
        if self.keep_last:
            unfinished = (monitor.code != codes.CONVERGED) & (monitor.residual < jnp.inf)
            w, residual = select(unfinished, (state.point.w, monitor.residual), (w, residual))
        x, p = kkt.split(w)
        certificate = jnp.zeros_like(p)
        if run.search is not None:
            certificate = jnp.where(monitor.code == codes.INFEASIBLE, run.search.certificate, 0.0)
        each = state.steps if isinstance(self.solver, Chain) else [steps]
        names = self.solver._traits(kkt).stages
        return Outcome(
            x=x,
            p=p,
            residual=residual,
            code=monitor.code,
            stats=Stats(steps, evals),
            history=self.recording._record(recorder, kkt, state.point, evals, steps, None)
            if self.recording
            else recorder.finish(steps, monitor.residual, evals),
            certificate=certificate,
            average=state.average,
            stages=tuple(Stage(*name, each[index]) for index, name in enumerate(names)),
        )
