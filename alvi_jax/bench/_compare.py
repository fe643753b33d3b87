"""`compare`: every solver on every family."""

import itertools
import warnings
from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

import jax
from tqdm import tqdm

from .._common.checks import require_count, require_instance, require_nonnegative
from .._run.history import Recording
from .._solvers.base import AbstractSolver
from ._family import Family
from ._measure import Settings, measure
from ._report import Report, environment


def require_solver(name: str, solver: Any) -> None:
    if isinstance(solver, type) or not callable(solver):
        require_instance(name, solver, AbstractSolver, "a solver or a function")


def _require_names(name: str, table: Any) -> None:
    require_instance(name, table, Mapping, "a dict with a name for each")
    if not table or not all(isinstance(key, str) for key in table):
        raise ValueError(f"`{name}` must have one or more names, all strings, got {list(table)}.")


def _require_scalar_metric(metric: Callable[..., Any], u0: Any, args: Any) -> None:
    result = jax.eval_shape(lambda: metric(u0, args))
    if getattr(result, "shape", None) != ():
        raise ValueError(f"The metric of `history` must return one number here, got {result}.")


def compare(
    solvers: Mapping[str, Any],
    families: Mapping[str, Any],
    *,
    in_axes: Any = 0,
    atol: float | None = 1e-6,
    max_steps: int | None = None,
    history: int | Recording = 0,
    metrics: Mapping[str, Callable[..., Any]] | None = None,
    repeats: int = 1,
    seed: int | None = None,
    chunk_size: int | None = None,
    path: str | PathLike[str] | None = None,
    progress: bool = True,
) -> Report:
    """Run every solver on every family, and recompute the residual of each answer.

    A solver that raises gets rows that say so. Ctrl-C returns what has finished, with a warning.

    Args:
        solvers: For each name a solver, or a function `(problem, u0, args) -> value` of one
            instance. A function is compiled if it can be, and otherwise called in a loop.
        families: For each name `(problem, u0, args)`, as `solve_batch` takes them, or a function
            that makes those from a key, as in `problems.FAMILIES`.
        in_axes: As in `solve_batch`, or a dict of those by family, in which 0 is the default.
        atol: The residual that counts as solved. None takes the default test of `solve`.
        max_steps: As in `solve`. A function sets its own limits.
        history: How many log-spaced steps to record for `plot_convergence`, or a `Recording`.
            That takes a second run, which is not timed.
        metrics: Further columns of the rows. Each is a scalar function
            `(problem, value, multipliers, args)`, such as `diagnostics.kkt_error`.
        repeats: How many warm runs to time. The quickest counts.
        seed: The seed to record. Families that are functions are drawn with it, or else with 0.
        chunk_size: As in `solve_batch`.
        path: A file in which the report is saved after each solver on each family.
        progress: Whether to show a progress bar.
    """
    _require_names("solvers", solvers)
    _require_names("families", families)
    for name, solver in solvers.items():
        require_solver(f"solvers[{name!r}]", solver)
    require_nonnegative("atol", atol)
    require_count("repeats", repeats, 1)
    counts = {"max_steps": max_steps, "seed": seed, "chunk_size": chunk_size}
    for name, count in counts.items():
        if count is not None:
            require_count(name, count, int(name == "chunk_size"))
    if not isinstance(history, Recording):
        require_count("history", history)
    recording = history if isinstance(history, Recording) else history and Recording(history)
    if taken := set(metrics or ()) & set(Report.COLUMNS):
        raise ValueError(f"`metrics` may not be named {sorted(taken)}, which every row has.")
    axes = in_axes if isinstance(in_axes, Mapping) else dict.fromkeys(families, in_axes)
    if unknown := set(axes) - set(families):
        raise ValueError(f"`in_axes` names {sorted(unknown)}, but `families` has {list(families)}.")

    batches, seeds = {}, {}
    for name, inputs in families.items():
        seeds[name] = int(seed or 0) if callable(inputs) or seed is not None else None
        try:
            inputs = inputs(jax.random.key(seed or 0)) if callable(inputs) else inputs
            batches[name] = Family(inputs, axes.get(name, 0), chunk_size)
            if recording and recording.metric is not None:
                _require_scalar_metric(recording.metric, *batches[name].instance(0)[1:])
        except (TypeError, ValueError) as error:
            error.add_note(f"This is about `families[{name!r}]`.")
            raise
    atol = None if atol is None else float(atol)
    settings = Settings(atol, max_steps, repeats, recording or None, dict(metrics or {}))
    given = {name: None if count is None else int(count) for name, count in counts.items()}
    report = Report(given | {"atol": atol, "repeats": int(repeats), "seeds": seeds}, environment())

    def save() -> None:
        if path is not None:
            report.save(path)

    save()  # a bad path fails before the work
    pairs = list(itertools.product(families, solvers))
    try:
        with tqdm(pairs, unit=" runs", disable=not progress, dynamic_ncols=True) as bar:
            for family, name in bar:
                bar.set_description(f"{name} on {family}")
                measured = measure(solvers[name], batches[family], settings)
                report._add(name, family, batches[family], measured)
                save()
        report.complete = True
    except KeyboardInterrupt:
        warnings.warn(
            f"Interrupted after {len(report.results)} of {len(pairs)} runs.", stacklevel=2
        )
    save()
    return report
