"""The cells of a table in text: CSV, and whatever a spreadsheet makes of it."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Collection, Iterator, Sequence

from velflow._errors import InputError

_MOST_TITLE_LINES = 200
_DELIMITERS = (";", "\t", ",", "|", " ")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}(\{mark}[0-9]{{3}})+") for mark in ".,"}
_OTHER_MARK = {".": ",", ",": "."}


class LineError(InputError):
    """A fault on one line of a file; the reader adds the file's name."""

    def __init__(self, line: int, problem: str) -> None:
        super().__init__(f"line {line}: {problem}")
        self.line, self.problem = line, problem


def squeezed(name: str) -> str:
    """`name` in lower case, without blanks or punctuation."""
    return re.sub(r"[\W_]", "", name.lower())


def quoted(names: Sequence[str]) -> str:
    """Headings or labels for a message, the first few of them."""
    more = f" and {len(names) - 8:,} more" if len(names) > 8 else ""
    return ", ".join(repr(name[:40]) for name in names[:8]) + more


def split_rows(rows: list[str], first: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row from `first` on, with its line number."""
    rest = (" ".join(row.split()) if delimiter == " " else row for row in rows[first:])
    reader = csv.reader((f"{row}\n" for row in rest), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield first + reader.line_num, [cell.strip() for cell in row]
    except csv.Error as error:
        raise LineError(first + reader.line_num, f"{error}.") from None


def possible_headers(rows: list[str]) -> Iterator[tuple[int, str, list[str]]]:
    """Each early row's index, with each delimiter and the headings that it would give."""
    for index, row in enumerate(rows[:_MOST_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            text = row.lstrip("#% ")[:10_000]
            if delimiter == " ":
                text = re.sub(r"\s+(?=[(\[])", "", text)  # a unit belongs to the name before it
            yield index, delimiter, next(split_rows([text], 0, delimiter))[1]


def number(text: str, line: int) -> float:
    """A finite number in plain notation."""
    if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(text)):
        raise LineError(line, f"{text[:40]!r} is not a number.")
    return value


def numbers(
    cells: dict[str, list[str]], lines: list[int], delimiter: str, measured: Collection[str]
) -> dict[str, list[float]]:
    """The cells as numbers. Whether 1,500 is 1.5 or 1500 is settled by the file's other cells.

    Only in the `measured` columns may it be 1.5 for want of any other evidence.
    """
    cells = {role: [_ungrouped(cell) for cell in column] for role, column in cells.items()}
    marks = {_decimal_mark(cell) for column in cells.values() for cell in set(column)} - {None}
    if not marks and delimiter == ",":
        marks = {"."}
    values: dict[str, list[float]] = {}
    for role, column in cells.items():
        known: dict[str, float] = {}
        has_hundreds = any(cell.isdigit() and len(cell) > 2 for cell in column)
        for cell, line in zip(column, lines, strict=True):
            if cell in known:
                continue
            mark = _decimal_mark(cell) or next((mark for mark in ".," if mark in cell), ".")
            if cell.count(mark) > 1:
                mark = _OTHER_MARK[mark]
            elif _GROUPED[mark].fullmatch(cell):
                if len(marks) == 1:
                    mark = str(*marks)
                elif marks or has_hundreds or role not in measured:
                    raise LineError(
                        line,
                        f"{cell} may be {cell.replace(',', '.')} or {cell.replace(mark, '')}. "
                        "Save the numbers without thousands separators, and with one decimal mark.",
                    )
            whole, point, fraction = cell.partition(mark)
            if _GROUPED[_OTHER_MARK[mark]].fullmatch(whole):
                whole = whole.replace(_OTHER_MARK[mark], "")
            known[cell] = number(f"{whole}{point and '.'}{fraction}", line)
        values[role] = [known[cell] for cell in column]
    return values


def _ungrouped(cell: str) -> str:
    """Without the blanks or apostrophes that group thousands, and with a plain minus sign."""
    if cell.replace(".", "", 1).isdigit():
        return cell
    return re.sub(r"(?<=[0-9])[\s'’](?=[0-9]{3}(?![0-9]))", "", cell).replace("−", "-")


def _decimal_mark(cell: str) -> str | None:
    """The decimal mark of a cell that leaves no doubt of it."""
    mark = max(".,", key=cell.rfind)
    return mark if mark in cell and not _GROUPED[mark].fullmatch(cell) else None
