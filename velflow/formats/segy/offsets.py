"""Each trace's offset: from its offset word, or from its source and receiver positions."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from velflow.formats.segy.trace_table import Findings, TraceTable
from velflow.operators.units import METRES_PER_FOOT

MAX_OFFSET = 1_000_000
_SUSPICIOUS_OFFSET = 100_000
_SAMPLE = 100_000

NO_OFFSETS = (
    "The traces have no offsets, so there is no moveout to measure velocity from: the offset word "
    "is zero in all of them, and {positions}. If offsets lie elsewhere in the headers, give "
    "--header offset=BYTE:TYPE; otherwise the survey needs its geometry assigned first."
)


def resolve_offsets(
    table: TraceTable,
    live: NDArray[np.bool_],
    file_starts: Sequence[int],
    choice: str | None,
    findings: Findings,
) -> NDArray[np.float32]:
    """The signed offsets. Takes the columns that it needs out of `table`."""
    offset, dx, dy = (table.columns.pop(name) for name in ("offset", "dx", "dy"))
    distance = _signed_distance(dx, dy, live)
    del dx, dy
    # With one end at the origin in every trace, that end was most likely never filled in.
    ends = [[table.ranges[f"{end}_{axis}"] for axis in "xy"] for end in ("source", "receiver")]
    has_both_ends = all(np.any(end) for end in ends)

    stated = live & (offset != 0)
    agree = has_both_ends and _compare(offset, distance, stated & (distance != 0), choice, findings)
    empty = np.zeros(len(live), bool)
    if choice == "coordinates":
        empty = live
    elif choice is None and has_both_ends:
        for first, end in pairwise(file_starts):
            if not stated[first:end].any():
                empty[first:end] = live[first:end]
            elif agree:
                empty[first:end] = (live & ~stated)[first:end] & (np.abs(distance[first:end]) > 2)
    rounded = table.columns.pop("finer") & (live & ~empty if choice is None and agree else False)
    if rounded.any():
        for rows in map(slice, file_starts[:-1], file_starts[1:]):
            _keep_roundings(rounded[rows], offset[rows], distance[rows], stated[rows])
    if empty.any() or rounded.any():
        if choice is None and _opposite_signs(offset, distance, stated):
            np.negative(distance, out=distance)
        np.copysign(distance, offset, out=distance, where=rounded & stated)
        np.copyto(offset, distance, where=empty | rounded)

    filled = np.count_nonzero(empty)
    origin = "source and receiver positions" if filled else "the offset word"
    if 0 < filled < np.count_nonzero(live):
        origin = f"the offset word, or positions in the {filled:,} traces where it is empty"
    elif rounded.any():
        origin = "source and receiver positions, of which the offset word is a rounding"
    findings.origins["offsets"] = origin
    _check(offset, live, choice, bool(distance.any()), bool(np.any(ends)), findings)
    return offset


def _keep_roundings(
    finer: NDArray[np.bool_],
    offset: NDArray[np.float32],
    distance: NDArray[np.float32],
    stated: NDArray[np.bool_],
) -> None:
    """Clear `finer` unless one file's offset word is its distances, rounded or cut to a whole."""
    gap = np.abs(offset)
    gap -= np.abs(distance)
    close = np.abs(gap, out=gap) < 1
    finer &= close & (np.count_nonzero(close & stated) >= 0.95 * np.count_nonzero(stated))


