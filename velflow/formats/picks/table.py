"""Picks as a table with a header: CSV and its like."""

from __future__ import annotations

import re
from collections.abc import Iterable

from velflow._errors import InputError
from velflow.formats.cells import LineError, numbers, possible_headers, quoted, split_rows
from velflow.formats.column_units import ColumnUnit, data_rows
from velflow.formats.picks import headings
from velflow.formats.picks.columns import as_bytes, beside, decimals
from velflow.formats.picks.headings import LABELS, Column, columns_to_read
from velflow.formats.picks.records import Functions, Listing

_MOST_TITLE_LINES = 200
_MEASURED = ("time", "velocity")


def parse(text: str) -> Listing:
    """Read the columns that the header names, whatever their order and whatever else there is."""
    rows = text.split("\n")
    first, delimiter, header, columns = _find_header(rows)
    listing = Listing(remarks=" ".join(rows[:first]), is_interval=columns["velocity"].is_interval)
    units = {
        role: ColumnUnit(headings.SPELLINGS[role], column.unit)
        for role, column in columns.items()
        if role in headings.SPELLINGS
    }
    by_position = {columns[role].position: unit for role, unit in units.items()}
    table: list[list[str]] = []
    for line, row in data_rows(rows, first, delimiter, header, by_position):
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
            for index in range(1, len(labels)):
                labels[index] = labels[index] or labels[index - 1]
            listing.labels[columns[role].heading] = labels
    values = numbers(cells, listing.line, delimiter, (*_MEASURED, "eta"))
    listing.time, listing.velocity = values.pop("time"), values.pop("velocity")
    listing.eta = values.pop("eta", None)
    listing.keys = values
    listing.time_unit, listing.velocity_unit = units["time"].unit, units["velocity"].unit
    listing.length_units = {axis: units[axis].unit for axis in "xy" if axis in units}
    listing.unread = [
        header[at] for at in headings.unrecognised(header) if len({row[at] for row in table}) > 1
    ]
    return listing


def _find_header(rows: list[str]) -> tuple[int, str, list[str], dict[str, Column]]:
    nearest: tuple[int, int, list[str]] = (-1, 0, [])
    for index, delimiter, header in possible_headers(rows[:_MOST_TITLE_LINES]):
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
    beneath = (row for _, row in split_rows(rows[index + 1 : index + 4], 0, delimiter))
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


def header_line(keys: Iterable[str], unit: str, *, with_eta: bool = False) -> bytes:
    """The first line of a CSV file, which gives the units."""
    return f"{','.join(keys)},time_s,velocity_{unit}_s{',eta' * with_eta}\n".encode()


def lines(functions: Functions) -> bytes:
    """A line of CSV for each pick."""
    labels = [beside(decimals(key, 0), ",")[functions.place_of_pick] for key in functions.places.T]
    picks = beside(*labels, decimals(functions.time, 9), ",", decimals(functions.velocity, 2))
    if functions.eta is not None:
        picks = beside(picks, ",", decimals(functions.eta, 4))
    return as_bytes(beside(picks, "\n"))
