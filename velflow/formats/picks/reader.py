"""Reading a pick file of any format into velocity functions with known units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from velflow._errors import InputError, warn
from velflow.files.locations import PathLike, display
from velflow.files.text import read_text
from velflow.formats.cells import LineError, quoted
from velflow.formats.column_units import length_scales
from velflow.formats.picks import seismic_unix, table, traces, units, vfunc
from velflow.formats.picks.records import Listing

# Within a layer the RMS velocity is no straight line, so each gets several picks.
_PICKS_PER_LAYER = 16


@dataclass(frozen=True)
class Picks:
    """Velocity functions; the `i`-th has the picks ``start[i]:start[i + 1]``, by rising time.

    `keys` gives each function's "cmp", its "inline" and "crossline", all three, or its "x" and
    "y"; it is empty for one function that holds everywhere. `time` is in seconds, and `velocity`
    is the stacking velocity in m/s or ft/s.
    """

    keys: dict[str, NDArray[np.number]]
    start: NDArray[np.int64]
    time: NDArray[np.float64]
    velocity: NDArray[np.float64]
    eta: NDArray[np.float64] | None = None


def read_pick_file(
    url: PathLike,
    *,
    time_unit: str | None = None,
    velocity_unit: str | None = None,
    unit: str = "m",
    line: str | None = None,
    end: float | None = None,
) -> Picks:
    """Read CSV, a Seismic Unix parameter file, VFUNC or traces, known by its contents.

    The two units overrule the file's. The result is in the survey's `unit`, "m" or "ft". `line`
    chooses among the lines or surveys of a table, and `end` is the data's last time, in seconds.
    """
    parse = _parser(url)
    try:
        listing = parse()
        picks = _functions(listing, _rows_of_line(listing, line))
        seconds = units.SECONDS[units.time_unit(picks.time, listing.time_unit, time_unit, end)]
        stated = listing.velocity_unit or units.unit_in_remarks(listing.remarks)
        found = units.velocity_unit(picks.velocity, stated, velocity_unit, unit)
    except InputError as error:
        joint = "," if isinstance(error, LineError) else ":"
        raise InputError(f"{display(url)}{joint} {error}") from None
    if listing.unread and not picks.keys:
        warn(
            f"{display(url)}: no column places the picks, so they are one function for all CMPs. "
            f"Not recognised: {quoted(listing.unread)}. If that is a place, head it `cdp`."
        )
    scale = units.METRES_PER_SECOND[found] / units.METRES_PER_SECOND[f"{unit}/s"]
    picks = replace(picks, time=picks.time / (1 / seconds), velocity=picks.velocity * scale)
    for axis, factor in length_scales(listing.length_units, unit).items():
        picks.keys[axis] = picks.keys[axis] * factor
    return _from_layers(picks, display(url)) if listing.is_interval else picks


def _parser(url: PathLike) -> Callable[[], Listing]:
    try:
        text = read_text(url, any_code_page=True)
    except InputError:
        if layout := traces.layout_of(url):
            return partial(traces.parse, layout)
        raise
    reader = next((f for f in (vfunc, seismic_unix) if f.SIGNATURE.search(text)), table)
    return partial(reader.parse, text)


def _rows_of_line(listing: Listing, wanted: str | None) -> NDArray[np.int64]:
    """The picks of one line: those of two are never merged."""
    if not listing.time:
        raise InputError("it holds no picks.")
    if not listing.labels:
        if wanted is not None:
            raise InputError("it has no column `line` or `survey`: leave out --pick-line.")
        return np.arange(len(listing.time))
    parts = list(zip(*listing.labels.values(), strict=True))
    names = ["/".join(each) for each in parts]
    rows = [row for row, name in enumerate(names) if wanted in (None, name, *parts[row])]
    held = list(dict.fromkeys(names[row] for row in rows or range(len(names))))
    if not rows or len(held) > 1:
        problem = "and their picks must not be merged" if rows else f"but not {wanted!r}"
        raise InputError(
            f"the column {' with '.join(map(repr, listing.labels))} names {quoted(held)}, "
            f"{problem}. Choose one, as with --pick-line {held[0][:40]!r}."
        )
    return np.array(rows)


def _functions(listing: Listing, rows: NDArray[np.int64]) -> Picks:
    """Check these picks, and sort them by place and time. They keep the file's units."""
    time, velocity, line = (
        np.array(values)[rows] for values in (listing.time, listing.velocity, listing.line)
    )
    names = [name for name in ("inline", "crossline", "cmp", "x", "y") if name in listing.keys]
    if len(names) == 2 and "cmp" in names:
        names = ["cmp"]
    place = np.array([listing.keys[name] for name in names]).reshape(len(names), len(listing.time))
    place, is_numbered = place[:, rows], "x" not in names
    if time.max() <= 0:  # as programs write them whose vertical axis points up
        time = np.abs(time)

    def refuse(faulty: NDArray[np.bool_], values: NDArray[np.float64], problem: str) -> None:
        if faulty.any():
            value = f"{values[faulty.argmax()]:g}"
            raise LineError(line[faulty.argmax()], problem.replace("{}", value, 1))

    refuse(velocity <= 0, velocity, "a velocity of {} is not positive.")
    refuse(time < -0.1 * time.max(), time, "a time of {} is long before zero.")
    for name, values in zip(names, place, strict=True):
        faulty = is_numbered & (values != np.round(values)) | (np.abs(values) > 2**53)
        refuse(faulty, values, f"{{}} is not a whole {name} number.")
    unread = f" Not recognised: {quoted(listing.unread)}." if listing.unread else ""
    if not names:
        refuse(
            np.diff(time, prepend=-np.inf) < 0,
            time,
            "the time goes back to {}, as if a new function began, but no column says where. "
            f"Name one `cdp`, or two `inline` and `crossline`, or `x` and `y`.{unread}",
        )

    order = np.lexsort((time, *place[::-1]))
    time, velocity, line, place = time[order], velocity[order], line[order], place[:, order]
    is_first = np.r_[True, np.any(np.diff(place) != 0, axis=0)]
    repeated = ~is_first & (np.diff(time, prepend=np.nan) == 0)
    refuse(
        repeated & (np.diff(velocity, prepend=0) != 0),
        time,
        f"this place has two different velocities at time {{}}. Remove one.{unread}",
    )
    start = np.r_[np.flatnonzero(is_first[~repeated]), np.count_nonzero(~repeated)]
    places = place[:, is_first].astype(np.int64 if is_numbered else np.float64)
    eta = None if listing.eta is None else np.array(listing.eta)[rows][order][~repeated]
    keys = dict(zip(names, places, strict=True))
    return Picks(keys, start, time[~repeated], velocity[~repeated], eta)