def _thinned(chosen: NDArray[np.bool_]) -> NDArray[np.int64]:
    step = (len(chosen) // _SAMPLE) | 1
    sample = np.flatnonzero(chosen[::step]) * step
    return sample if len(sample) else np.flatnonzero(chosen)[:_SAMPLE]


def _signed_distance(
    dx: NDArray[np.float32], dy: NDArray[np.float32], live: NDArray[np.bool_]
) -> NDArray[np.float32]:
    """Positive where the receiver lies ahead along the spreads' main direction (+x, or +y)."""
    sample = _thinned(live)
    angle = np.angle(np.sum((dx[sample] + 1j * dy[sample].astype(float)) ** 2)) / 2
    if angle < -np.pi / 4:
        angle += np.pi
    behind = dx * np.float32(np.cos(angle)) < dy * np.float32(-np.sin(angle))
    distance = np.hypot(dx, dy)
    return np.negative(distance, out=distance, where=behind)


def _opposite_signs(
    offset: NDArray[np.float32], distance: NDArray[np.float32], stated: NDArray[np.bool_]
) -> bool:
    sample = _thinned(stated)
    return bool(np.sum(np.sign(offset[sample]) * np.sign(distance[sample])) < 0)


def _compare(
    offset: NDArray[np.float32],
    distance: NDArray[np.float32],
    both: NDArray[np.bool_],
    choice: str | None,
    findings: Findings,
) -> bool:
    """Whether the offset word agrees with the positions; a warning if it does not."""
    sample = _thinned(both)
    if not len(sample):
        return False
    stated, measured = np.abs(offset[sample]).astype(float), np.abs(distance[sample]).astype(float)
    share = np.mean(np.abs(stated - measured) > 2 + 0.05 * measured)
    if share > 0.1 and choice is None:
        ratio = np.median(stated / measured)
        in_feet = min(abs(ratio * METRES_PER_FOOT - 1), abs(ratio / METRES_PER_FOOT - 1)) < 0.02
        findings.warnings.append(
            f"The offset word disagrees with the source and receiver positions in {share:.0%} of "
            f"the traces; it is typically {ratio:.3g} times their distance"
            f"{', as if one were in feet and the other in metres' if in_feet else ''}. The word is "
            "used: --offsets header confirms that, and --offsets coordinates uses the positions."
        )
    return bool(share <= 0.1)


def _check(
    offset: NDArray[np.float32],
    live: NDArray[np.bool_],
    choice: str | None,
    has_distance: bool,
    has_coordinates: bool,
    findings: Findings,
) -> None:
    magnitude = np.abs(offset)
    least = float(magnitude.min(where=live, initial=np.inf))
    most = float(magnitude.max(where=live, initial=0))
    if most == 0 and choice == "coordinates":
        findings.faults.append(
            "The traces have no offsets: --offsets coordinates needs source and receiver "
            "positions that are lengths and that differ."
        )
    elif most == 0:
        positions = "there are no source and receiver positions"
        if has_distance:
            positions = "--offsets header is given (--offsets coordinates takes the positions)"
        if has_distance and choice is None:
            positions = (
                "all sources, or all receivers, lie at the origin (--offsets coordinates takes the "
                "positions as they are, and --offsets header takes the traces without offsets)"
            )
        elif has_coordinates and not has_distance:
            positions = (
                "source and receiver positions coincide or are angles "
                "(--header coordinate_units=none takes them as lengths)"
            )
        # Where a flag could make offsets of the positions, the user must choose.
        said = findings.faults if has_distance and choice is None else findings.warnings
        said.append(NO_OFFSETS.format(positions=positions))
    elif most > _SUSPICIOUS_OFFSET:
        beyond = most > MAX_OFFSET
        (findings.faults if beyond else findings.warnings).append(
            f"Offsets reach {most:,.0f}"
            + (f", over the limit of {MAX_OFFSET:,}" if beyond else "")
            + ". Their word or the coordinate scalar is probably wrong: see --header "
            "offset=BYTE:TYPE and --offsets."
        )
    elif most < 1:
        findings.warnings.append(
            f"Offsets reach only {most:.3g}. The coordinates are probably degrees, or their scalar "
            "is wrong: see --header coordinate_scalar=none and --header offset=BYTE:TYPE."
        )
    elif least == most and np.count_nonzero(live) > 1:
        findings.warnings.append(
            f"Every trace has an offset of {most:g}, so there is no moveout to measure velocity "
            "from. If offsets lie elsewhere in the headers, give --header offset=BYTE:TYPE."
        )
