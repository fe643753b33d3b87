"""Lines and numbers of a text file, however it was saved."""

import codecs
import io
import math
import os
import re
import warnings
from collections.abc import Iterator

MAX_BYTES = 256 * 2**20

_MARKS = (  # UTF-32's mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_COMMENT = re.compile(r"[~#]")
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
_INVISIBLE = "\ufeff\x1a"  # a stray byte-order mark, and the end-of-file mark of DOS


def quoted(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "...")


class Text:
    """A file that is read once, line by line, and whose errors name their place."""

    def __init__(self, name: str, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"`{name}` must be the path of a file, got {path!r}.")
        self.path, self.line = os.fspath(path), 1
        self.last = ""  # the last line with any content
        self._data = self._load()
        self._point: tuple[int, str] | None = None  # the first number with a decimal point
        self._comma: tuple[int, str] | None = None
        self._comma_is_decimal = False

    def _load(self) -> bytes:
        with open(self.path, "rb") as file:
            size, chunks = os.fstat(file.fileno()).st_size, []
            # A pipe does not know its size, so the bytes are counted too.
            while size <= MAX_BYTES and (chunk := file.read(2**16)):
                chunks.append(chunk)
                size = max(size, 2**16 * (len(chunks) - 1) + len(chunk))
        if size > MAX_BYTES:
            raise ValueError(f"{self.path}: the file exceeds the limit of {MAX_BYTES >> 20} MiB.")
        return b"".join(chunks)

    def _encoding(self) -> str:
        for mark, encoding in _MARKS:
            if self._data.startswith(mark):
                return encoding
        even, odd = self._data[0:400:2].count(0), self._data[1:400:2].count(0)
        if max(even, odd) > len(self._data[:400]) / 4:
            return "utf-16-le" if odd > even else "utf-16-be"
        try:
            self._data.decode()
        except UnicodeDecodeError:
            return "cp1252"  # the data is ASCII, so the choice of code page affects only comments
        return "utf-8"

    def lines(self) -> Iterator[str]:
        """The lines that hold anything besides a comment. `line` is the number of the last."""
        stream = io.TextIOWrapper(io.BytesIO(self._data), self._encoding(), errors="replace")
        for self.line, raw in enumerate(stream, 1):  # noqa: B020
            if content := _COMMENT.split(raw, maxsplit=1)[0].strip().strip(_INVISIBLE).strip():
                self.last = content
                yield content

    def error(self, cause: str, line: int | None = None) -> ValueError:
        return ValueError(f"{self.path}, line {line or self.line}: {cause}")

    def warn(self, cause: str, line: int) -> None:
        warnings.warn(f"{self.path}, line {line}: {cause}", stacklevel=4)

    def number(self, token: str, what: str, line: int | None = None) -> float:
        """Read a comma as a decimal mark for now; `check_decimal_marks` has the last word."""
        token, line = token.replace("\u2212", "-"), line or self.line
        if not _NUMBER.fullmatch(token):
            hint = (
                " Remove any thousands separators." if re.search("[0-9][,.'][0-9]", token) else ""
            )
            raise self.error(f"{what} must be a number, got {quoted(token)}.{hint}", line)
        if "," in token:
            self._comma = self._comma or (line, token)
            self._comma_is_decimal |= not _GROUPED.fullmatch(token)
        elif "." in token:
            self._point = self._point or (line, token)
        value = float(token.replace(",", "."))
        if not math.isfinite(value):
            raise self.error(f"{what} is too large for floating point: {quoted(token)}.", line)
        return value

    def integer(self, token: str, what: str, line: int | None = None) -> int:
        # "1.000" could be a thousand, but "1.0" is how some programs write 1.
        if not (match := re.fullmatch(r"([+-]?[0-9]{1,18})(?:[.,](?!000$)0*)?", token)):
            raise self.error(f"{what} must be a whole number, got {quoted(token)}.", line)
        return int(match[1])

    def check_decimal_marks(self) -> None:
        """Commas are decimal marks if no number has a point and one cannot be a thousands group."""
        if self._comma is None or (self._comma_is_decimal and self._point is None):
            return
        line, token = self._comma
        reason = "it may be a decimal comma or a thousands separator"
        if self._point is not None:
            reason += f", and {quoted(self._point[1])} on line {self._point[0]} has a point"
        raise self.error(
            f"the comma in {quoted(token)} is ambiguous: {reason}. Write every number with a "
            f"decimal point and no thousands separator.",
            line,
        )
