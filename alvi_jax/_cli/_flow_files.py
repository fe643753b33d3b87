"""Link flows, written in the format that a file's suffix names."""

import csv
import gzip
import json
import math
from pathlib import Path
from typing import IO, Any

from .._run.solution import STATUS_NAMES, status_code
from ..traffic import Assignment, Network
from ..traffic._network import labels_of

FORMATS = (".csv", ".tsv", ".json", ".tntp")

_JSON_VERSION = 1
_COLUMNS = ("from", "to", "flow", "time", "system_flow", "system_time")
# Any other suffix gets CSV. Under one of these, that would be a file that no program can open.
_FOREIGN = (
    ".arrow .bz2 .db .dbf .feather .geojson .gpkg .h5 .hdf5 .html .jsonl .mat .npy .npz .ods .omx "
    ".parquet .pdf .pkl .png .shp .sqlite .xls .xlsx .xml .xz .yaml .yml .zip"
).split()


def format_of(path: Path) -> str:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in _FOREIGN:
        raise ValueError(f"--output cannot write {suffix} files. Use one of {', '.join(FORMATS)}.")
    return suffix if suffix in FORMATS else ".csv"


def write_flows(path: Path, form: str, network: Network, results: dict[str, Assignment]) -> None:
    """`results` has the user equilibrium under "user", and may have the optimum under "system"."""
    columns = [labels_of(network, network.tails), labels_of(network, network.heads)]
    for result in results.values():
        columns += [result.link_flows.tolist(), result.link_times.tolist()]
    columns += [[None] * network.tails.size] * (len(_COLUMNS) - len(columns))
    rows = list(zip(*columns, strict=True))
    opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
    with opener(path, "wt", newline="", encoding="utf-8") as file:
        if form == ".json":
            _write_json(file, rows, results)
            return
        writer = csv.writer(file, delimiter="," if form == ".csv" else "\t", lineterminator="\n")
        if form == ".tntp":
            costs = (results["user"].link_times + network.tolls).tolist()
            writer.writerow(("From", "To", "Volume", "Cost"))
            writer.writerows(zip(*columns[:3], costs, strict=True))
        else:
            writer.writerows([_COLUMNS, *rows])


def _write_json(file: IO[str], rows: list[Any], results: dict[str, Assignment]) -> None:
    def finite(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    document: dict[str, Any] = {"version": _JSON_VERSION, "user": None, "system": None}
    for objective, result in results.items():
        document[objective] = {
            "status": STATUS_NAMES[int(status_code(result.status))],
            "relative_gap": finite(float(result.relative_gap)),
            "total_time": finite(float(result.total_time)),
        }
    document["links"] = [dict(zip(_COLUMNS, map(finite, row), strict=True)) for row in rows]
    json.dump(document, file, indent=1)
    file.write("\n")
