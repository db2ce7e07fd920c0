"""An orthogonal land 3-D survey with known velocities, as SEG-Y files in shot order.

    python -m benchmarks.land3d FOLDER [--bins 32] [--rows 32] [--samples 100] [--files 8] [--swap]

Receiver lines run along x and source lines along y. Lines are 4 bins apart, and stations 2. A shot
records 20 lines of 40 channels, so the fold is 100. Only the midpoints inside the grid are kept, as
if it were cut from a larger survey. Each trace holds four hyperbolic events and white noise.

    survey = Land3D(bins=8, rows=3)
    files = survey.write(folder)
    true = survey.velocities(inline=2, crossline=5)  # m/s, at EVENT_TIMES
"""

import argparse
from dataclasses import dataclass, fields
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.field_records import point_record, relation_record
from benchmarks.segy import file_headers, trace_records

BIN_METRES = 12.5
SAMPLE_SECONDS = 0.008
RICKER_HERTZ = 22.0
EVENT_TIMES = (0.24, 0.40, 0.56, 0.68)  # s, at zero offset
EVENT_VELOCITIES = (1800.0, 2100.0, 2400.0, 2650.0)  # m/s, before they are varied across the grid

_LINES, _CHANNELS = 20, 40  # that record one shot
_LINE_SPACING = 4  # bins
_ORIGIN_METRES = 500_000
_COORDINATE_SCALE = 10  # the headers hold decimetres
_MAX_RICKER_EXPONENT = 30  # avoids denormal numbers, which are slow


