"""Tables in CSV, whose columns are known by their names."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from ._columns import meanings, plain
from ._tables import Label
from ._text import Text, quoted

_SEPARATORS = ",;\t| "
_MAX_TITLE_LINES = 100  # searched for a header, besides empty ones
_TRUTH: dict[str, bool] = dict.fromkeys(("1", "1.0", "true", "t", "yes", "y"), True)
_TRUTH |= dict.fromkeys(("0", "0.0", "false", "f", "no", "n"), False)
# Numbers, also as a spreadsheet may have mangled them, and marks for a missing value.
_NO_NAME = re.compile(r"(?i)(?!\d{19,}$)\W?[\d\s.,']+(e[+-]\d+)?|\W*|n/?a|null|none|#.*")


def beside(path: str | Path, *names: str) -> Path | None:
    """Another table in the same folder."""
    files = sorted(Path(path).parent.glob("*"))
    return next((file for file in files if file.name.lower().removesuffix(".gz") in names), None)


def _cells(text: Text, lines: Iterator[str], separator: str) -> Iterator[list[str]]:
    try:
        for row in csv.reader(lines, delimiter=separator, skipinitialspace=True):
            yield [cell.strip() for cell in row]
    except csv.Error as error:
        raise text.error(f"{error}. A quotation mark may be left open.") from None


def _header(
    text: Text, lines: Iterator[str], names: dict[str, str], needed: tuple[str, ...]
) -> tuple[list[str], list[str], str]:
    """The names in the first line that has all those needed, their meanings, and its separator."""
    known, nearest = meanings(names), (0, 1, list(needed), [])
    for line in itertools.islice(filter(plain, lines), _MAX_TITLE_LINES):
        for separator in _SEPARATORS:
            header = next(_cells(text, iter([line]), separator))
            columns = [known.get(plain(name), "") for name in header]
            if not (missing := [column for column in needed if column not in columns]):
                return header, columns, separator
            if (score := len(needed) - len(missing) + 0.5 * (len(header) > 1)) > nearest[0]:
                nearest = score, text.line, missing, header
    _, number, missing, header = nearest
    found = f"This line has {quoted(', '.join(header), 200)}." if header else "It has no table."
    wanted = ", ".join(names[column].split()[0] for column in missing)
    raise text.error(f"found no header with the columns {wanted}. {found}", number)


class Table:
    """Iterating gives the cells of each row by their meaning. NaN is GMNS's empty cell."""

    def __init__(self, text: Text, names: dict[str, str], needed: tuple[str, ...]) -> None:
        self.text, self._lines = text, text.raw_lines()
        self.header, columns, self._separator = _header(text, self._lines, names, needed)
        self.line = text.line
        self._places: dict[str, int] = {}
        self._labels: dict[str, Label] = {}
        self._spellings: dict[int, str] = {}
        for column in filter(columns.__contains__, names):
            places = [index for index, meaning in enumerate(columns) if meaning == column]
            own = [i for i in places if plain(self.header[i]) == plain(names[column].split()[0])]
            # Beside GMNS's own name for a link's number, another name is someone's extra column.
            if len(places) > 1 and (column in needed or len(own) != 1):
                both = " and ".join(self.header[index] for index in places)
                raise text.error(f"the columns {both} mean the same. Remove or rename all but one.")
            self._places[column] = (own or places)[0]
        self.names = {column: self.header[index] for column, index in self._places.items()}

    def __iter__(self) -> Iterator[dict[str, str]]:
        text, header = self.text, self.header
        width = max(index for index, name in enumerate(header) if name) + 1
        for row in _cells(text, self._lines, self._separator):
            if not any(row) or row == header:
                continue
            if row[0].startswith("#"):
                if len(row) >= width and any(row[1:]) and self._separator != " ":
                    text.warn("this row starts with #, so it is skipped as a remark.", text.line)
                continue
            if len(row) < width or any(row[len(header) :]):
                raise text.error(
                    f"the header has {width} columns, but this row has {len(row)}: "
                    f"{quoted(self._separator.join(row))}. It is truncated, or a value holds the "
                    f"separator."
                )
            yield {c: "" if row[i].lower() == "nan" else row[i] for c, i in self._places.items()}
        text.check_decimal_marks()

    def truth(self, cells: dict[str, str], column: str) -> bool | None:
        """None for an empty cell or an absent column."""
        if (token := cells.get(column, "")) and token.lower() not in _TRUTH:
            cause = f"{self.names[column]} must be true or false, got {quoted(token)}."
            raise self.text.error(cause)
        return _TRUTH.get(token.lower())

    def label(self, token: str, kind: str) -> Label:
        """The number or the name of a node or a zone."""
        if token in self._labels:
            return self._labels[token]
        if not _NO_NAME.fullmatch(token):
            return self._labels.setdefault(token, unicodedata.normalize("NFC", token))
        number = self.text.integer(token, f"a {kind} that has no name")
        digits = re.split("[.,]", token.lstrip("+"))[0]
        if kind == "node" and (other := self._spellings.setdefault(number, digits)) != digits:
            raise self.text.error(f"the nodes {other} and {digits} have one number. Rename one.")
        return self._labels.setdefault(token, number)
