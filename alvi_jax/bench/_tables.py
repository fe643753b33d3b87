"""Tables in four notations. Whatever a name holds, it stays text in each."""

import csv
import io
import re
from typing import Any

Table = list[list[str]]  # with its header first

_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after the end of a row, these two would be its options
    "*": "{*}",
}


def one_line(text: str) -> str:
    return "".join(char if char.isprintable() else " " for char in text)


def as_text(table: Table) -> str:
    table = [list(map(one_line, row)) for row in table]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def as_markdown(table: Table) -> str:
    special = r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])"  # within a word, `_` is plain
    rows = [[re.sub(special, r"\\\g<0>", one_line(cell)) for cell in row] for row in table]
    rows.insert(1, ["---"] * len(table[0]))
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def as_latex(table: Table) -> str:
    def escaped(cell: str) -> str:
        return re.sub("-(?=-)", "-{}", one_line(cell).translate(str.maketrans(_LATEX)))

    header, *rows = (" & ".join(map(escaped, row)) + r" \\" for row in table)
    begin = r"\begin{tabular}{ll" + "r" * (len(table[0]) - 3) + "l}"
    return "\n".join([begin, r"\hline", header, r"\hline", *rows, r"\hline", "\\end{tabular}\n"])


def as_csv(table: list[list[Any]]) -> str:
    def inert(cell: Any) -> Any:
        """A spreadsheet would run such a cell as a formula."""
        formula = isinstance(cell, str) and re.match(r"[\t\r\n]|\s*[=+@-]", cell)
        return f"'{cell}" if formula else cell

    text = io.StringIO()
    csv.writer(text).writerows(map(inert, row) for row in table)
    return text.getvalue()
