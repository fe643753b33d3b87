"""Running one solver on one family: timing it, and judging what it returns."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._entry.batch import solve_batch
from .._run.history import Recording
from .._run.solution import CONVERGED, STATUS_NAMES, status_code
from .._solvers.base import AbstractSolver
from ._family import Family
from ._judge import best_multipliers, chosen, passes_default_test, residual
from ._projections import projections_per_step

STATUSES = (*STATUS_NAMES, "inaccurate", "refused", "error")
INACCURATE, REFUSED, ERROR = range(len(STATUS_NAMES), len(STATUSES))
_RETRIES = 3
_SHORT = 3.0  # seconds

Metrics = dict[str, Callable[..., Any]]


@dataclasses.dataclass(frozen=True)
class Settings:
    atol: float | None
    max_steps: int | None = None
    repeats: int = 1
    recording: Recording | None = None
    metrics: Metrics = dataclasses.field(default_factory=dict)  # of a problem, a point and args
    progress: bool = False  # a bar over instances, whose callbacks are timed too
    before_timing: Callable[[], None] = lambda: None


@dataclasses.dataclass
class Measurement:
    """`columns` has an array for each quantity that is known, with an entry for each instance."""

    columns: dict[str, np.ndarray]
    compile_seconds: float | None = None
    errors: dict[int, str] = dataclasses.field(default_factory=dict)
    history: dict[str, np.ndarray] | None = None


def _timed(fn: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(fn(*args))
    jax.effects_barrier()
    return result, time.perf_counter() - began


def _compiled(program: Any, *args: Any) -> tuple[Any, float]:
    return _timed(lambda: program.lower(*args).compile())


def _warm(settings: Settings, program: Any, *args: Any) -> tuple[Any, float]:
    result, seconds = _timed(program, *args)
    # The first run of a compiled program also sets it up, which would swamp a short one.
    cold = isinstance(program, jax.stages.Compiled) and seconds < _SHORT
    later = (_timed(program, *args)[1] for _ in range(settings.repeats - 1 + cold))
    return result, min([seconds, *later])


def _describe(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def _failure(family: Family, code: int, message: str) -> Measurement:
    columns = {"status": np.full(family.size, code), "residual": np.full(family.size, np.inf)}
    return Measurement(columns, errors=dict.fromkeys(range(family.size), message))


def _judged(
    family: Family, settings: Settings, point: Any, residuals: np.ndarray, codes: np.ndarray
) -> dict[str, np.ndarray]:
    """With no `atol`, `codes` must come from the library's own stopping test."""
    residuals = residuals.astype(float)
    passed = codes == CONVERGED if settings.atol is None else residuals <= settings.atol
    codes = np.where(passed, CONVERGED, np.where(codes == CONVERGED, INACCURATE, codes))
    columns = {"status": codes, "residual": residuals}
    for name, metric in settings.metrics.items():
        program = family.mapped(lambda vi, _, args, point, fn=metric: fn(vi, *point, args))
        columns[name] = np.asarray(program(family.arrays, point), float)
    return columns


def _solver(solver: AbstractSolver, family: Family, settings: Settings) -> Measurement:
    def solve(arrays: Any, atol: Any, **options: Any) -> Any:
        options |= {"max_steps": settings.max_steps, "chunk_size": family.chunk_size}
        options |= {"in_axes": family.in_axes, "devices": family.devices}
        return solve_batch(*family.filled(arrays), solver=solver, atol=atol, **options)

    atol, arrays = settings.atol, family.arrays
    try:
        program = jax.jit(lambda *inputs: solve(*inputs, progress=settings.progress))
        program, compile_seconds = _compiled(program, arrays, atol)
    except ValueError as error:
        return _failure(family, REFUSED, str(error))
    finally:
        settings.before_timing()
    found, seconds = _warm(settings, program, arrays, atol)
    found = jax.device_get(found)
    residuals = family.apply(residual, found.value, found.multipliers)
    # A run stops just inside the tolerance, where rounding may put it just outside for the judge.
    for retry in range(1, _RETRIES + 1):
        if (
            atol is None
            or not (doubtful := found.converged & (residuals.astype(float) > atol)).any()
        ):
            break
        found = chosen(doubtful, jax.device_get(program(arrays, atol / 2**retry)), found)
        residuals = family.apply(residual, found.value, found.multipliers)
    point, codes = (found.value, found.multipliers), np.asarray(status_code(found.status))
    columns = _judged(family, settings, point, residuals, codes)
    columns |= {"steps": found.stats.steps, "operator_evals": found.stats.operator_evals}
    if (each := projections_per_step(solver, *family.instance(0))) is not None:
        columns["projections"] = each * columns["steps"]
    columns["seconds"] = seconds * columns["operator_evals"] / columns["operator_evals"].sum()
    history = None
    if settings.recording:  # in a run of its own, since recording takes time
        log = jax.jit(lambda x: solve(x, atol, history=settings.recording).history)(arrays)
        history = {"steps": log.steps, "operator_evals": log.operator_evals}
        history |= {"residual": log.residuals, "metric": log.metrics}
        history = {key: np.asarray(value) for key, value in history.items() if value is not None}
    return Measurement(columns, compile_seconds, history=history)


def _one_by_one(fn: Callable[..., Any], family: Family, settings: Settings) -> tuple[Any, ...]:
    """The values, the time of compiling, that of each instance, and the errors."""
    values, seconds, errors, first = [], np.zeros(family.size), {}, None
    for index in range(family.size):
        instance = family.instance(index)
        try:
            if first is None:
                first = index, _timed(fn, *instance)[1]
            value, seconds[index] = _warm(settings, fn, *instance)
            values.append(family.checked(value))
        except Exception as error:
            errors[index] = _describe(error)
            values.append(family.layout.unflatten(family.layout.zeros() + jnp.nan))
    compile_seconds = first and max(float(first[1] - seconds[first[0]]), 0.0)
    return jax.tree.map(lambda *parts: np.stack(parts), *values), compile_seconds, seconds, errors


def _function(fn: Callable[..., Any], family: Family, settings: Settings) -> Measurement:
    settings.before_timing()
    try:
        program = family.mapped(lambda *instance: family.checked(fn(*instance)))
        program, compile_seconds = _compiled(program, family.arrays)
        values, seconds = _warm(settings, program, family.arrays)
        seconds, errors = np.full(family.size, seconds / family.size), {}
    except Exception:  # it is not written in JAX, or some instance makes it raise
        values, compile_seconds, seconds, errors = _one_by_one(fn, family, settings)
    if len(errors) == family.size:
        return dataclasses.replace(_failure(family, ERROR, ""), errors=errors)
    multipliers, residuals = best_multipliers(family, jax.device_get(values), settings.atol)
    point = values, multipliers
    codes = np.where(np.isfinite(residuals), INACCURATE, STATUSES.index("nonfinite"))
    if settings.atol is None:
        codes[family.apply(passes_default_test, *point)] = CONVERGED
    codes[list(errors)] = ERROR
    columns = _judged(family, settings, point, residuals, codes) | {"seconds": seconds}
    return Measurement(columns, compile_seconds, errors)


def measure(solver: Any, family: Family, settings: Settings) -> Measurement:
    run: Any = _solver if isinstance(solver, AbstractSolver) else _function
    try:
        return run(solver, family, settings)
    except Exception as error:
        return _failure(family, ERROR, _describe(error))
