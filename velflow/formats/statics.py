"""A table of static corrections by station."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from velflow._errors import InputError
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

ENDS = ("source", "receiver")
#: What a row may be for. A channel of a rolling spread moves from station to station.
ROW_TYPES = (*ENDS, "channel")
_SPELLINGS = {
    "source": "source|shot|src|sp|s",
    "receiver": "receiver|group|geophone|rec|rcv|r|g",
    "channel": "channel|chan",
}
_IS_REVERSED = dict.fromkeys(("", "1", "+1", "+", "normal"), False)
_IS_REVERSED |= dict.fromkeys(("-1", "-", "reversed", "reverse"), True)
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
}
#: The column that only one type of row can be found by.
_OWN_KEYS = {"source": "shot", "receiver": "channel", "channel": "channel"}
_SHARED_KEYS = (("x", "y"), ("x",), ("station",), ("station_cmp",))
_PLACES = {"x", "station", "station_cmp", "shot", "channel"}


@dataclass(frozen=True)
class StationStatics:
    """The statics of the sources, the receivers or the channels, in milliseconds.

    `keys` names the columns of `place`: "x" and "y", or one of "x", "station", "station_cmp",
    "shot" and "channel". Only statics that were found from the data have a `quality`, from 0 to 1.
    """

    keys: tuple[str, ...]
    place: NDArray[np.float64]
    static: NDArray[np.float64]
    is_reversed: NDArray[np.bool_]
    quality: NDArray[np.float64] | None = None

    def rows_at(self, places: NDArray[np.float64]) -> NDArray[np.int64]:
        """The row for each of `places`, (trace, key); -1 where there is none."""
        tree, reach = self._search
        distance, nearest = tree.query(places)
        return np.where(distance <= reach, nearest, -1)

    @cached_property
    def _search(self) -> tuple[Any, float]:
        tree, reach = scipy.spatial.KDTree(self.place), 1e-6
        if {"x", "station_cmp"} & set(self.keys):  # these are rounded, in headers and in tables
            apart = tree.query(self.place, k=2)[0][:, 1]
            reach = np.median(apart) / 4 if len(apart) > 1 else 1
        return tree, reach

    def __reduce__(self) -> Any:
        """Without the tree, so that a step's name is the same before and after it is built."""
        return StationStatics, tuple(getattr(self, each.name) for each in fields(self))


def statics_text(table: Mapping[str, StationStatics], unit: str) -> str:
    """The CSV of statics that were found from the data. Positions are in `unit`, "m" or "ft"."""
    keys = list(dict.fromkeys(key for each in table.values() for key in each.keys)) or ["x", "y"]
    places = [f"{key}_{unit}" if key in "xy" else key for key in keys]
    lines = [["type", *places, "static_ms", "polarity", "quality"]]
    for kind, each in table.items():
        assert each.quality is not None
        columns = each.place.tolist(), each.static + 0.0, each.is_reversed, each.quality
        for place, static, is_reversed, quality in zip(*columns, strict=True):
            where = {key: f"{value:.12g}" for key, value in zip(each.keys, place, strict=True)}
            values = (
                f"{static:.6g}",
                "-1" if is_reversed else "1",
                f"{quality:.2f}".replace("nan", ""),
            )
            lines.append([kind, *(where.get(key, "") for key in keys), *values])
    return "".join(",".join(line) + "\n" for line in lines)


def read_statics(url: PathLike, unit: str = "m") -> dict[str, StationStatics]:
    """The statics of "source", "receiver" and "channel", as far as the table has them.

    Positions come in the survey's `unit`, "m" or "ft".
    """
    rows = read_text(url, any_code_page=True).split("\n")
    try:
        return _parse(rows, unit)
    except InputError as error:
        joint = "," if isinstance(error, LineError) else ":"
        raise InputError(f"{display(url)}{joint} {error}") from None


def _find_header(rows: list[str]) -> tuple[int, str, list[str], dict[str, int]]:
    seen: list[str] = []
    for index, delimiter, header in cells.possible_headers(rows):
        found = [
            (role, at)
            for at, name in enumerate(header)
            for role, pattern in _HEADINGS.items()
            if re.fullmatch(pattern, squeezed(name))
        ]
        roles = dict(found)
        if roles.keys() & {"static", "polarity", *ENDS} and roles.keys() & _PLACES:
            if len(roles) < len(found):
                raise LineError(index + 1, "two columns say the same thing: keep one.")
            return index, delimiter, header, roles
        seen = header if roles and len(header) > len(seen) else seen
    raise InputError(
        "no statics were found. The table needs a heading for the place (`x` and `y`, `station`, "
        "`shot` or `channel`) and one for the value (`static_ms`, `source_static_ms` or "
        f"`receiver_static_ms`).{f' It has {quoted(seen)}.' if seen else ''}"
    )


