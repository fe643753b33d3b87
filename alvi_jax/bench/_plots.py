"""Plots of a report, which need the `plot` extra."""

import io
from typing import Any

import numpy as np

from ._tables import one_line

LABELS = {
    "operator_evals": "operator evaluations",
    "steps": "steps",
    "projections": "projections",
    "seconds": "seconds",
}


def new_figure(**options: Any) -> Any:
    """A figure apart from pyplot, so that no window opens and the user's backend is left alone."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError('plots need matplotlib: install with `pip install ".[plot]"`') from None

    class Displayed(Figure):
        def _repr_png_(self) -> bytes:  # a notebook draws only pyplot's figures unasked
            self.savefig(image := io.BytesIO(), format="png")
            return image.getvalue()

    return Displayed(layout="constrained", **options)


def _style(index: int) -> dict[str, str]:
    return {"color": f"C{index % 10}", "linestyle": ("-", "--", ":")[index // 10 % 3]}


def _plain(name: str) -> str:
    return one_line(name).replace("$", r"\$")


def _finish(figure: Any, lines: dict[str, Any], path: Any) -> Any:
    legend = figure.legend(lines.values(), ["name"] * len(lines), loc="outside right upper")
    for text, name in zip(legend.get_texts(), lines, strict=True):
        text.set_text(_plain(name))  # as a label, a name that starts with `_` would be dropped
    if path is not None:
        figure.savefig(path, dpi=110)
    return figure


def ratios(rows: list[dict[str, Any]], cost: str) -> dict[str, np.ndarray]:
    """Each solver's cost on each instance over the least, and infinity where it failed.

    A solver is left out if it solved something at a cost that is not known.
    """
    unknown = {row["solver"] for row in rows if row["converged"] and row[cost] is None}
    costs: dict[str, dict[Any, float]] = {}
    for row in rows:
        if row["solver"] not in unknown:
            own = costs.setdefault(row["solver"], {})
            own[row["family"], row["instance"]] = row[cost] if row["converged"] else np.inf
    if not costs or any(row["instance"] is None for row in rows):
        raise ValueError(f"This report does not have the `{cost}` of each instance.")
    # An interrupted run has instances that only some solvers have tried.
    common = [key for key in next(iter(costs.values())) if all(key in c for c in costs.values())]
    table = np.array([[own[key] for key in common] for own in costs.values()], float)
    table = np.maximum(table, np.finfo(float).tiny if cost == "seconds" else 1)
    best = table.min(axis=0)
    return dict(zip(costs, table / np.where(np.isfinite(best), best, 1), strict=True))


def profile(report: Any, cost: str, path: Any) -> Any:
    found, lines = ratios(report.rows, cost), {}
    figure = new_figure(figsize=(8, 4.5))
    axes = figure.subplots()
    end = 2 * max(each[np.isfinite(each)].max(initial=1) for each in found.values())
    for index, name in enumerate(dict.fromkeys(run["solver"] for run in report.results)):
        if name not in found:
            lines[f"{name} (not counted)"] = axes.plot([], [], linestyle="")[0]
            continue
        factors = np.unique([1, *found[name][np.isfinite(found[name])], end])
        shares = np.searchsorted(np.sort(found[name]), factors, "right") / len(found[name])
        lines[name] = axes.step(factors, shares, where="post", **_style(index))[0]
    axes.set_xscale("log", base=2)
    axes.set(xlabel=f"{LABELS[cost]}, over the least of any solver", xlim=(1, end))
    axes.set(ylabel="share of instances solved", ylim=(-0.02, 1.02))
    axes.grid(alpha=0.3)
    return _finish(figure, lines, path)


def quartiles(costs: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some costs, and the quartiles at each. An instance keeps its value until its next entry."""
    positive = costs[costs > 0] if costs.any() else np.ones(1)
    grid = np.geomspace(positive.min(), positive.max(), 200)
    pairs = zip(costs, np.where(np.isnan(values), np.inf, values), strict=True)
    held = [v[np.maximum(np.searchsorted(c, grid, "right") - 1, 0)] for c, v in pairs]
    return grid, np.quantile(held, [0.25, 0.5, 0.75], axis=0, method="inverted_cdf")


def convergence(report: Any, x: str, y: str, path: Any) -> Any:
    runs = [run for run in report.results if {x, y} <= set(run.get("history") or ())]
    if not runs:
        raise ValueError(
            f"This report has no history of `{y}` against `{x}`. Pass `history=50` to `compare`, "
            "or a `Recording` with a metric."
        )
    solvers = list(dict.fromkeys(run["solver"] for run in report.results))
    families, lines = list(dict.fromkeys(run["family"] for run in runs)), {}
    columns = int(np.ceil(np.sqrt(len(families))))
    shape = -(-len(families) // columns), columns
    figure = new_figure(figsize=(4.5 * columns + 2.5, 3.5 * shape[0] + 1))
    for place, family in enumerate(families, 1):
        axes = figure.add_subplot(*shape, place, xscale="log", xlabel=LABELS[x], ylabel=y)
        positive = negative = False
        for run in (run for run in runs if run["family"] == family):
            costs, values = (np.array(run["history"][key], float) for key in (x, y))
            grid, (low, median, high) = quartiles(costs, values)
            style = _style(solvers.index(run["solver"]))
            lines[run["solver"]] = axes.plot(grid, median, **style)[0]
            axes.fill_between(grid, low, high, color=style["color"], alpha=0.2, linewidth=0)
            positive, negative = positive or (median > 0).any(), negative or (median < 0).any()
        axes.set(title=_plain(family), yscale="log" if positive and not negative else "linear")
        axes.grid(alpha=0.3)
    return _finish(figure, lines, path)