def _from_layers(picks: Picks, name: str) -> Picks:
    """RMS velocities (Dix, 1955) from those of the layers above each time."""
    times, velocities, etas = [], [], []
    begins_at_zero = False
    for first, end in pairwise(picks.start):
        base, speed = np.maximum(picks.time[first:end], 0), picks.velocity[first:end]
        edges = np.r_[0, base]
        integral = np.r_[0, np.cumsum(speed**2 * np.diff(edges))]
        is_sparse = len(base) < 100
        shares = np.linspace(0, 1, _PICKS_PER_LAYER + 1) if is_sparse else np.ones(1)
        time = np.unique(edges[:-1, None] * (1 - shares) + edges[1:, None] * shares)
        mean_square = np.full(len(time), speed[np.argmax(base > 0)] ** 2)
        np.divide(np.interp(time, edges, integral), time, out=mean_square, where=time > 0)
        times.append(time)
        velocities.append(np.sqrt(mean_square))
        if picks.eta is not None:
            etas.append(np.interp(time, base, picks.eta[first:end]))
        begins_at_zero |= is_sparse and len(base) > 1 and base[0] == 0 and speed[0] != speed[1]
    if begins_at_zero:
        warn(
            f"{name}: each interval velocity is taken as that of the layer above its time, so "
            "those at time zero go unused. If the times are the layers' tops, give their bases."
        )
    start = np.cumsum([0, *map(len, times)])
    eta = np.concatenate(etas) if etas else None
    return Picks(picks.keys, start, np.concatenate(times), np.concatenate(velocities), eta)
