"""Links, as the General Modeling Network Specification and AequilibraE describe them."""

import functools
import math
import re

from ._columns import CSV_LINK_NAMES, meanings, plain
from ._csv import Table
from ._tables import Link, Links, link_number
from ._text import Text, quoted
from ._units import length_scale, time_scale

_DEFAULT_B, _DEFAULT_POWER = 0.15, 4.0  # of the Bureau of Public Roads
_LONG = 180.0  # minutes on the average link, which is what metres read as kilometres give
_CARS = set("all auto autos automobile car cars drive motorvehicle sov".split())
_OTHERS = set(
    "bicycle bike bus ferry foot hov hov2 hov3 none parking ped pedestrian rail railway shoulder "
    "taxi tram transit truck walk".split()
)
_COMPASS = re.compile(r"(([nsew]|north|south|east|west)[ -]?){1,2}(b|bound)?", re.IGNORECASE)


def read_links(table: Table) -> Links:
    text, rows, reverses, barred, derived = table.text, [], [], [], []
    known = meanings(CSV_LINK_NAMES).keys() | {"traveltime"}
    for name in table.header:
        if plain(name) not in known and re.sub("^(ab|ba)|(ab|ba)$", "", plain(name)) in known:
            raise text.error(
                f"{name} holds for one direction, which is not read. Give each direction a row of "
                f"its own, and remove the column."
            )
    scale = functools.cache(lambda of: of(table))  # a unit counts only if its column is used
    for cells in table:
        if not _admits_cars(table, cells):
            barred.append(text.line)
            continue
        length = link_number(text, cells, "length", math.nan)
        capacity = _capacity(text, cells)
        if cells.get("time"):
            time = link_number(text, cells, "time", None) * scale(time_scale)
        elif not (cells.get("length") and cells.get("speed")):
            cause = "the link has no free-flow time. Give vdf_fftt, or length and free_speed."
            raise text.error(cause)
        elif speed := link_number(text, cells, "speed", None):
            derived.append(time := 60 * length / speed * scale(length_scale))
        else:
            time = math.inf
        link = Link(
            line=text.line,
            tail=table.label(cells["tail"], "node"),
            head=table.label(cells["head"], "node"),
            capacity=capacity,
            length=length,
            time=time,
            b=link_number(text, cells, "b", _DEFAULT_B),
            power=link_number(text, cells, "power", _DEFAULT_POWER),
            toll=link_number(text, cells, "toll", 0.0),
        )
        direction, reverse = _direction(table, cells), link._replace(tail=link.head, head=link.tail)
        rows.append(reverse if direction < 0 else link)
        if direction == 0:
            reverses.append(reverse)
    if sum(derived) > _LONG * len(derived):
        cause = f"the average link takes {sum(derived) / len(derived):.0f} minutes."
        text.warn(f"{cause} If that is wrong, give units, as in 'length (m)'.", table.line)
    return Links(text, rows + reverses, barred=tuple(barred))


def _capacity(text: Text, cells: dict[str, str]) -> float:
    """GMNS gives the capacity of one lane."""
    if cells.get("total_capacity"):
        return link_number(text, cells, "total_capacity", None)
    if "capacity" not in cells:
        raise text.error("the link has no capacity. Add a column of that name.")
    lanes = link_number(text, cells, "lanes", 1.0)
    return link_number(text, cells, "capacity", None) * lanes if lanes else 0.0


def _direction(table: Table, cells: dict[str, str]) -> int:
    """1 from tail to head, -1 back, 0 both ways. GMNS's `dir_flag` orients only the geometry."""
    directed, token = table.truth(cells, "directed"), cells.get("direction", "")
    if not token or _COMPASS.fullmatch(token):
        return int(directed is not False)
    name = table.names["direction"]
    if (direction := table.text.number(token, name)) not in (-1, 0, 1):
        raise table.text.error(f"{name} must be 1, -1 or 0, got {quoted(token)}.")
    if directed == (direction == 0):
        raise table.text.error(f"{name} is {token}, but directed is {cells['directed']}.")
    return int(direction)


def _admits_cars(table: Table, cells: dict[str, str]) -> bool:
    column = "uses" if cells.get("uses") else "modes"
    uses = set(map(plain, re.split("[,;|]", token := cells.get(column, "")))) - {""}
    if not uses or uses & _CARS:
        return True
    if uses <= _OTHERS:
        return False
    if column == "modes" and token.isalpha() and len(set(token)) == len(token):
        return "c" in token.lower()  # AequilibraE gives each mode a letter
    raise table.text.error(
        f"cannot tell whether {table.names[column]} {quoted(token)} admits cars. Add 'auto' to the "
        f"list if it does, or write 'none'."
    )
