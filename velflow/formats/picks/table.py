"""Picks as a table with a header: CSV, and whatever a spreadsheet makes of it."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from velflow._errors import InputError
from velflow.formats.picks.listing import Function, LineError, Listing, decimal, number
from velflow.formats.picks.units import TIME_SPELLINGS, VELOCITY_SPELLINGS

_DELIMITERS = (";", "\t", ",", "|", " ")
_MOST_TITLE_LINES = 200
_COUNTER = "(?:no|nr|num|number|id)?"
_NAMES = {
    "cmp": f"(?:cdp|cmp){_COUNTER}",
    "inline": f"(?:inline|iline|il|inl){_COUNTER}",
    "crossline": f"(?:crossline|xline|xl|crl){_COUNTER}",
    # The plural comes second, since `time_s` is squeezed to the same letters.
    "time": "(?:twoway|zerooffset)?(?:times??|traveltime|twtt?|tnmo|tau|t0|t)",
    "velocity": "(?:stacking|stack|rms|nmo)?(?:velocity|velocities|vel|v)(?:nmo|rms|stack|stk)?",
}
_SPELLINGS = {"time": TIME_SPELLINGS, "velocity": VELOCITY_SPELLINGS}
_GROUPED = {mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}(\{mark}[0-9]{{3}})+") for mark in ".,"}
_OTHER_MARK = {".": ",", ",": "."}


class _Column(NamedTuple):
    position: int
    unit: str | None


def parse(text: str) -> Listing:
    """Read the columns that the header names, whatever their order and whatever else there is."""
    rows = text.split("\n")
    first, delimiter, header, columns = _find_header(rows)
    listing = Listing(remarks=" ".join(rows[:first]))
    units = {role: columns[role].unit for role in _SPELLINGS}
    cells: dict[str, list[str]] = {role: [] for role in columns}
    for line, row in _rows(rows, first + 1, delimiter):
        if not any(row) or row[0].startswith("#") or row == header:
            continue
        # Blanks cannot show which cell is empty, so there the count must be exact.
        if any(row[len(header) :]) or (delimiter == " " and len(row) != len(header)):
            raise LineError(line, f"there are {len(row)} values, under {len(header)} headings.")
        row += [""] * len(header)
        named = not listing.line and {
            role: spellings.get(_squeezed(row[columns[role].position]))
            for role, spellings in _SPELLINGS.items()
        }
        if named and all(named.values()) and not any(units.values()):
            units = named  # a row of units beneath the header
            continue
        listing.line.append(line)
        for role, column in columns.items():
            if not row[column.position]:
                raise LineError(line, f"the {role} is missing. Fill it in, or remove the line.")
            cells[role].append(row[column.position])
    values = _numbers(cells, listing.line, delimiter)
    listing.time, listing.velocity = values.pop("time"), values.pop("velocity")
    listing.keys = values
    listing.time_unit, listing.velocity_unit = units["time"], units["velocity"]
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


def _find_header(rows: list[str]) -> tuple[int, str, list[str], dict[str, _Column]]:
    for index, row in enumerate(rows[:_MOST_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            text = row.lstrip("#% ")[:10_000]
            if delimiter == " ":
                text = re.sub(r"\s+(?=[(\[])", "", text)  # a unit belongs to the name before it
            header = next(_rows([text], 0, delimiter))[1]
            found = [(*role, at) for at, name in enumerate(header) if (role := _role(name))]
            columns = {role: _Column(at, unit) for role, unit, at in found}
            if not {"time", "velocity"} <= set(columns) or _is_title(rows, index, delimiter):
                continue
            if len(found) > len(columns):
                twice = [
                    header[at] for role, _, at in found if sum(f[0] == role for f in found) > 1
                ]
                raise LineError(index + 1, f"the columns {twice} say the same thing: keep one.")
            if ("inline" in columns) != ("crossline" in columns) and "cmp" not in columns:
                raise LineError(index + 1, "give both an inline and a crossline column, or a cdp.")
            return index, delimiter, header, columns
    raise InputError(
        "no picks were found. A table needs a header such as `cdp,time_s,velocity_m_s` "
        "(`inline,crossline,...` in 3-D); a Seismic Unix file, `tnmo=` and `vnmo=`; "
        "and a VFUNC file, VFUNC cards."
    )


def _is_title(rows: list[str], index: int, delimiter: str) -> bool:
    """A title may speak of time and velocity too, but then the real header follows it."""
    for row in rows[index + 1 : index + 10]:
        roles = {role[0] for name in re.split(r"[;,|\s]", row[:10_000]) if (role := _role(name))}
        if {"time", "velocity"} <= roles and row != rows[index]:
            return True
        if re.match(r"[\s\"]*[0-9]", row) and delimiter in row:
            break
    return False


def _squeezed(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _role(name: str) -> tuple[str, str | None] | None:
    """What a heading means, and the unit that it gives."""
    for role, pattern in _NAMES.items():
        spellings = _SPELLINGS.get(role, {})
        if match := re.fullmatch(f"{pattern}(?:in)??({'|'.join(spellings)})?", _squeezed(name)):
            return role, spellings.get(match[1])
    return None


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
                elif marks or has_hundreds or role not in _SPELLINGS:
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


def lines(keys: Iterable[str], unit: str, functions: Iterable[Function]) -> Iterator[str]:
    """The lines of a CSV file whose header gives the units."""
    yield f"{','.join(keys)},time_s,velocity_{unit}_s\n"
    for place, time, velocity in functions:
        label = ",".join(map(str, place))
        for seconds, speed in zip(time.tolist(), velocity.tolist(), strict=True):
            yield f"{label},{decimal(seconds, 6)},{decimal(speed, 2)}\n"
