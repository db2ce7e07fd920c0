"""Picks as a table with a header: CSV, and whatever a spreadsheet makes of it."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import accumulate

from velflow._errors import InputError
from velflow.formats.picks import headings
from velflow.formats.picks.headings import LABELS, Column, columns_to_read, quoted, squeezed
from velflow.formats.picks.listing import Function, LineError, Listing, decimal, number

_DELIMITERS = (";", "\t", ",", "|", " ")
_MOST_TITLE_LINES = 200
_MEASURED = ("time", "velocity")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}(\{mark}[0-9]{{3}})+") for mark in ".,"}
_OTHER_MARK = {".": ",", ",": "."}


def parse(text: str) -> Listing:
    """Read the columns that the header names, whatever their order and whatever else there is."""
    rows = text.split("\n")
    first, delimiter, header, columns = _find_header(rows)
    listing = Listing(remarks=" ".join(rows[:first]), is_interval=columns["velocity"].is_interval)
    units = {role: columns[role].unit for role in _MEASURED}
    table: list[list[str]] = []
    for line, row in _rows(rows, first + 1, delimiter):
        if not any(row) or row[0].startswith("#") or row == header:
            continue
        # Blanks cannot show which cell is empty, so there the count must be exact.
        if any(row[len(header) :]) or (delimiter == " " and len(row) != len(header)):
            raise LineError(line, f"there are {len(row)} values, under {len(header)} headings.")
        row += [""] * (len(header) - len(row))
        named = not listing.line and {
            role: headings.SPELLINGS[role].get(squeezed(row[columns[role].position]))
            for role in _MEASURED
        }
        if named and all(named.values()) and not any(units.values()):
            units = named  # a row of units beneath the header
            continue
        for role, column in columns.items():
            if not row[column.position] and role not in LABELS:
                raise LineError(line, f"the {role} is missing. Fill it in, or remove the line.")
        listing.line.append(line)
        table.append(row)
    cells = {role: [row[column.position] for row in table] for role, column in columns.items()}
    for role in LABELS:
        labels = cells.pop(role, None)
        if labels and labels != cells.get("inline"):
            # A spreadsheet's merged cells are saved with the name in the first alone.
            filled = accumulate(labels, lambda above, label: label or above)
            listing.labels[columns[role].heading] = list(filled)
    values = _numbers(cells, listing.line, delimiter)
    listing.time, listing.velocity = values.pop("time"), values.pop("velocity")
    listing.eta = values.pop("eta", None)
    listing.keys = values
    listing.time_unit, listing.velocity_unit = units["time"], units["velocity"]
    listing.unread = [
        header[at] for at in headings.unrecognised(header) if len({row[at] for row in table}) > 1
    ]
    return listing


def _rows(rows: list[str], first: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row from `first` on, with its line number."""
    rest = (" ".join(row.split()) if delimiter == " " else row for row in rows[first:])
    reader = csv.reader((f"{row}\n" for row in rest), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield first + reader.line_num, [cell.strip() for cell in row]
    except csv.Error as error:
        raise LineError(first + reader.line_num, f"{error}.") from None


def _find_header(rows: list[str]) -> tuple[int, str, list[str], dict[str, Column]]:
    nearest: tuple[int, int, list[str]] = (-1, 0, [])
    for index, row in enumerate(rows[:_MOST_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            text = row.lstrip("#% ")[:10_000]
            if delimiter == " ":
                text = re.sub(r"\s+(?=[(\[])", "", text)  # a unit belongs to the name before it
            header = next(_rows([text], 0, delimiter))[1]
            found = columns_to_read(header)
            if _is_headed(rows, index, delimiter, len(header)):
                nearest = max(nearest, (len(found), index, header), key=lambda each: each[:2])
            if not set(_MEASURED) <= set(found) or _is_title(rows, index, delimiter):
                continue
            for role, columns in found.items():
                if len(columns) > 1 and role not in LABELS:
                    twice = [column.heading for column in columns]
                    raise LineError(index + 1, f"the columns {twice} say the same thing: keep one.")
            if ("inline" in found) != ("crossline" in found) and "cmp" not in found:
                raise LineError(
                    index + 1,
                    f"give both an inline and a crossline column, or a cdp.{_unknown(header)}",
                )
            return index, delimiter, header, {role: each[0] for role, each in found.items()}
    if header := nearest[2]:
        missing = " or ".join(role for role in _MEASURED if role not in columns_to_read(header))
        if missing:
            raise LineError(
                nearest[1] + 1,
                f"no picks were found, as no heading names the {missing}.{_unknown(header)} "
                f"Use {headings.UNDERSTOOD}.",
            )
    raise InputError(
        "no picks were found. A table needs a header such as `cdp,time_s,velocity_m_s` "
        "(`inline,crossline,...` in 3-D); a Seismic Unix file, `tnmo=` and `vnmo=`; "
        "and a VFUNC file, VFUNC cards."
    )


def _unknown(header: list[str]) -> str:
    names = [header[at] for at in headings.unrecognised(header)]
    return f" Not recognised: {quoted(names)}." if names else ""


def _is_headed(rows: list[str], index: int, delimiter: str, width: int) -> bool:
    """Whether this row is words, with as many cells beneath it that hold numbers."""
    beneath = (row for _, row in _rows(rows[index + 1 : index + 4], 0, delimiter))
    has_numbers = any(
        len(row) == width and sum(bool(re.match(r"-?[0-9]", cell)) for cell in row) > 1
        for row in beneath
    )
    return has_numbers and not re.search(rf"(^|{re.escape(delimiter)})\s*-?[0-9]", rows[index])


def _is_title(rows: list[str], index: int, delimiter: str) -> bool:
    """A title may speak of time and velocity too, but then the real header follows it."""
    for row in rows[index + 1 : index + 10]:
        roles = columns_to_read(re.split(r"[;,|\s]", row[:10_000]))
        if set(_MEASURED) <= set(roles) and row != rows[index]:
            return True
        if re.match(r"[\s\"]*[0-9]", row) and delimiter in row:
            break
    return False


def _numbers(
    cells: dict[str, list[str]], lines: list[int], delimiter: str
) -> dict[str, list[float]]:
    """The cells as numbers. Whether 1,500 is 1.5 or 1500 is settled by the file's other cells."""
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
                elif marks or has_hundreds or role not in (*_MEASURED, "eta"):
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


def lines(
    keys: Iterable[str], unit: str, functions: Iterable[Function], *, with_eta: bool = False
) -> Iterator[str]:
    """The lines of a CSV file whose header gives the units."""
    yield f"{','.join(keys)},time_s,velocity_{unit}_s{',eta' * with_eta}\n"
    for place, time, velocity, eta in functions:
        label = ",".join(map(str, place))
        for index, (seconds, speed) in enumerate(
            zip(time.tolist(), velocity.tolist(), strict=True)
        ):
            last = "" if eta is None else f",{decimal(float(eta[index]), 4)}"
            yield f"{label},{decimal(seconds, 9)},{decimal(speed, 2)}{last}\n"
