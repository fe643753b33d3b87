"""The units of a table of links, from its header or from GMNS's `config.csv`."""

import re
from typing import NamedTuple

from ._columns import CONFIG_NAMES, plain, unit_of
from ._csv import Table, beside
from ._text import Text, quoted


def _sizes(sizes: dict[str, float]) -> dict[str, float]:
    return {name: size for names, size in sizes.items() for name in names.split()}


_KM, _MILE, _FOOT = 1000.0, 1609.344, 0.3048
_METRES = _sizes({"m meter meters metre metres": 1, "mi mile miles": _MILE, "ft foot feet": _FOOT})
_METRES |= _sizes({"km kms kilometer kilometers kilometre kilometres": _KM})
_MINUTES = _sizes({"s sec secs second seconds": 1 / 60, "min mins minute minutes": 1})
_MINUTES |= _sizes({"h hr hrs hour hours": 60})
_METRES_AN_HOUR = {
    length + per + time: metres * (60 / minutes)
    for length, metres in _METRES.items()
    for per in ("", "p", "per")
    for time, minutes in _MINUTES.items()
    if length + time not in ("mh", "mhr")  # these may mean miles
} | _sizes({"kph": _KM, "mph mphr": _MILE, "fps": 3600 * _FOOT})
_KNOWN = {
    "length": (_METRES, "m, km, ft or mi"),
    "speed": (_METRES_AN_HOUR, "km/h, mph, m/s or ft/s"),
    "time": (_MINUTES, "s, min or h"),
}


class _Unit(NamedTuple):
    name: str
    text: Text
    line: int

    def size(self, column: str) -> float:
        sizes, usual = _KNOWN[column]
        if (size := sizes.get(plain(self.name))) is None:
            cause = f"the unit {quoted(self.name)} of the {column} is not known. Use {usual}."
            raise self.text.error(cause, self.line)
        return size


def time_scale(links: Table) -> float:
    """The minutes in one unit of the time column."""
    return _Unit(unit_of(links.names["time"]) or "min", links.text, links.line).size("time")


def length_scale(links: Table) -> float:
    """The hours that one unit of length takes at one unit of speed."""
    named = {column: unit_of(links.names[column]) for column in CONFIG_NAMES}
    units = {column: _Unit(name, links.text, links.line) for column, name in named.items() if name}
    if len(units) < 2:
        units = _configured(links.text.path) | units
    sizes = {column: unit.size(column) for column, unit in units.items()}
    if len(sizes) == 2:
        return sizes["length"] / sizes["speed"]
    for column, unit in units.items():
        if sizes[column] not in (_KM, _MILE):  # only these suggest the other unit
            other = "speed" if column == "length" else "length"
            cause = f"the {column} is in {quoted(unit.name)}, but the {other} has no unit."
            raise unit.text.error(f"{cause} Give both, in the header or in config.csv.", unit.line)
    return 1.0


def _configured(links_path: str) -> dict[str, _Unit]:
    if (path := beside(links_path, "config.csv")) is None:
        return {}
    text = Text("config.csv", path)
    content = plain("".join(text.raw_lines()))
    if content and "longlength" not in content and "speed" not in content:
        return {}  # another program's settings
    table = Table(text, CONFIG_NAMES, ("length",) if "longlength" in content else ("speed",))
    rows = [{c: _Unit(x, text, text.line) for c, x in cells.items() if x} for cells in table]
    if len(rows) != 1:
        raise text.error(f"there must be one row below the header, got {len(rows)}.")
    return rows[0]


def check_periods(links: Table, demand: Table) -> None:
    """A flow is divided by a capacity, so both must count over the same time."""
    names = (
        links.names.get("total_capacity", links.names.get("capacity", "")),
        demand.names["demand"],
    )
    per = r"(?:/|per\b|^vp|^pcp)\s*([0-9]*\s*[smhdwy])"
    found = [re.search(per, unit_of(name).lower()) for name in names]
    if len({match[1] for match in found if match}) > 1:
        cause = f"{names[1]} and the links' {names[0]} count over different times. Convert one."
        raise demand.text.error(cause, demand.line)
