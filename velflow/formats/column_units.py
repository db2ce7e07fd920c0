"""The units of a table's columns, as the headings or a row beneath them give them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from velflow._errors import warn
from velflow.formats.cells import LineError, split_rows, squeezed
from velflow.operators.units import METRES_PER_UNIT

# Each unit by its spellings, as `squeezed` leaves them.
_SECOND = ("s", "sec", "secs", "second", "seconds")
TIME_SPELLINGS = dict.fromkeys(_SECOND, "s") | {
    prefix + second: "ms" for prefix in ("m", "milli") for second in _SECOND
}
LENGTH_SPELLINGS = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), "m"),
    **dict.fromkeys(("ft", "feet", "foot", "ftus", "usft"), "ft"),
    "km": "km",
}
_METRES = METRES_PER_UNIT | {"km": 1000.0}
_NO_UNIT = re.compile(r"[-–—]*|1|n/?a|no\.?|none|fraction|(unit|dimension)less", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|(DIV/0|NULL|NUM|REF|VALUE|SPILL|CALC)!)")


@dataclass
class ColumnUnit:
    """The `spellings` that a column's unit may have, and the `unit` that the file gives, if any."""

    spellings: Mapping[str, str]
    unit: str | None = None

    def named_by(self, cell: str) -> str | None:
        unit = self.spellings.get(squeezed(cell))
        # Without its punctuation, m/s would pass for milliseconds.
        return None if unit and "/" in cell and "/" not in unit else unit


def length_scales(units: Mapping[str, str | None], survey_unit: str) -> dict[str, float]:
    """The factors from the `units` of x and y to the survey's. One stated unit holds for both."""
    default = next(filter(None, units.values()), survey_unit)
    return {axis: _METRES[unit or default] / _METRES[survey_unit] for axis, unit in units.items()}


def data_rows(
    rows: list[str], index: int, delimiter: str, header: list[str], units: dict[int, ColumnUnit]
) -> Iterator[tuple[int, list[str]]]:
    """The rows under the header at `index`, each with its line number and a cell a heading.

    A row of units is not yielded: it fills in `units`, which are by the columns' positions.
    """
    has_data = False
    for line, row in split_rows(rows, index + 1, delimiter):
        if not any(row) or row == header:
            continue
        if named := _units_row(line, row, delimiter, header, units):
            for at, unit in named.items():
                if units[at].unit != unit and (units[at].unit or has_data):
                    raise LineError(
                        line,
                        f"{header[at]!r} is in {units[at].unit or 'no stated unit'} above, but "
                        f"this row says {unit}. Give one unit, at the top.",
                    )
                units[at].unit = unit
        elif _SPREADSHEET_ERROR.fullmatch(row[0]):
            raise LineError(line, f"{row[0]} is a spreadsheet's error. Mend or remove the line.")
        elif not row[0].startswith("#"):
            # Between blanks an empty cell cannot be seen, so every cell must be there.
            if any(row[len(header) :]) or (delimiter == " " and len(row) != len(header)):
                raise LineError(line, f"there are {len(row)} values, under {len(header)} headings.")
            has_data = True
            yield line, row + [""] * (len(header) - len(row))


def _units_row(
    line: int, row: list[str], delimiter: str, header: list[str], units: dict[int, ColumnUnit]
) -> dict[int, str]:
    """The units that this row gives, by position: none if it is data or an ordinary comment."""
    if any(cell != "1" and re.match(r"[-+.]*[0-9]", cell) for cell in row):
        return {}
    is_comment = row[0].startswith("#")
    if is_comment:
        row = row[1:] if delimiter == " " and row[0] == "#" else [row[0][1:], *row[1:]]

    def is_unit(cell: str) -> bool:
        return any(column.named_by(cell) for column in units.values())

    cells = dict(enumerate(row))
    if delimiter == " " and len(row) != len(header):
        if not row or not all(map(is_unit, row)) or row == ["S"]:  # S heads a table's sources
            return {}
        measured = [at for at in sorted(units) if units[at].spellings]
        if len(row) != len(measured):
            if is_comment:
                warn(f"The units on line {line} are ignored. Give one, or -, for each column.")
            return {}
        cells = dict(zip(measured, row, strict=True))
    cells = {x: cells[x] for x in units if not _NO_UNIT.fullmatch(cells.get(x, "").strip("[]()"))}
    named = {at: unit for at, cell in cells.items() if (unit := units[at].named_by(cell))}
    unknown = sorted(cells.keys() - named.keys())
    if unknown and (is_comment or not any(map(is_unit, cells.values()))):
        return {}
    for at in unknown:
        known = ", ".join(dict.fromkeys(units[at].spellings.values())) or "no unit"
        problem = f"{cells[at][:40]!r} is not a unit for {header[at]!r}, which takes {known}."
        if units[at].spellings is not LENGTH_SPELLINGS:
            raise LineError(line, f"{problem} Convert the column.")
        warn(f"{problem} It is ignored.")  # such as UTM, which names the projection
    return named
