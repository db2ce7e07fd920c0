"""A table of geometry by shot and channel, by shot or by channel, as a spreadsheet saves it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.formats import cells
from velflow.formats.cells import LineError, quoted, squeezed
from velflow.formats.column_units import (
    LENGTH_SPELLINGS,
    TIME_SPELLINGS,
    ColumnUnit,
    data_rows,
    length_scales,
)
from velflow.formats.geometry.rows import (
    LARGEST_LENGTH,
    LARGEST_NUMBER,
    LARGEST_TIME,
    Columns,
    Kind,
)
from velflow.formats.segy.words import POSITIONS, TIMES
from velflow.formats.statics import in_milliseconds

_NUMBERED = "(?:no|nr|num|number|id)?"
# The first spelling that a table has is its key: beside `ffid`, `shot` is a station.
_KEYS = {
    "shot": ("ffid|fldr|(?:field)?(?:record|file)", "shot|source|shotsequence", "shotpoint|sp"),
    "channel": ("channel|chan|ch|tracf", "trace|geophone|receiver"),
}
_ENDS = {
    "source": "source|src|sou|shot|sht|sp|s",
    "receiver": "receiver|rec|recv|rcv|group|grp|geophone|geo|g|r",
}
_QUANTITIES = {
    "x": "x|xcoord|xcoordinate|xpos|easting|east|position|location",
    "y": "y|ycoord|ycoordinate|ypos|northing|north",
    "elevation": "z|elev|elevation|height",
    "depth": "depth|holedepth",
    "static": "stat|statics?|staticcorrection",
    "uphole": "ut|uphole|upholetime",
}
_OTHERS = {"offset": "offset", "cdp": f"(?:cdp|cmp){_NUMBERED}"}
_ANGLE = re.compile(rf"(?:{'|'.join(_ENDS.values())})?(?:lat|latitude|lon|long|longitude)(?:deg)?")
_SEEMS_GEOMETRY = re.compile(
    r"(?<![a-z])[xyz](?![a-z])|east|north|elev|height|depth|static|coord|pos|lat(?![a-hj-z])|lon"
)
_COUNTS = ("shot", "channel", "cdp")


@dataclass(frozen=True)
class TableForm:
    """Where a table's `header` stands, and the position and the unit of each word's column."""

    index: int
    delimiter: str
    header: tuple[str, ...]
    words: tuple[tuple[str, int, str | None], ...]

    @classmethod
    def find(cls, lines: list[str]) -> TableForm:
        """The form of a table that begins with these `lines`."""
        seen: list[str] = []
        for index, delimiter, header in cells.possible_headers(lines):
            words = _words(header, index + 1)
            if words.keys() & _KEYS.keys() and words.keys() - _KEYS.keys():
                _check_pairs(words, header, index + 1)
                units = {at: _column_unit(word, header[at]) for word, at in words.items()}
                next(data_rows(lines, index, delimiter, header, units), None)  # a row of units
                found = tuple((word, at, units[at].unit) for word, at in words.items())
                return cls(index, delimiter, tuple(header), found)
            seen = header if words and len(header) > len(seen) else seen
        if any(_ANGLE.fullmatch(squeezed(name)) for name in seen):
            raise InputError("its positions are latitudes and longitudes. Project them to lengths.")
        raise InputError(
            "it is neither SPS nor a table of geometry. A table needs headings for `shot`, "
            "`channel` or both, and for values such as `source_x` and `receiver_x`."
            + f" It has {quoted(seen)}."
            * bool(seen)
        )

    @property
    def kind(self) -> Kind:
        names = [word for word, _, _ in self.words]
        by = " and ".join(key for key in _KEYS if key in names)
        return Kind(by, tuple(sorted(set(names) - _KEYS.keys())))

    @property
    def ignored(self) -> list[str]:
        """The headings of the columns that are not read."""
        used = {at for _, at, _ in self.words}
        return [name for at, name in enumerate(self.header) if name and at not in used]

    @property
    def doubtful(self) -> str:
        """Those of the `ignored` headings that seem to name geometry, for a message."""
        return quoted([name for name in self.ignored if _SEEMS_GEOMETRY.search(name.lower())])

    def describe(self, unit: str) -> str:
        return f"a table by {self.kind.by}" + f", without {quoted(self.ignored)}" * bool(
            self.ignored
        )

    def parse(self, lines: Sequence[str], unit: str, is_start: bool) -> dict[Kind, Columns]:
        """The rows among some `lines`, which count from 1, with lengths in the survey's `unit`."""
        units = {x: replace(_column_unit(word, ""), unit=own) for word, x, own in self.words}
        first, header = self.index if is_start else -1, list(self.header)
        table = dict(data_rows(list(lines), first, self.delimiter, header, units))
        # A channel with no receiver, such as an auxiliary one, may be listed all the same.
        if places := [at for word, at, _ in self.words if word in POSITIONS[2:]]:
            table = {line: row for line, row in table.items() if any(row[at] for at in places)}
        numbered, texts = list(table), {}
        for word, at, _ in self.words:
            texts[word] = [row[at] for row in table.values()]
            if word in (*_KEYS, *POSITIONS) and not all(texts[word]):
                raise LineError(
                    numbered[texts[word].index("")],
                    f"the cell under {header[at]!r} is empty. Fill it in on every row.",
                )
        filled = {word: [cell or "0" for cell in column] for word, column in texts.items()}
        values = cells.numbers(filled, numbered, self.delimiter, measured=())
        columns: Columns = {"line": np.array(numbered, np.int64)}
        scales = self._scales(unit)
        for word, at, own in self.words:
            column = np.array(values[word], np.float64)
            if word in TIMES and len(column):
                column = in_milliseconds(column, header[at], own)
            column = self._checked(word, at, column * scales.get(word, 1), numbered)
            is_empty = np.array(texts[word], object) == ""
            columns[word] = (
                column.astype(int) if word in _KEYS else np.where(is_empty, np.nan, column)
            )
        return {self.kind: columns} if numbered else {}

    def _scales(self, unit: str) -> dict[str, float]:
        """One stated unit holds for all positions, and for heights unless it is kilometres."""
        lengths = {word: own for word, _, own in self.words if word not in (*_COUNTS, *TIMES)}
        level = {word: own for word, own in lengths.items() if word in POSITIONS}
        default = next((own for own in level.values() if own in ("m", "ft")), unit)
        others = {word: own or default for word, own in lengths.items() if word not in level}
        return length_scales(level, unit) | length_scales(others, unit)

    def _checked(
        self, word: str, at: int, column: NDArray[np.float64], lines: list[int]
    ) -> NDArray[np.float64]:
        is_count = word in _COUNTS
        largest = LARGEST_NUMBER if is_count else LARGEST_TIME if word in TIMES else LARGEST_LENGTH
        if (unfit := (np.abs(column) > largest) | (is_count & (column % 1 != 0))).any():
            raise LineError(
                lines[unfit.argmax()],
                f"{column[unfit][0]:.12g}, under {self.header[at]!r}, is not a "
                f"{'whole ' * is_count}number up to {largest:,.0f}.",
            )
        return column


