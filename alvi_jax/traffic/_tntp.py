"""The TNTP format of the Transportation Networks for Research collection."""

import functools
import itertools
import math
import re
from collections.abc import Iterator

import numpy as np

from ._tables import Link, Links, Trips, link_number
from ._text import Text, quoted
from ._tntp_rows import link_rows

MAX_COUNT = 10_000_000  # of zones, nodes or links

_ZONES, _NODES, _LINKS = "NUMBER OF ZONES", "NUMBER OF NODES", "NUMBER OF LINKS"
_FIRST_THRU, _TOTAL, _END = "FIRST THRU NODE", "TOTAL OD FLOW", "END OF METADATA"
_SWAPPED = "The files may be swapped: the network file comes first, then the trips file."
_MAX_TITLE_LINES = 100  # searched for a tag, to tell the format
_TAG = re.compile(r"[\s,;|]*<([^<>]*)>(.*)")
_ORIGIN = re.compile(r"origin[\s,;|]*([+-]?[0-9][^\s;:,|]*)\s*:?", re.IGNORECASE)
_TRIPS = re.compile(r"([^\s;:,|]+)(?:[\s,;|]*:[\s,;|]*|\s*,\s*)([^\s;:|]*[^\s;:,|])")
_SEPARATORS = re.compile(r"[\s;,|]*")


class _Metadata:
    """The tags at the head of a file, and the lines that follow them."""

    def __init__(self, text: Text) -> None:
        self._text = text
        self._tags: dict[str, tuple[str, int]] = {}
        lines = text.lines()
        for line in lines:
            if not (match := _TAG.fullmatch(line)):
                if not self._tags and not _ORIGIN.match(line):
                    continue  # a title
                self.first, self.body = line, itertools.chain([line], lines)
                return
            tag, value = (
                " ".join(match[1].upper().replace("_", " ").split()),
                match[2].strip(" \t\xa0;,|"),
            )
            if self._tags.setdefault(tag, (value, text.line))[0] != value and "HEADER" not in tag:
                raise text.error(f"<{tag}> differs from its value on line {self.line(tag)}.")
        if _END not in self._tags:
            raise text.error(f"the file ends before <{_END}>. It is empty, truncated or not TNTP.")
        self.first, self.body = "", iter(())

    def __contains__(self, tag: str) -> bool:
        return tag in self._tags

    def line(self, tag: str) -> int:
        return self._tags[tag][1]

    def token(self, tag: str) -> str:
        if tag not in self:
            raise self._text.error(
                f"expected <{tag}> among the metadata, before {quoted(self.first)}."
                if self.first
                else f"the metadata lack <{tag}>."
            )
        return self._tags[tag][0]

    def number(self, tag: str) -> float:
        return self._text.number(self.token(tag), f"<{tag}>", self.line(tag))

    def count(self, tag: str) -> int:
        value = self._text.integer(self.token(tag), f"<{tag}>", self.line(tag))
        if not 0 <= value <= MAX_COUNT:
            raise self._text.error(
                f"<{tag}> must be between 0 and the limit of {MAX_COUNT:,}, got {value}.",
                self.line(tag),
            )
        return value


def is_tntp(text: Text) -> bool:
    named = text.path.lower().removesuffix(".gz").endswith(".tntp")
    return named or any(map(_TAG.fullmatch, itertools.islice(text.lines(), _MAX_TITLE_LINES)))


def read_links(text: Text) -> Links:
    metadata = _Metadata(text)
    if _LINKS not in metadata and (_TOTAL in metadata or _ORIGIN.match(metadata.first)):
        raise text.error(f"this is a trips file. {_SWAPPED}")
    zones, nodes = metadata.count(_ZONES), metadata.count(_NODES)
    if zones > nodes:
        raise text.error(f"there are {zones} zones but only {nodes} nodes.", metadata.line(_ZONES))
    rows = _read_rows(text, metadata)
    labels = np.array([(link.tail, link.head) for link in rows])
    _check_count(text, labels, np.array([link.line for link in rows]), "node", _NODES, nodes)
    if labels.min() > 0 and labels.max() < nodes:
        cause = f"<{_NODES}> is {nodes}, but no link has a node above {labels.max()}."
        text.warn(cause, metadata.line(_NODES))
    toll_factor, distance_factor = (
        metadata.number(tag) if tag in metadata else None
        for tag in ("TOLL FACTOR", "DISTANCE FACTOR")
    )
    text.check_decimal_marks()
    return Links(
        text=text,
        rows=rows,
        first_thru_node=_first_thru_node(text, metadata, labels),
        toll_factor=toll_factor,
        distance_factor=distance_factor,
        zones=zones,
    )


def _read_rows(text: Text, metadata: _Metadata) -> list[Link]:
    declared, rows = metadata.count(_LINKS), []
    claim = f"<{_LINKS}> on line {metadata.line(_LINKS)} declares {declared}"
    for cells in link_rows(text, metadata.body):
        if len(rows) == declared:
            raise text.error(f"this is link {declared + 1}, but {claim}.")
        length = link_number(text, cells, "length", math.nan)
        link = Link(
            line=text.line,
            tail=text.integer(cells["tail"], "a node"),
            head=text.integer(cells["head"], "a node"),
            capacity=link_number(text, cells, "capacity", None),
            length=length,
            time=link_number(text, cells, "time", math.inf if length == 0 else None),
            b=link_number(text, cells, "b", None),
            power=link_number(text, cells, "power", None),
            toll=link_number(text, cells, "toll", 0.0),
        )
        rows.append(link)
    if len(rows) < declared:
        raise text.error(
            f"the file ends after {len(rows)} links, but {claim}. It may be truncated."
        )
    if not rows:
        raise text.error("the network has no links.")
    return rows


