"""The results of a comparison, and their file."""

import dataclasses
import json
import math
import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any, ClassVar

import jax
import numpy as np

from .._common.checks import require_choice
from .._run.solution import STATUS_NAMES
from . import _plots, _tables
from ._family import Family
from ._measure import STATUSES, Measurement

FORMAT_VERSION = 2  # 1 is the summary that `alvi-jax bench --json` writes
_TEXT = ("solver", "family", "status", "error")

Destination = str | os.PathLike[str] | None


def environment() -> dict[str, Any]:
    """What a figure depends on. It names no host, user or path, so that a report can be sent."""
    device, packages = jax.local_devices()[0], ("jax", "jaxlib", "equinox", "numpy", "scipy")
    versions = {
        "alvi_jax": sys.modules["alvi_jax"].__version__,
        "python": platform.python_version(),
    }
    return {
        "versions": versions | {name: version(name) for name in packages},
        "platform": jax.default_backend(),
        "device": device.device_kind,
        "devices": jax.device_count(),
        "processes": jax.process_count(),
        "system": f"{platform.system()} {platform.machine()}",
    }


def _summary(columns: dict[str, np.ndarray]) -> dict[str, Any]:
    codes = columns["status"]
    counts = {name: int(np.sum(codes == code)) for code, name in enumerate(STATUSES)}
    summary: dict[str, Any] = {"instances": len(codes), "solved": counts["converged"]}
    summary |= {"statuses": {k: n for k, n in counts.items() if n or k in STATUS_NAMES}}
    if (steps := columns.get("steps")) is not None:
        # Instances that start at their answer would flatter the counts.
        worked = steps > 0 if steps.any() else steps == 0
        summary["solved_at_start"] = int(np.sum((steps == 0) & (codes == 0)))
        summary["max_steps"] = int(steps.max())
        for key in columns.keys() & {"steps", "operator_evals", "projections"}:
            summary[f"median_{key}"] = float(np.median(columns[key][worked]))
    for key in ("residual", *(key for key in columns if key not in Report.COLUMNS)):
        summary[f"max_{key}"] = float(most) if np.isfinite(most := columns[key].max()) else None
    if "seconds" in columns:
        summary["solve_seconds"] = seconds = float(columns["seconds"].sum())
        summary["instances_per_second"] = len(codes) / seconds
    return summary


def _encoded(value: Any) -> Any:
    """JSON has no infinity or NaN, so they are written as strings."""
    if isinstance(value, dict):
        return {key: _encoded(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_encoded, value))
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_decoded, value))
    return float(value) if isinstance(value, str) else value


def write(text: str, path: Destination) -> str:
    """An interruption leaves the earlier file whole."""
    if path is not None and (target := Path(path)).exists() and not target.is_file():
        target.write_bytes(text.encode())  # a pipe or a device cannot be replaced
    elif path is not None:
        target = Path(path).resolve()
        (partial := target.with_name(f"{target.name}.partial")).write_bytes(text.encode())
        partial.replace(target)
    return text


