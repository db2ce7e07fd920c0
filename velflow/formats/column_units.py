"""The units of a table's columns, as the headings or a row beneath them give them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from velflow.formats.cells import LineError, split_rows, squeezed
from velflow.operators.units import METRES_PER_UNIT

# Each unit by its spellings, as `squeezed` leaves them.
_SECOND = ("s", "sec", "secs", "second", "seconds")
TIME_SPELLINGS = dict.fromkeys(_SECOND, "s") | {
    prefix + second: "ms" for prefix in ("m", "milli") for second in _SECOND
}
LENGTH_SPELLINGS = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), "m"),
    **dict.fromkeys(("ft", "feet"), "ft"),
    "km": "km",
}
_METRES = METRES_PER_UNIT | {"km": 1000.0}
_NO_UNIT = ("", "-", "none", "unitless", "dimensionless")


@dataclass
class ColumnUnit:
    """The `spellings` that a column's unit may have, and the `unit` that the file gives, if any."""

    spellings: Mapping[str, str]
    unit: str | None = None

    def named_by(self, cell: str) -> str | None:
        unit = self.spellings.get(squeezed(cell))
        # Without its punctuation, m/s would pass for milliseconds.
        return None if unit and "/" in cell and "/" not in unit else unit


def length_scale(unit: str | None, survey_unit: str) -> float:
    """The factor from a column's unit of length to the survey's, which it has by default."""
    return _METRES[unit or survey_unit] / _METRES[survey_unit]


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
        elif not row[0].startswith("#"):
            # Blanks cannot show which cell is empty, so there the count must be exact.
            if any(row[len(header) :]) or (delimiter == " " and len(row) != len(header)):
                raise LineError(line, f"there are {len(row)} values, under {len(header)} headings.")
            has_data = True
            yield line, row + [""] * (len(header) - len(row))


def _units_row(
    line: int, row: list[str], delimiter: str, header: list[str], units: dict[int, ColumnUnit]
) -> dict[int, str]:
    """The units that this row gives, by position: none if it is data or an ordinary comment."""
    if any(re.match(r"[-+.]*[0-9]", cell) for cell in row):
        return {}
    is_comment = row[0].startswith("#")
    if is_comment:
        row = row[1:] if delimiter == " " and row[0] == "#" else [row[0][1:], *row[1:]]
    cells = dict(enumerate(row))
    if delimiter == " " and len(row) != len(header):
        cells = dict(zip(sorted(units), row, strict=True)) if len(row) == len(units) else {}
    cells = {
        at: cells[at] for at in units if cells.get(at, "").strip("[]()").lower() not in _NO_UNIT
    }
    named = {at: unit for at, cell in cells.items() if (unit := units[at].named_by(cell))}
    unknown = sorted(cells.keys() - named.keys())
    if (
        unknown
        and not is_comment
        and any(column.named_by(cell) for column in units.values() for cell in cells.values())
    ):
        known = ", ".join(dict.fromkeys(units[unknown[0]].spellings.values())) or "no unit"
        raise LineError(
            line,
            f"{cells[unknown[0]][:40]!r} is not a unit for {header[unknown[0]]!r}, which takes "
            f"{known}. Convert the column.",
        )
    return {} if unknown else named