def _check_count(
    text: Text, labels: np.ndarray, lines: np.ndarray, kind: str, tag: str, count: int
) -> None:
    """Any numbers will do, but not more of them than the file declares. A row has two labels."""
    if (distinct := np.unique(labels).size) > count:
        row, side = np.argwhere((labels < 1) | (labels > count))[0]
        raise text.error(
            f"unknown {kind} {labels[row, side]}: <{tag}> is {count}, but the file has {distinct}.",
            int(lines[row]),
        )


def _first_thru_node(text: Text, metadata: _Metadata, labels: np.ndarray) -> int | None:
    first, nodes = 1, metadata.count(_NODES)
    if _FIRST_THRU in metadata:
        line = metadata.line(_FIRST_THRU)
        first = text.integer(metadata.token(_FIRST_THRU), f"<{_FIRST_THRU}>", line)
        cause = f"<{_FIRST_THRU}> is {first}, but"
        if not 0 <= first <= max(nodes, labels.max()) + 1:
            raise text.error(f"{cause} there are only {nodes} nodes, up to {labels.max()}.", line)
        if 1 < first < labels.min():
            text.warn(f"{cause} no node has a lower number, so routes may pass through all.", line)
    else:
        cause = f"<{_FIRST_THRU}> is missing, so routes may pass through all zones."
        text.warn(cause, metadata.line(_ZONES))
    # 1 says that every node can be passed, also where nodes are numbered from zero.
    return None if first <= 1 and labels.min() < first else first


def read_trips(text: Text, links: Links) -> Trips:
    metadata = _Metadata(text)
    if _LINKS in metadata and not _ORIGIN.match(metadata.first):
        raise text.error(f"this is a network file. {_SWAPPED}", metadata.line(_LINKS))
    zones = metadata.count(_ZONES)
    if links.zones not in (None, zones):
        cause = f"<{_ZONES}> is {zones}, but the network file has {links.zones}."
        # The count says which nodes are zones only if the nodes are numbered from 1.
        if any(1 in (link.tail, link.head) for link in links.rows):
            raise text.error(cause, metadata.line(_ZONES))
        text.warn(cause, metadata.line(_ZONES))
    trips = _read_entries(text, metadata.body)
    total = metadata.number(_TOTAL) if _TOTAL in metadata else None
    text.check_decimal_marks()
    columns = trips.columns()
    labels = np.array(list(trips.zones), int)[columns[:2].T]
    _check_count(text, labels, columns[2], "zone", _ZONES, max(zones, links.zones or 0))
    trips.check_repeats()
    if total is None:
        cause = f"<{_TOTAL}> is missing, so a truncated file would go unnoticed."
        text.warn(cause, metadata.line(_ZONES))
    else:
        _check_total(text, metadata, total, trips.demand)
    return trips


def _check_total(text: Text, metadata: _Metadata, total: float, demand: np.ndarray) -> None:
    found = math.fsum(demand)
    excess = abs(found - total) - _half_last_digit(metadata.token(_TOTAL)) - 1e-9 * found
    if excess <= 0:
        return
    cause = (
        f"the trips end here and sum to {found:.12g}, but <{_TOTAL}> on line "
        f"{metadata.line(_TOTAL)} declares {total:.12g}."
    )
    # The total may have been taken before the entries were rounded, whose errors mostly cancel.
    unit = next((10.0**-d for d in range(1, 9) if np.all(demand.round(d) == demand)), 0.0)
    if excess > unit * math.sqrt(np.count_nonzero(demand)) or not text.last.endswith(";"):
        raise text.error(f"{cause} The file is truncated, or the total needs correcting.")
    text.warn(f"{cause} Rounding could explain the difference.", text.line)


def _read_entries(text: Text, lines: Iterator[str]) -> Trips:
    trips, origin = Trips(text), None
    zone = functools.cache(lambda token: text.integer(token, "a zone"))
    for line in lines:
        position = 0
        while (position := _skip_separators(line, position)) < len(line):
            if match := _ORIGIN.match(line, position):
                origin = zone(match[1])
            elif origin is not None and (match := _TRIPS.match(line, position)):
                trips.add(origin, zone(match[1]), match[2])
            elif origin is None and line[position].isalpha():
                break  # a title
            else:
                expected = "'Origin' and a zone" if origin is None else "'zone : demand;'"
                raise text.error(
                    f"expected {expected}, got {quoted(line[position:])}. The line is truncated "
                    f"or malformed."
                )
            position = match.end()
    return trips


def _skip_separators(line: str, position: int) -> int:
    match = _SEPARATORS.match(line, position)
    return match.end() if match else position


def _half_last_digit(token: str) -> float:
    """How far rounding can have moved a printed number."""
    mantissa, _, exponent = token.lower().replace(",", ".").partition("e")
    decimals = len(mantissa.partition(".")[2])
    return float(f"0.{'0' * decimals}5e{exponent or 0}")