def _parse(rows: list[str], unit: str) -> dict[str, StationStatics]:
    first, delimiter, header, roles = _find_header(rows)
    units = {
        at: _unit_in_heading(role, header[at])
        for role, at in roles.items()
        if role in ("x", "y", "static", *ENDS)
    }
    table = dict(data_rows(rows, first, delimiter, header, units))
    factors = length_scales({k: units[roles[k]].unit for k in "xy" if k in roles}, unit)
    statics = {}
    for kind in ROW_TYPES if "type" in roles else ENDS:
        at = roles.get(kind, roles.get("static")) if kind in ENDS else roles.get("static")
        if at is None and roles.keys() & set(ENDS) and kind in ENDS:
            continue
        given = [each for each in (at, roles.get("polarity")) if each is not None]
        given = given[:1] if kind in roles and kind in ENDS else given
        own = {
            line: row
            for line, row in table.items()
            if any(row[each] for each in given) and _is_for(kind, line, row, roles)
        }
        if not own or not (keys := _keys(roles, kind, list(own.values()))):
            continue
        texts = {key: [row[roles[key]] for row in own.values()] for key in keys}
        texts["static"] = [(at is not None and row[at]) or "0" for row in own.values()]
        values = cells.numbers(texts, list(own), delimiter, measured=("static",))
        static = np.array(values.pop("static"))
        if at is not None:
            static = in_milliseconds(static, header[at], units[at].unit)
        place = np.array(list(values.values())).T * [factors.get(key, 1) for key in keys]
        is_reversed = np.array(list(_polarities(own, roles.get("polarity"))))
        if "type" not in roles and kind == "source" and keys != ("shot",):
            # A row for both ends reverses the geophone, and not a shot beside it.
            is_reversed &= [not _has_receiver(row, roles) for row in own.values()]
        quality = _qualities(own, roles["quality"]) if "quality" in roles else None
        statics[kind] = _distinct(StationStatics(keys, place, static, is_reversed, quality), [*own])
    # `velflow statics` leaves only its heading where it finds no stations.
    if not statics and (table or not roles.keys() >= {"polarity", "quality"}):
        raise InputError("it holds no statics.")
    return statics


def _keys(roles: dict[str, int], kind: str, rows: list[list[str]]) -> tuple[str, ...]:
    """Numbers that are one end's alone come first; then positions, which every header has."""
    if _OWN_KEYS[kind] in roles and any(row[roles[_OWN_KEYS[kind]]] for row in rows):
        return (_OWN_KEYS[kind],)
    if roles.keys() & set(_OWN_KEYS.values()) and kind not in roles and "type" not in roles:
        return ()  # a plain `static` by shot is the sources' alone
    shared = [keys for keys in _SHARED_KEYS if roles.keys() >= set(keys) and kind in ENDS]
    if not shared and kind == "channel" and "channel" not in roles:
        raise InputError("rows of the type `channel` need a column `channel`, for its number.")
    return next(iter(shared), (_OWN_KEYS[kind],) if _OWN_KEYS[kind] in roles else ())


def _is_for(kind: str, line: int, row: list[str], roles: dict[str, int]) -> bool:
    if "type" not in roles:
        return True
    text = row[roles["type"]]
    named = [each for each in ROW_TYPES if re.fullmatch(_SPELLINGS[each], squeezed(text))]
    if not named:
        raise LineError(line, f"the type {text[:40]!r} is neither `source` nor `receiver`.")
    return kind in named


def _has_receiver(row: list[str], roles: dict[str, int]) -> bool:
    return bool(row[roles["receiver"]]) if "receiver" in roles else "source" not in roles


def _polarities(rows: Mapping[int, list[str]], at: int | None) -> Iterator[bool]:
    for line, row in rows.items():
        text = "" if at is None else re.sub("[.,]0*$", "", row[at].lower().replace("−", "-"))
        if text not in _IS_REVERSED:
            raise LineError(line, f"the polarity {text[:40]!r} is neither 1 nor -1, for reversed.")
        yield _IS_REVERSED[text]


def _qualities(rows: Mapping[int, list[str]], at: int) -> NDArray[np.float64]:
    """They are only shown, so whatever is not a number counts as unknown."""
    texts = (row[at].replace(",", ".") for row in rows.values())
    return np.array([float(x) if re.fullmatch(r"[01](\.[0-9]*)?", x) else np.nan for x in texts])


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


def _distinct(rows: StationStatics, lines: list[int]) -> StationStatics:
    places, first, inverse = np.unique(rows.place, axis=0, return_index=True, return_inverse=True)
    for name, values in (("static", rows.static), ("polarity", rows.is_reversed)):
        if (differs := values != values[first][inverse]).any():
            raise LineError(
                lines[differs.argmax()],
                f"this station has a different {name} above. Remove one, or tell sources from "
                "receivers in a column `type`.",
            )
    quality = None if rows.quality is None else rows.quality[first]
    return StationStatics(rows.keys, places, rows.static[first], rows.is_reversed[first], quality)
