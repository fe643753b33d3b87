"""`alvi-jax traffic`: the equilibrium of a road network, and its price of anarchy."""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np

from .._run.solution import status_code
from ..traffic import Assignment, assign, read_csv
from ..traffic._assign import ADVICE
from ..traffic._csv import beside
from ..traffic._read import NODE_FILES
from ._flow_files import FORMATS, format_of, write_flows
from ._plot import pyplot

_TITLES = {"user": "user equilibrium", "system": "system optimum"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("net", type=Path, metavar="NET", help="the links, in TNTP or in CSV with GMNS names")
    add("trips", type=Path, metavar="TRIPS", help="the demand, in either format")
    add("--gap", type=float, default=1e-8, help="the relative gap to reach (default: 1e-8)")
    add("--max-rounds", type=int, default=1000, metavar="N", help="of each solve (default: 1000)")
    add("--toll-factor", type=float, metavar="X", help="the time that a unit of toll is worth")
    add("--distance-factor", type=float, metavar="X", help="likewise for a unit of length")
    add("--nodes", type=Path, metavar="CSV", help="the zones and centroids (default: node.csv)")
    add("--first-thru-node", type=int, metavar="N", help="routes cannot pass nodes below this")
    add("--no-system-optimum", action="store_true", help="find only the user equilibrium")
    formats = ", ".join(FORMATS)
    add("-o", "--output", type=Path, metavar="FILE", help=f"write the link flows here: {formats}")
    add("--csv", type=Path, metavar="FILE", help="write them as CSV, whatever the suffix")
    add("--plot", type=Path, metavar="IMAGE", help="plot the gap of each round here")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show progress bars (default: only on a terminal)",
    )


def run(options: argparse.Namespace) -> int:
    _check(options)
    with warnings.catch_warnings(record=True, action="always") as caught:
        network = read_csv(
            options.net,
            options.trips,
            nodes_path=options.nodes,
            first_thru_node=options.first_thru_node,
            toll_factor=options.toll_factor,
            distance_factor=options.distance_factor,
        )
    for warning in caught:
        print(f"alvi-jax traffic: warning: {warning.message}", file=sys.stderr)
    results = {
        objective: assign(
            network,
            options.gap,
            objective=objective,
            max_rounds=options.max_rounds,
            throw=False,
            progress=sys.stderr.isatty() if options.progress is None else options.progress,
        )
        for objective in (["user"] if options.no_system_optimum else _TITLES)
    }
    print(f"network: {network.tails.size} links, {network.demand.sum():.10g} trips")
    for objective, result in results.items():
        name = _TITLES[objective]
        print(
            f"{name}: relative gap {result.relative_gap:.2e}, total time {result.total_time:.10g}"
        )
        if not result.converged:
            advice = ADVICE[int(status_code(result.status))]
            print(f"alvi-jax traffic: the {name} did not converge. {advice}", file=sys.stderr)
    converged = all(result.converged for result in results.values())
    if "system" in results:
        print(f"price of anarchy: {_ratio(**results) if converged else 'unknown'}")
    if options.output:
        write_flows(options.output, format_of(options.output), network, results)
    if options.csv:
        write_flows(options.csv, ".csv", network, results)
    if options.plot:
        _plot(options.plot, results, options.net.name)
    return 0 if converged else 1


def _check(options: argparse.Namespace) -> None:
    """Fail before the solves, rather than after them."""
    if not 0 < options.gap < np.inf:
        raise ValueError(f"--gap must be positive and finite, got {options.gap}.")
    if options.max_rounds < 0:
        raise ValueError(f"--max-rounds must not be negative, got {options.max_rounds}.")
    found = beside(options.net, *NODE_FILES), beside(options.net, "config.csv")
    taken = {path.resolve() for path in (options.net, options.trips, options.nodes, *found) if path}
    outputs = {"--output": options.output, "--csv": options.csv, "--plot": options.plot}
    for flag, path in outputs.items():
        if path is None:
            continue
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"{flag} must name a file in a folder that exists, got {path}.")
        if path.resolve() in taken:
            raise ValueError(f"{flag} would overwrite {path}, which this command also uses.")
        taken.add(path.resolve())
    if options.output:
        format_of(options.output)
    if options.plot:
        formats = pyplot().FigureCanvasBase.get_supported_filetypes()
        if options.plot.suffix[1:].lower() not in formats:
            raise ValueError(
                f"--plot must end in .png, .pdf, .svg or the like, got {options.plot}."
            )


def _ratio(user: Assignment, system: Assignment) -> str:
    if system.total_time == 0:
        return "undefined, as the least total time is zero"
    return f"{user.total_time / system.total_time:.6f}"


def _plot(path: Path, results: dict[str, Assignment], title: str) -> None:
    figure, axes = pyplot().subplots(figsize=(7, 4.5), layout="constrained")
    for objective, result in results.items():
        gaps = np.maximum(result.history, np.finfo(float).eps)
        axes.semilogy(gaps, marker=".", label=_TITLES[objective])
    axes.set(xlabel="round", ylabel="relative gap", title=title)
    axes.locator_params(axis="x", integer=True)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)
    pyplot().close(figure)