def _spellings(word: str) -> dict[str, str]:
    is_time = word.endswith(("static", "uphole"))
    return {} if word in _COUNTS else TIME_SPELLINGS if is_time else LENGTH_SPELLINGS


def _column_unit(word: str, heading: str) -> ColumnUnit:
    spellings = _spellings(word)
    return ColumnUnit(spellings, spellings.get(_split_unit(heading)[1]))


def _split_unit(heading: str) -> tuple[str, str]:
    """A heading's name and its unit, both squeezed. A lone `x_s` is a source's x."""
    *name, last = re.findall(r"[^\W_]+", heading.lower()) or [""]
    is_unit = last in LENGTH_SPELLINGS or (
        last in TIME_SPELLINGS and (last != "s" or len(name) > 0)
    )
    if not (name and is_unit) or (last == "s" and not re.search("stat|ut$|uphole", "".join(name))):
        return squeezed(heading), ""
    return "".join(name).removesuffix("in"), last


def _words(header: list[str], line: int) -> dict[str, int]:
    """The position of each key's column and each header word's."""
    names, found = [_split_unit(name)[0] for name in header], {}
    for key, spellings in _KEYS.items():
        for spelling in spellings:
            pattern = f"(?:{spelling}){_NUMBERED}"
            found[key] = [at for at, name in enumerate(names) if re.fullmatch(pattern, name)]
            if found[key]:
                break
    keys = [key for key in _KEYS if found[key]]
    patterns = dict(_OTHERS)
    for (end, ends), key in zip(_ENDS.items(), _KEYS, strict=True):
        for quantity, spelt in _QUANTITIES.items():
            is_own = keys == [key] or (end == "source" and quantity in ("depth", "uphole"))
            pattern = f"(?:{ends})(?:{spelt})|(?:{spelt})(?:{ends})"
            patterns[f"{end}_{quantity}"] = pattern + f"|{spelt}" * is_own
    del patterns["receiver_depth"]  # SEG-Y has no word for it
    for word, pattern in patterns.items():
        found[word] = [at for at, name in enumerate(names) if re.fullmatch(pattern, name)]
    found = {word: places for word, places in found.items() if places}
    if keys and len(found) > len(keys):
        for places in (places for places in found.values() if len(places) > 1):
            both = quoted([header[at] for at in places])
            raise LineError(line, f"the columns {both} say the same thing: keep one.")
    return {word: places[0] for word, places in found.items()}


def _check_pairs(words: dict[str, int], header: list[str], line: int) -> None:
    """A position whose other half is under an unknown heading must not pass for a whole one."""
    placed = [end for end in _ENDS if f"{end}_x" in words or f"{end}_y" in words]
    axes = "xy" if any(f"{end}_y" in words for end in placed) else "x"
    lacking = [f"{end}_{axis}" for end in placed for axis in axes if f"{end}_{axis}" not in words]
    if lacking:
        raise LineError(
            line, f"there is no `{lacking[0]}` among {quoted(header)}. Add or rename it."
        )
    if "shot" not in words and (own := [x for x in words if x.startswith("source")]):
        raise LineError(line, f"`{own[0]}` needs a column `shot`, but there are {quoted(header)}.")
    if "channel" not in words and (
        own := [x for x in words if not x.startswith(("source", "shot"))]
    ):
        raise LineError(
            line, f"`{own[0]}` needs a column `channel`, but there are {quoted(header)}."
        )
