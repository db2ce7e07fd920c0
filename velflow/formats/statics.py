"""Reading a table of static corrections by station."""

from __future__ import annotations

import re

import numpy as np
from numpy.typing import NDArray

from velflow._errors import InputError, warn
from velflow.files.locations import PathLike, display
from velflow.files.text import read_text
from velflow.formats import cells
from velflow.formats.cells import LineError, quoted, squeezed
from velflow.formats.column_units import (
    LENGTH_SPELLINGS,
    TIME_SPELLINGS,
    ColumnUnit,
    data_rows,
    length_scales,
)
from velflow.formats.station_table import ENDS, ROW_TYPES, StaticsTable, StationValues

_SPELLINGS = {
    "source": "source|shot|src|sp|s",
    "receiver": "receiver|group|geophone|rec|rcv|r|g",
    "channel": "channel|chan",
}
_POLARITIES = dict.fromkeys(("", "1", "+1", "+", "n", "normal"), 1)
_POLARITIES |= dict.fromkeys(("-1", "-", "r", "reversed", "reverse"), -1)
_STATIC = f"(?:statics?|stat|shift|correction)(?:in)?(?P<unit>{'|'.join(TIME_SPELLINGS)})?"
_LENGTH = f"(?P<unit>{'|'.join(LENGTH_SPELLINGS)})?"
_HEADINGS = {
    "x": f"(?:x|easting){_LENGTH}",
    "y": f"(?:y|northing){_LENGTH}",
    "station": "(?:station|stn|peg)(?:no|number|id)?",
    "station_cmp": "station(?:cmp|cdp)",
    "shot": "shot|ffid|fldr",
    "channel": "channel|chan|tracf",
    "type": "type|kind",
    "static": _STATIC,
    **{end: f"(?:{_SPELLINGS[end]}){_STATIC}" for end in ENDS},
    "polarity": "polarity",
    "quality": "quality",
    "replacement_velocity": "replacementvelocity",
}
_REMARKS = {"polarity", "quality", "replacement_velocity"}
#: The column that only one type of row can be found by.
_OWN_KEYS = {"source": "shot", "receiver": "channel", "channel": "channel"}
_SHARED_KEYS = (("x", "y"), ("x",), ("station",), ("station_cmp",))
_PLACES = {"x", "station", "station_cmp", "shot", "channel"}


def read_statics(url: PathLike, unit: str = "m") -> StaticsTable:
    """The statics and polarities that a table has. Positions come in `unit`, "m" or "ft"."""
    rows = read_text(url, any_code_page=True).split("\n")
    try:
        return _Reader(rows, unit).table()
    except InputError as error:
        joint = "," if isinstance(error, LineError) else ":"
        raise InputError(f"{display(url)}{joint} {error}") from None


def _find_header(rows: list[str]) -> tuple[int, str, list[str], dict[str, int]]:
    """The first that has statics; or else, the first that has polarities."""
    seen: list[str] = []
    of_polarities = []
    for index, delimiter, header in cells.possible_headers(rows):
        found = [
            (role, at)
            for at, name in enumerate(header)
            for role, pattern in _HEADINGS.items()
            if re.fullmatch(pattern, squeezed(name))
        ]
        roles = dict(found)
        if roles.keys() & {"static", *ENDS} and roles.keys() & _PLACES:
            if len(roles.keys() - _REMARKS) < sum(role not in _REMARKS for role, _ in found):
                raise LineError(index + 1, "two columns say the same thing: keep one.")
            return index, delimiter, header, roles
        if "polarity" in roles and roles.keys() & _PLACES:
            of_polarities.append((index, delimiter, header, roles))
        seen = header if roles and len(header) > len(seen) else seen
    if of_polarities:
        return of_polarities[0]
    raise InputError(
        "no statics were found. The table needs a heading for the place (`x` and `y`, `station`, "
        "`shot` or `channel`) and one for the value (`static_ms`, `source_static_ms` or "
        f"`receiver_static_ms`).{f' It has {quoted(seen)}.' if seen else ''}"
    )


