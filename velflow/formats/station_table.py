"""Values by station, as a table of statics holds them; and that table as CSV."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

ENDS = ("source", "receiver")
#: What a row may be for. A channel of a rolling spread moves from station to station.
ROW_TYPES = (*ENDS, "channel")


@dataclass(frozen=True)
class StationValues:
    """A value for each of some sources, receivers or channels.

    `keys` names the columns of `place`: "x" and "y", or one of "x", "station", "station_cmp",
    "shot" and "channel". Only statics that were found from the data have a `quality`, from 0 to 1.
    """

    keys: tuple[str, ...]
    place: NDArray[np.float64]
    value: NDArray[np.float64]
    quality: NDArray[np.float64] | None = None

    def at(self, places: NDArray[np.float64], spacing: float = np.inf) -> NDArray[np.float64]:
        """The value for each of `places`, (trace, key); NaN where no row is near.

        That is within a quarter of the rows' spacing, or of this `spacing` if it is less.
        """
        tree, reach = self._search
        distance, nearest = tree.query(places)
        return np.where(distance <= min(reach, spacing / 4), self.value[nearest], np.nan)

    @cached_property
    def _search(self) -> tuple[Any, float]:
        tree, reach = scipy.spatial.KDTree(self.place), 1e-6
        if {"x", "station_cmp"} & set(self.keys):  # these are rounded, in headers and in tables
            apart = tree.query(self.place, k=2)[0][:, 1]
            reach = np.median(apart) / 4 if len(apart) > 1 else 1
        return tree, reach

    def __reduce__(self) -> Any:
        """Without the tree, so that a step's name is the same before and after it is built."""
        return StationValues, tuple(getattr(self, each.name) for each in fields(self))


@dataclass(frozen=True)
class StaticsTable:
    """`statics`, in milliseconds, and `polarities`, 1 or -1, are each by one of `ROW_TYPES`.

    Only a type with a reversed row has polarities. A table that `is_found` from the data has a
    `replacement_velocity` if those were on a floating datum.
    """

    statics: dict[str, StationValues] = field(default_factory=dict)
    polarities: dict[str, StationValues] = field(default_factory=dict)
    is_found: bool = False
    replacement_velocity: float | None = None

    @property
    def changes_nothing(self) -> bool:
        return not (self.polarities or any(each.value.any() for each in self.statics.values()))

    def is_reversed(self, kind: str) -> NDArray[np.bool_]:
        """For each row of that type's `statics`."""
        places = self.statics[kind].place
        turned = self.polarities.get(kind)
        is_known = turned is not None and turned.keys == self.statics[kind].keys
        return turned.at(places, 0) == -1 if turned and is_known else np.zeros(len(places), bool)

    def as_csv(self, unit: str) -> str:
        """Of a table that `is_found`. Positions are in `unit`, "m" or "ft"."""
        keys = list(dict.fromkeys(key for each in self.statics.values() for key in each.keys))
        places = [f"{key}_{unit}" if key in ("x", "y") else key for key in keys or ("x", "y")]
        velocity = [f"{self.replacement_velocity:.12g}"] if self.replacement_velocity else []
        lines = [["type", *places, "static_ms", "polarity", "quality"]]
        lines[0] += ["replacement_velocity"] * len(velocity)
        for kind, each in self.statics.items():
            assert each.quality is not None
            columns = each.place.tolist(), each.value + 0.0, self.is_reversed(kind), each.quality
            for place, static, is_reversed, quality in zip(*columns, strict=True):
                where = {key: f"{x:.12g}" for key, x in zip(each.keys, place, strict=True)}
                shown = "" if np.isnan(quality) else f"{quality:.2f}"
                values = f"{static:.6g}", "-1" if is_reversed else "1", shown, *velocity
                lines.append([kind, *(where.get(key, "") for key in keys), *values])
        return "".join(",".join(line) + "\n" for line in lines)
