"""Reading a pick file of any format into velocity functions with known units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.files.locations import PathLike, display
from velflow.files.text import read_text
from velflow.formats.picks import seismic_unix, table, units, vfunc
from velflow.formats.picks.listing import LineError, Listing


@dataclass(frozen=True)
class Picks:
    """Velocity functions; the `i`-th has the picks ``start[i]:start[i + 1]``, by rising time.

    `keys` gives each function's "cmp", its "inline" and "crossline", or all three; it is empty for
    one function that holds everywhere. `time` is in seconds, and `velocity` in m/s or ft/s.
    """

    keys: dict[str, NDArray[np.int64]]
    start: NDArray[np.int64]
    time: NDArray[np.float64]
    velocity: NDArray[np.float64]


def read_pick_file(
    url: PathLike,
    *,
    time_unit: str | None = None,
    velocity_unit: str | None = None,
    unit: str = "m",
) -> Picks:
    """Read CSV, a Seismic Unix parameter file or VFUNC, known by its contents.

    The two units overrule the file's. The result is in the survey's `unit`, "m" or "ft".
    """
    text = read_text(url, any_code_page=True)
    try:
        reader = next((f for f in (vfunc, seismic_unix) if f.SIGNATURE.search(text)), table)
        listing: Listing = reader.parse(text)
        keys, start, time, velocity = _functions(listing)
        time = time / (1 / units.SECONDS[units.time_unit(time, listing.time_unit, time_unit)])
        stated = listing.velocity_unit or units.unit_in_remarks(listing.remarks)
        found = units.velocity_unit(velocity, stated, velocity_unit, unit)
    except InputError as error:
        joint = "," if isinstance(error, LineError) else ":"
        raise InputError(f"{display(url)}{joint} {error}") from None
    scale = units.METRES_PER_SECOND[found] / units.METRES_PER_SECOND[f"{unit}/s"]
    return Picks(keys, start, time, velocity * scale)


def _functions(
    listing: Listing,
) -> tuple[
    dict[str, NDArray[np.int64]], NDArray[np.int64], NDArray[np.float64], NDArray[np.float64]
]:
    """Check the picks, and sort them by place and time."""
    if not listing.time:
        raise InputError("it holds no picks.")
    time, velocity, line = map(np.array, (listing.time, listing.velocity, listing.line))
    names = [name for name in ("inline", "crossline", "cmp") if name in listing.keys]
    if len(names) == 2 and "cmp" in names:
        names = ["cmp"]
    place = np.array([listing.keys[name] for name in names]).reshape(len(names), len(time))

    def refuse(faulty: NDArray[np.bool_], values: NDArray[np.float64], problem: str) -> None:
        if faulty.any():
            raise LineError(line[faulty.argmax()], problem.format(values[faulty.argmax()]))

    refuse(velocity <= 0, velocity, "a velocity of {:g} is not positive.")
    refuse(time < -0.1 * max(time.max(), 0), time, "a time of {:g} is long before zero.")
    for name, values in zip(names, place, strict=True):
        faulty = (values != np.round(values)) | (np.abs(values) > 2**53)
        refuse(faulty, values, f"{{:g}} is not a whole {name} number.")
    if not names:
        refuse(
            np.diff(time, prepend=-np.inf) < 0,
            time,
            "the time goes back to {:g}, as if a new function began, but no column says where. "
            "Name one `cdp`, or two `inline` and `crossline`.",
        )

    order = np.lexsort((time, *place[::-1]))
    time, velocity, line, place = time[order], velocity[order], line[order], place[:, order]
    is_first = np.r_[True, np.any(np.diff(place) != 0, axis=0)]
    repeated = ~is_first & (np.diff(time, prepend=np.nan) == 0)
    refuse(
        repeated & (np.diff(velocity, prepend=0) != 0),
        time,
        "this place has two different velocities at time {:g}. Remove one.",
    )
    start = np.r_[np.flatnonzero(is_first[~repeated]), np.count_nonzero(~repeated)]
    keys = dict(zip(names, place[:, is_first].astype(np.int64), strict=True))
    return keys, start, time[~repeated], velocity[~repeated]