@dataclasses.dataclass(repr=False)
class Report:
    """What `compare` found. It prints as a table.

    Attributes:
        settings: The tolerance, limits and seeds.
        environment: The versions and the device.
        rows: A dict for each solver, family and instance, with the keys in `COLUMNS` and any
            metrics. What is not known is None.
        results: A summary of each solver on each family, with its times and history.
        complete: False if the comparison was interrupted.
    """

    settings: dict[str, Any]
    environment: dict[str, Any]
    rows: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    results: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    complete: bool = False

    COLUMNS: ClassVar[tuple[str, ...]] = (
        "solver", "family", "instance", "converged", "status", "residual", "steps",
        "operator_evals", "projections", "seconds", "error",
    )  # fmt: skip

    def _add(self, solver: str, family: str, batch: Family, measured: Measurement) -> None:
        names, columns, rows = {"solver": solver, "family": family}, measured.columns, []
        for index, cells in enumerate(zip(*(c.tolist() for c in columns.values()), strict=True)):
            row: Any = dict.fromkeys(self.COLUMNS) | names | dict(zip(columns, cells, strict=True))
            row |= {"instance": index, "error": measured.errors.get(index)}
            rows.append(row | {"converged": row["status"] == 0, "status": STATUSES[row["status"]]})
        kind = {"n": batch.layout.size, "dtype": batch.layout.dtype.name}
        result = names | kind | {"platform": batch.platform} | _summary(columns)
        result["compile_seconds"] = measured.compile_seconds
        result["error"] = next(iter(measured.errors.values()), None)
        if history := measured.history:
            rate = result["solve_seconds"] / columns["operator_evals"].sum()
            history = history | {"seconds": rate * history["operator_evals"]}
            result["history"] = {key: value.tolist() for key, value in history.items()}
        self.rows, self.results = self.rows + rows, [*self.results, result]

    def _table(self) -> _tables.Table:
        figures = {
            "Steps": ("median_steps", ".0f"),
            "Evaluations": ("median_operator_evals", ".0f"),
            "Projections": ("median_projections", ".0f"),
            "Residual": ("max_residual", ".1e"),
            "Compile (s)": ("compile_seconds", ".2f"),
            "Warm (s)": ("solve_seconds", ".3g"),
        }
        table = [["Family", "Solver", "Solved", *figures, "Failures"]]
        for run in self.results:
            cells = ["" if run.get(k) is None else format(run[k], f) for k, f in figures.values()]
            failures = [
                f"{n:.0f} {k}" for k, n in run["statuses"].items() if n and k != "converged"
            ]
            solved = f"{run['solved']:.0f}/{run['instances']:.0f}"
            table.append([run["family"], run["solver"], solved, *cells, ", ".join(failures)])
        return table

    def __repr__(self) -> str:
        failed = (run for run in self.results if run.get("error"))
        notes = [f"{run['solver']} on {run['family']}: {run['error']}" for run in failed]
        notes += ["The comparison was interrupted."] * (not self.complete)
        return "\n".join([_tables.as_text(self._table()), *map(_tables.one_line, notes)])

    def to_csv(self, path: Destination = None) -> str:
        """The rows. Text that a spreadsheet would take for a formula gains a leading apostrophe."""
        keys = list(dict.fromkeys([*self.COLUMNS, *(key for row in self.rows for key in row)]))
        return write(_tables.as_csv([keys, *([*map(row.get, keys)] for row in self.rows)]), path)

    def to_markdown(self, path: Destination = None) -> str:
        """The printed table: median counts, the largest residual, and the times of a batch."""
        return write(_tables.as_markdown(self._table()), path)

    def to_latex(self, path: Destination = None) -> str:
        """The printed table as a `tabular`, which needs no package."""
        return write(_tables.as_latex(self._table()), path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the JSON that `load` reads, or the export for a `.csv`, `.md` or `.tex` file."""
        exports = {".csv": self.to_csv, ".md": self.to_markdown, ".tex": self.to_latex}
        if export := exports.get(Path(path).suffix.lower()):
            export(path)
        else:
            write(json.dumps(_encoded({"version": FORMAT_VERSION, **vars(self)})) + "\n", path)

    def plot_profile(self, path: Destination = None, *, cost: str = "operator_evals") -> Any:
        """Dolan and Moré's performance profile, as a Matplotlib figure.

        It shows the share of all instances that each solver solves within a factor of the least
        `cost`, which is `"operator_evals"`, `"steps"`, `"projections"` or `"seconds"`.
        """
        require_choice("cost", cost, tuple(_plots.LABELS))
        return _plots.profile(self, cost, path)

    def plot_convergence(
        self, path: Destination = None, *, x: str = "operator_evals", y: str = "residual"
    ) -> Any:
        """The median and quartiles over each family's instances, as a Matplotlib figure.

        `x` is `"operator_evals"`, `"steps"` or `"seconds"`, and `y` is `"residual"` or `"metric"`.
        """
        require_choice("x", x, ("operator_evals", "steps", "seconds"))
        require_choice("y", y, ("residual", "metric"))
        return _plots.convergence(self, x, y, path)


def _from_summary(data: dict[str, Any]) -> Report:
    """Version 1 says how many instances ended in each way, but not which."""
    settings = {"atol": data["tol"], "seed": data["seed"], "seeds": {data["family"]: data["seed"]}}
    machine = {key: data[key] for key in ("platform", "devices", "processes")}
    report = Report(settings, machine, complete=data.get("complete", True))
    shared = {key: data[key] for key in ("family", "n", "dtype")} | {"instances": data["batch"]}
    refusal = {"solved": 0, "statuses": {"refused": data["batch"]}}
    refused = [refusal | {"solver": k, "error": text} for k, text in data["refused"].items()]
    report.results = [shared | run for run in data["results"] + refused]
    for run in report.results:
        row = {key: run.get(key) if key in _TEXT else None for key in Report.COLUMNS}
        for status, count in run["statuses"].items():
            known = {"status": status, "converged": status == "converged"}
            report.rows += [row | known for _ in range(int(count))]
    return report


def _from_rows(data: dict[str, Any]) -> Report:
    report = Report(**{field.name: data[field.name] for field in dataclasses.fields(Report)})
    for numbers in (*report.rows, *(run.get("history", {}) for run in report.results)):
        numbers.update({k: _decoded(v) for k, v in numbers.items() if k not in _TEXT})
    if missing := {key for row in report.rows for key in Report.COLUMNS if key not in row}:
        raise KeyError(min(missing))
    return report


def load(path: str | os.PathLike[str]) -> Report:
    """Read the JSON of `Report.save`, or of `alvi-jax bench --json`."""
    content = Path(path).read_bytes()  # `json` detects UTF-16 and a byte order mark
    try:
        data = json.loads(content)
        if data["version"] not in (1, FORMAT_VERSION):
            raise ValueError(f"its version is {data['version']!r}, and this release reads 1 and 2")
        report = (_from_summary if data["version"] == 1 else _from_rows)(data)
        report._table()  # which reads every summary
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} cannot be read as a benchmark report: {reason}.") from None
    return report