class _Reader:
    def __init__(self, rows: list[str], unit: str) -> None:
        first, self._delimiter, self._header, roles = _find_header(rows)
        self._roles = roles
        self._units = units = {
            at: _unit_in_heading(role, self._header[at])
            for role, at in roles.items()
            if role in ("x", "y", "static", *ENDS)
        }
        self._rows = dict(data_rows(rows, first, self._delimiter, self._header, units))
        self._scales = length_scales({k: units[roles[k]].unit for k in "xy" if k in roles}, unit)
        self._kinds = ROW_TYPES if "type" in roles else ENDS
        self._is_found = roles.keys() >= {"type", "static", "polarity", "quality"} and (
            roles["type"] == 0
        )

    def table(self) -> StaticsTable:
        statics = {kind: x for kind in self._kinds if (x := self._statics(kind))}
        polarities = self._polarities(has_statics=bool(statics))
        # `velflow statics` leaves only its heading where it finds no stations.
        if not (statics or polarities) and (self._rows or not self._is_found):
            raise InputError("it holds no statics.")
        return StaticsTable(statics, polarities, self._is_found, self._replacement_velocity())

    def _statics(self, kind: str) -> StationValues | None:
        at = self._roles.get("receiver" if kind == "channel" else kind, self._roles.get("static"))
        if at is None:
            return None
        lines = [n for n, row in self._rows.items() if row[at] and self._is_for(kind, n)]
        if not lines or not (keys := self._keys(kind, lines)):
            return None
        place, values = self._numbers(keys, lines, at)
        static = in_milliseconds(values, self._header[at], self._units[at].unit)
        quality = self._qualities(lines) if self._is_found else None
        return _distinct(StationValues(keys, place, static, quality), lines, "static")

    def _polarities(self, *, has_statics: bool) -> dict[str, StationValues]:
        if (at := self._roles.get("polarity")) is None:
            return {}
        texts = {
            line: re.sub("[.,]0*$", "", row[at].lower().replace("−", "-").removeprefix("seg "))
            for line, row in self._rows.items()
        }
        for line in (line for line, text in texts.items() if text not in _POLARITIES):
            problem = f"the polarity {texts[line][:40]!r} is neither 1 nor -1, for reversed."
            if self._is_found or not has_statics:
                raise LineError(line, problem)
            warn(f"On line {line} of the statics, {problem} That column is ignored.")
            return {}
        signs, found = {line: _POLARITIES[text] for line, text in texts.items()}, {}
        for kind in self._kinds if -1 in signs.values() else ():
            lines = [line for line in signs if self._turns(kind, line)]
            if any(signs[line] < 0 for line in lines) and (keys := self._keys(kind, lines, True)):
                values = np.array([signs[line] for line in lines], np.float64)
                rows = StationValues(keys, self._numbers(keys, lines)[0], values)
                found[kind] = _distinct(rows, lines, "polarity")
        return found

    def _turns(self, kind: str, line: int) -> bool:
        """Whether that line's polarity is for this type. A row for both ends turns the geophone."""
        roles = self._roles
        if "type" in roles:
            return self._is_for(kind, line)
        shot, channel = (
            key in roles and self._rows[line][roles[key]] for key in ("shot", "channel")
        )
        if shot and channel:
            raise LineError(
                line, "a polarity is for a shot or for a channel: say which, by `type`."
            )
        source, receiver = (end in roles and self._rows[line][roles[end]] for end in ENDS)
        return (kind == "source") == bool(shot or (source and not (receiver or channel)))

    def _keys(self, kind: str, lines: list[int], is_meant: bool = False) -> tuple[str, ...]:
        """Numbers that are one end's alone come first; then positions, which every header has."""
        roles, own = self._roles, _OWN_KEYS[kind]
        if own in roles and any(self._rows[line][roles[own]] for line in lines):
            return (own,)
        is_meant |= kind in roles or "type" in roles
        if roles.keys() & set(_OWN_KEYS.values()) and not is_meant:
            return ()  # a plain `static` by shot is the sources' alone
        if kind == "channel" and own not in roles:
            raise InputError("rows of the type `channel` need a column `channel`, for its number.")
        shared = [keys for keys in _SHARED_KEYS if roles.keys() >= set(keys) and kind in ENDS]
        return next(iter(shared), (own,) if own in roles else ())

    def _numbers(
        self, keys: tuple[str, ...], lines: list[int], static: int | None = None
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The places on these lines, and any values in the column `static`."""
        columns = {key: self._roles[key] for key in keys}
        columns |= {} if static is None else {"static": static}
        texts = {role: [self._rows[line][at] for line in lines] for role, at in columns.items()}
        values = cells.numbers(texts, lines, self._delimiter, measured=("static",))
        place = np.array([values[key] for key in keys]).T * [self._scales.get(k, 1) for k in keys]
        return place, np.array(values.get("static", []))

    def _is_for(self, kind: str, line: int) -> bool:
        if "type" not in self._roles:
            return True
        text = self._rows[line][self._roles["type"]]
        named = [each for each in ROW_TYPES if re.fullmatch(_SPELLINGS[each], squeezed(text))]
        if not named:
            raise LineError(line, f"the type {text[:40]!r} is neither `source` nor `receiver`.")
        return kind in named

    def _qualities(self, lines: list[int]) -> NDArray[np.float64]:
        """They are only shown, so whatever is not a number counts as unknown."""
        texts = (self._rows[line][self._roles["quality"]].replace(",", ".") for line in lines)
        return np.array([float(x) if re.fullmatch(r"[01](\.\d*)?", x) else np.nan for x in texts])

    def _replacement_velocity(self) -> float | None:
        if not self._is_found or (at := self._roles.get("replacement_velocity")) is None:
            return None
        for line in (line for line, row in self._rows.items() if row[at]):
            texts = {"velocity": [self._rows[line][at]]}
            return cells.numbers(texts, [line], self._delimiter, ())["velocity"][0]
        return None


def _unit_in_heading(role: str, heading: str) -> ColumnUnit:
    spellings = LENGTH_SPELLINGS if role in ("x", "y") else TIME_SPELLINGS
    found = re.fullmatch(_HEADINGS[role], squeezed(heading))
    spelling = found["unit"] if found else None
    if spelling in (None, "s"):  # `shift_s` is squeezed to the same letters as `shifts`
        spelling = "s" if re.search(r"[\W_]s\W*$", heading.lower()) else None
    return ColumnUnit(spellings, spellings.get(spelling or ""))


def in_milliseconds(
    static: NDArray[np.float64], heading: str, unit: str | None
) -> NDArray[np.float64]:
    """Statics in its `unit`, "s" or "ms". With none, they must not look like seconds."""
    if not unit and 0 < np.abs(static).max() < 0.2:
        raise InputError(
            f"the column {heading!r} has no unit, and its values look like seconds. Head it "
            f"`{heading}_s` or `{heading}_ms`."
        )
    return static * 1e3 if unit == "s" else static


def _distinct(rows: StationValues, lines: list[int], name: str) -> StationValues:
    places, first, inverse = np.unique(rows.place, axis=0, return_index=True, return_inverse=True)
    if (differs := rows.value != rows.value[first][inverse]).any():
        raise LineError(
            lines[differs.argmax()],
            f"this station has a different {name} above. Remove one, or tell sources from "
            "receivers in a column `type`.",
        )
    quality = None if rows.quality is None else rows.quality[first]
    return StationValues(rows.keys, places, rows.value[first], quality)
