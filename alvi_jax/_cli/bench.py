"""`alvi-jax bench`: time solvers on a batch of one family."""

import argparse
import inspect
import json
import pkgutil
import sys
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

import alvi_jax as alvi

from ..bench import Recording, Report
from ..bench._compare import require_solver
from ..bench._family import Family
from ..bench._measure import Settings, measure
from ..bench._plots import new_figure
from ..bench._report import environment, write
from . import _cluster

SOLVERS = (
    "ALAVI", "Hybrid", "Newton", "EALM", "IALEM", "LIALEM", "IPPEM", "ProjectionProximal",
    "GapDescent", "CostApproximation", "Extragradient", "GoldenRatio", "OptaxSolver",
    "InteriorPoint", "ActiveSet", "FixedPoint",
)  # fmt: skip
# N-CVI-2 is drawn as in its paper, with the instances that start at their answer.
_FAMILIES = alvi.problems.FAMILIES | {"ncvi2": alvi.problems.ncvi2}
_HISTORY = 100


def _positive(kind: type) -> Any:
    def parse(text: str) -> Any:
        if not 0 < (value := kind(text)) < np.inf:
            raise argparse.ArgumentTypeError(f"must be positive, got {text}")
        return value

    parse.__name__ = kind.__name__
    return parse


def _name(text: str, known: dict[str, str]) -> str:
    if ":" in text:
        return text
    for word, name in known.items():
        if text.lower().replace("-", "").replace("_", "") == word.replace("_", ""):
            return name
    raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(known)}, or module:name")


def _solver_names(text: str) -> list[str]:
    known = {name.lower(): name for name in (*SOLVERS, "all")}
    known |= {"default": "Hybrid", "optax": "OptaxSolver"}
    return [_name(word, known) for word in text.split(",")]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "family",
        type=lambda text: _name(text, {name: name for name in _FAMILIES}),
        help=f"one of {', '.join(_FAMILIES)}, or module:name",
    )
    add("--n", type=_positive(int), help="variables in an instance (default: 100)")
    add("--batch", type=_positive(int), default=64, help="instances (default: 64)")
    add(
        "--solver",
        type=_solver_names,
        nargs="+",
        action="extend",
        metavar="NAME",
        help=f"one or more of {', '.join(SOLVERS)}, all, or module:name (default: ALAVI)",
    )
    add("--dtype", choices=("float32", "float64"), default="float64")
    add(
        "--tol",
        "--tolerance",
        type=_positive(float),
        help="the residual to reach (default: 1e-6 in float64; relative to the problem in float32)",
    )
    add("--max-steps", type=_positive(int), help="for each instance (default: 100000)")
    add("--seed", type=int, default=0)
    add(
        "--json", nargs="?", const="-", metavar="FILE", help="write a summary to FILE, or to stdout"
    )
    add("--report", metavar="FILE", help="write the full report: .json, .csv, .md or .tex")
    add("--plot", metavar="FILE", help="plot residual against operator evaluations")
    add("--no-progress", action="store_true", help="hide the progress bar")
    _cluster.add_arguments(parser)


def _imported(name: str) -> Any:
    if "" not in sys.path:  # as under `python -m`, a module may be in the working folder
        sys.path.append("")
    try:
        return pkgutil.resolve_name(name)
    except (AttributeError, ImportError, ValueError) as error:
        raise ValueError(f"cannot import {name}: {error}") from None


def _solver(name: str) -> Any:
    solver = _imported(name) if ":" in name else getattr(alvi, name)
    try:
        solver = solver() if isinstance(solver, type) else solver
        require_solver(name, solver)
    except TypeError as error:
        raise ValueError(f"--solver {name}: {error}") from None
    return solver


def _family(options: argparse.Namespace) -> Family:
    """This process's share of the batch."""
    key = jax.random.key(options.seed)
    if make := _FAMILIES.get(options.family):
        # A key for each instance makes the batch the same however many hosts share it.
        keys = jax.random.split(key, options.batch)[_cluster.own_instances(options.batch)]
        sizes = {"batch": None, "n": options.n or 100, "dtype": options.dtype}
        return Family(eqx.filter_vmap(lambda key: make(key, **sizes))(keys), 0)
    inputs = _imported(options.family)
    try:
        if callable(inputs):
            sizes = {"batch": options.batch} | ({"n": options.n} if options.n else {})
            if "dtype" in inspect.signature(inputs).parameters:
                sizes["dtype"] = options.dtype
            inputs = inputs(key, **sizes)
        whole = Family(inputs, 0)
    except TypeError as error:
        raise ValueError(f"{options.family}: {error}") from None
    options.batch, options.dtype = whole.size, whole.layout.dtype.name
    return Family(whole.filled([x[_cluster.own_instances(whole.size)] for x in whole.arrays]), 0)