@dataclass(frozen=True)
class Land3D:
    """A grid of `bins` along x by `rows` along y; it is square if `rows` is 0.

    Inlines follow the receiver lines, or with `swap` the source lines. Inlines and crosslines are
    numbered from 1. `noise` is a standard deviation, and each event's peak is 1. `statics` is
    the standard deviation of each station's delay, in seconds.
    """

    bins: int = 32
    rows: int = 0
    samples: int = 100
    files: int = 8
    noise: float = 0.5
    swap: bool = False
    statics: float = 0.0

    def delays(self, source, receiver) -> np.ndarray:
        """How late the traces are that have these sources and receivers, as x + iy in metres."""
        bins = [np.rint((x - _place(0, 0)) / BIN_METRES) for x in (source, receiver)]
        return self.statics * sum(
            each[x.real.astype(int) % 509, x.imag.astype(int) % 509]
            for each, x in zip(_station_delays(self.bins), bins, strict=True)
        )

    def velocities(self, inline, crossline) -> np.ndarray:
        """The true stacking velocities in these bins, in m/s. The last axis is `EVENT_TIMES`."""
        column, row = (inline, crossline) if self.swap else (crossline, inline)
        return _velocities(np.asarray(column) - 1, np.asarray(row) - 1)

    def write(self, folder) -> list[Path]:
        """Write the survey into `folder`, and return its files.

        A small grid can leave a file with no traces.
        """
        Path(folder).mkdir(parents=True, exist_ok=True)
        shots, paths = self._shot_positions(), []
        for index, part in enumerate(np.array_split(np.arange(len(shots)), self.files)):
            paths.append(Path(folder) / f"shots{index:04}.sgy")
            with paths[-1].open("wb") as file:
                file.write(file_headers(b"C 1 land3d.py".ljust(3200), self.samples, SAMPLE_SECONDS))
                for shot in part:
                    file.write(self._shot_record(shot + 1, *shots[shot]).tobytes())
        return paths

    def write_sps(self, folder) -> list[Path]:
        """The geometry as SPS files. They have whole spreads, and so more than the traces."""
        rows, stations = {"S": [], "X": []}, set()
        for number, (x, y) in enumerate(self._shot_positions(), 1):
            rows["S"].append(point_record("2.1", "S", x, y, _place(x, y)))
            along, across = (each.reshape(_LINES, -1).tolist() for each in _spread(x, y))
            for index, (points, (line, *_)) in enumerate(zip(along, across, strict=True)):
                channels, ends = (
                    (index * _CHANNELS + 1, (index + 1) * _CHANNELS),
                    (points[0], points[-1]),
                )
                rows["X"].append(relation_record("2.1", number, (x, y), channels, line, ends))
                stations.update((point, line) for point in points)
        rows["R"] = [point_record("2.1", "R", y, x, _place(x, y)) for x, y in sorted(stations)]
        for letter, records in rows.items():
            (Path(folder) / f"land3d.{letter}").write_text("\n".join([*records, ""]))
        return [Path(folder) / f"land3d.{letter}" for letter in rows]

    def write_table(self, folder) -> Path:
        """The geometry as a table, with a row for each trace."""
        with (path := Path(folder) / "land3d.csv").open("w") as file:
            file.write("shot,channel,source_x,source_y,receiver_x,receiver_y\n")
            for number, (x, y) in enumerate(self._shot_positions(), 1):
                source, spread = _place(x, y), _spread(x, y)
                channels = np.flatnonzero(self._bins(x, y, *spread)[2])
                file.writelines(
                    f"{number},{at + 1},{source.real},{source.imag},{place.real},{place.imag}\n"
                    for at, place in zip(channels, _place(*spread)[channels].tolist(), strict=True)
                )
        return path

    @property
    def grid(self) -> dict:
        """The parameters of `ingest` that bin the midpoints as the headers do."""
        centre = _place(0.5, 0.5)
        sizes = (BIN_METRES, -BIN_METRES if self.swap else BIN_METRES)
        return {"bin_size": sizes, "grid": (centre.real, centre.imag, 0 if self.swap else 90)}

    @property
    def _row_count(self):
        return self.rows or self.bins

    def _shot_positions(self):
        """In bins, swath by swath: two shots between two receiver lines, on each source line."""
        return [
            (x, swath + step)
            for swath in range(-_LINES, self._row_count + _LINES, _LINE_SPACING)
            for x in range(-_CHANNELS // 2, self.bins + _CHANNELS // 2, _LINE_SPACING)
            for step in (1, 3)
        ]

    def _bins(self, source_x, source_y, receiver_x, receiver_y):
        """Each trace's column and row, and whether that is inside the grid."""
        column, row = (source_x + receiver_x) // 2, (source_y + receiver_y) // 2
        return (
            column,
            row,
            (column >= 0) & (column < self.bins) & (row >= 0) & (row < self._row_count),
        )

    def _shot_record(self, number, source_x, source_y):
        """The traces of a shot. Its number seeds the noise, whichever file it goes to."""
        receiver_x, receiver_y = _spread(source_x, source_y)
        column, row, inside = self._bins(source_x, source_y, receiver_x, receiver_y)
        receiver_x, receiver_y, column, row = (
            each[inside] for each in (receiver_x, receiver_y, column, row)
        )
        offset = BIN_METRES * np.hypot(receiver_x - source_x, receiver_y - source_y)
        inline, crossline = (column, row) if self.swap else (row, column)
        ends = _place(source_x, source_y), _place(receiver_x, receiver_y)
        delay = self.delays(*ends) if self.statics else 0
        return trace_records(
            self._amplitude(offset, _velocities(column, row), delay, seed=number),
            SAMPLE_SECONDS,
            shot=number,
            channel=np.flatnonzero(inside) + 1,
            offset=offset.round(),
            coordinate_scalar=-_COORDINATE_SCALE,
            source_x=_coordinate(source_x),
            source_y=_coordinate(source_y),
            receiver_x=_coordinate(receiver_x),
            receiver_y=_coordinate(receiver_y),
            inline=inline + 1,
            crossline=crossline + 1,
        )

    def _amplitude(self, offset, velocities, delay, seed):
        time = np.arange(self.samples, dtype=np.float32) * np.float32(SAMPLE_SECONDS)
        data = np.random.default_rng(seed).standard_normal((len(offset), self.samples), np.float32)
        data *= self.noise
        for zero_offset_time, velocity in zip(EVENT_TIMES, velocities.T, strict=True):
            arrival = (np.hypot(zero_offset_time, offset / velocity) + delay).astype(np.float32)
            exponent = (np.float32(np.pi * RICKER_HERTZ) * (time - arrival[:, None])) ** 2
            exponent = np.minimum(exponent, _MAX_RICKER_EXPONENT)
            data += (1 - 2 * exponent) * np.exp(-exponent)
        return data


@cache
def _station_delays(seed):
    return np.random.default_rng(seed).standard_normal((2, 509, 509))


def _velocities(column, row):
    """They vary smoothly by up to 5%. Columns (x) and rows (y) count from 0."""
    return np.multiply.outer(1 + 0.05 * np.sin(column / 25) * np.cos(row / 35), EVENT_VELOCITIES)


def _spread(source_x, source_y):
    """The x and y of each channel's receiver, in bins."""
    line, channel = np.divmod(np.arange(_LINES * _CHANNELS), _CHANNELS)
    receiver_y = (source_y // _LINE_SPACING + line - _LINES // 2 + 1) * _LINE_SPACING
    return source_x + 2 * channel - _CHANNELS + 1, receiver_y


def _place(x, y):
    """In metres, as x + iy, from bins."""
    return (_coordinate(x) + 1j * _coordinate(y)) / _COORDINATE_SCALE


def _coordinate(bins):
    return _COORDINATE_SCALE * (_ORIGIN_METRES + BIN_METRES * bins)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    for field in fields(Land3D):
        kind = {"action": "store_true"} if field.type is bool else {"type": field.type}
        parser.add_argument(f"--{field.name}", default=field.default, **kind)
    options = vars(parser.parse_args())
    folder = options.pop("folder")
    print(*Land3D(**options).write(folder), sep="\n")


if __name__ == "__main__":
    main()