def _describe(result: dict[str, Any]) -> str:
    if "solve_seconds" not in result:
        return f"{result['solver']}\n  cannot run: {result['error']}"
    notes = [f"{n} {status}" for status, n in list(result["statuses"].items())[1:] if n]
    if result.get("solved_at_start"):
        notes.append(f"{result['solved_at_start']} at the start, left out of the medians")
    solved = "; ".join([f"{result['solved']}/{result['instances']}", *notes])
    lines = [result["solver"], f"solved        {solved}"]
    if "median_steps" in result:
        lines.append("steps         median {median_steps:.0f}, most {max_steps}".format(**result))
        lines.append("evaluations   median {median_operator_evals:.0f}".format(**result))
    for label, key in (("residual", "max_residual"), ("KKT error", "max_kkt_error")):
        most = "not finite" if result[key] is None else f"{result[key]:.1e}"
        lines.append(f"{label:14}at most {most}")
    times = "{solve_seconds:.3f} s, {instances_per_second:,.1f} instances/s".format(**result)
    lines += [f"compile time  {result['compile_seconds']:.2f} s", f"solve time    {times}"]
    return "\n  ".join(lines)


def _summary(report: Report, options: argparse.Namespace) -> str:
    """Version 1 of the JSON, which has no rows."""
    keys = "family", "n", "batch", "dtype", "tol", "seed"
    data = {"version": 1, **{key: getattr(options, key) for key in keys}, **report.environment}
    ran = [run for run in report.results if "solve_seconds" in run]
    data["results"] = [{k: v for k, v in run.items() if k != "history"} for run in ran]
    data["refused"] = {run["solver"]: run["error"] for run in report.results if run not in ran}
    return json.dumps(data | {"complete": report.complete}, indent=2) + "\n"


def run(options: argparse.Namespace) -> int:
    for flag in ("json", "report", "plot"):
        if (path := getattr(options, flag)) and not Path(path).parent.is_dir():
            raise ValueError(f"--{flag}: there is no folder {Path(path).parent}")
    if options.plot:
        new_figure()  # fail before the work, not after it
    _cluster.start(options)
    leader = jax.process_index() == 0

    def say(text: str) -> None:
        if leader:
            print(text, file=sys.stderr if options.json == "-" else sys.stdout, flush=True)

    asked = [name for group in options.solver or [["ALAVI"]] for name in group]
    names = dict.fromkeys(name for word in asked for name in (SOLVERS if word == "all" else [word]))
    solvers, family = {name: _solver(name) for name in names}, _family(options)
    options.n = family.layout.size
    if options.tol is None and options.dtype == "float64":
        options.tol = 1e-6
    title = f"{options.family}, n = {options.n}, {options.batch} instances, {options.dtype}"
    say(f"{title}, on {jax.device_count()} {jax.default_backend()} device(s)")
    settings = Settings(
        options.tol,
        options.max_steps,
        recording=Recording(_HISTORY) if options.plot else None,
        metrics={"kkt_error": alvi.diagnostics.kkt_error},
        progress=leader and not options.no_progress,
        before_timing=_cluster.wait_for_others,
    )
    limits = {"atol": options.tol, "max_steps": options.max_steps, "seed": options.seed}
    report = Report(limits | {"seeds": {options.family: options.seed}}, environment())
    for name, solver in solvers.items():
        measured = _cluster.joined(measure(solver, family, settings), options.batch)
        report._add(name, options.family, family, measured)
        report.complete = len(report.results) == len(solvers)
        say(_describe(report.results[-1]))
        if leader and options.report:
            report.save(options.report)
        if leader and options.json and options.json != "-":
            write(_summary(report, options), options.json)
    if leader and options.json == "-":
        print(_summary(report, options), end="")
    if leader and options.report:
        say(f"The report is in {options.report}")
    if leader and options.plot and any("history" in run for run in report.results):
        report.plot_convergence(options.plot)
    # Under `all`, a solver that is not made for the family is no failure.
    tried = (row for row in report.rows if row["status"] != "refused" or row["solver"] in asked)
    return int(not all(row["converged"] for row in tried))
