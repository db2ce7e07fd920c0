"""A small land line whose statics, elevations and structure are known."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.segy import file_headers, trace_records

TIMES, VELOCITIES = np.array([0.3, 0.45, 0.6, 0.8, 0.95]), np.array([1900, 2050, 2200, 2400, 2550])
STATION, ORIGIN, INTERVAL, SAMPLES, HERTZ = 25, 10_000, 0.004, 300, 25
TIME = INTERVAL * np.arange(SAMPLES)
REPLACEMENT, LEVEL = 1600, 400  # m/s above, and the elevation that `TIMES` count from


@dataclass(frozen=True)
class LandLine:
    """Shots at every second station, into 48 channels about them.

    `statics` is the deviation of a station's delay, and `fold_height` the amplitude of the
    structure, both in seconds. `hills` is the amplitude of the ground, in metres; without
    `feels_hills` the traces have been corrected for it. `words` replace those of the headers.
    `refractor_fold` is the share of the structure that delays the first breaks at each end. `hum`
    is the amplitude at 50 Hz, with one phase for each shot. `crossfeed` is that of a pulse at
    one time on all traces. A `streamer` lies behind its shot.
    """

    shots: int = 36
    statics: float = 0.006
    has_first_breaks: bool = True
    reflections: float = 1
    fold_height: float = 0
    hills: float = 0
    feels_hills: bool = True
    reversed_stations: tuple = ()
    reversed_channels: tuple = ()
    reversed_shots: tuple = ()
    refractor_fold: float = 0
    fold_length: float = 1100
    hum: float = 0
    crossfeed: float = 0
    streamer: bool = False
    seed: int = 0
    words: dict = field(default_factory=dict)

    @cached_property
    def stations(self):
        """Of each trace's source, and of its receiver."""
        source = np.repeat(24 + 2 * np.arange(self.shots), 48)
        spread = np.r_[1:49] if self.streamer else np.r_[-24:0, 1:25]
        return source, source + np.tile(spread, self.shots)

    def structure(self, station):
        return self.fold_height * np.sin(2 * np.pi * STATION * station / self.fold_length)

    @property
    def delays(self):
        """How late each trace is, in seconds, apart from the hills."""
        drawn = self.statics * np.random.default_rng(self.seed).standard_normal((2, 1000))
        return drawn[0, self.stations[0]] + drawn[1, self.stations[1]]

    def ground(self, station):
        return (LEVEL + self.hills * (np.sin(station / 2.3) + np.sin(station / 15))).round(1)

    def write(self, path):
        source, receiver = self.stations
        offset, channel = STATION * (receiver - source), np.tile(np.arange(1, 49), self.shots)
        height = self.ground(source) + self.ground(receiver) - 2 * LEVEL
        late = self.delays + height / REPLACEMENT * self.feels_hills
        structure = self.structure((source + receiver) / 2)
        rng = np.random.default_rng([self.seed, 1])
        data = rng.normal(0, 0.15, (len(offset), SAMPLES))
        events = [
            (self.reflections * (-1) ** n, np.hypot(time + structure, offset / velocity))
            for n, (time, velocity) in enumerate(zip(TIMES, VELOCITIES, strict=True))
        ]
        first = (
            0.07
            + abs(offset) / 2400
            + self.refractor_fold * sum(map(self.structure, self.stations))
        )
        events += [(3, np.hypot(0.2, offset / 1490))] * self.streamer
        data += self.hum * np.sin(2 * np.pi * (50 * TIME + rng.random(1000)[source, None]))
        events.append((self.crossfeed, 1.1 - late))
        for size, arrival in [*events, (5 * self.has_first_breaks, first)]:
            square = (np.pi * HERTZ * (TIME - (arrival + late)[:, None])) ** 2
            data += size * (1 - 2 * square) * np.exp(-np.minimum(square, 30))
        turned = np.isin(receiver, self.reversed_stations) ^ np.isin(
            channel, self.reversed_channels
        )
        turned ^= np.isin(source, self.reversed_shots)
        words = {"shot": source, "channel": channel, "cdp": source + receiver, "offset": offset}
        for end, station in zip(("source", "receiver"), self.stations, strict=True):
            words[f"{end}_x"] = ORIGIN + STATION * station
            words[f"{end}_elevation"] = np.rint(10 * self.ground(station)) * bool(self.hills)
        words |= {"elevation_scalar": -10} | self.words
        records = trace_records(data * np.where(turned, -1, 1)[:, None], INTERVAL, **words)
        path.write_bytes(file_headers(b"C 1".ljust(3200), SAMPLES, INTERVAL) + records.tobytes())
        return path

    def left_by(self, table):
        """What a table from `statics` leaves of each trace's delay, in ms, but for the mean."""
        rows, left = pd.read_csv(table), 1e3 * self.delays
        for end, station in zip(("source", "receiver"), self.stations, strict=True):
            own = rows[rows.type == end]
            at = own.station_cmp / 2 if "station_cmp" in own else (own.x_m - ORIGIN) / STATION
            left = left + own.static_ms.set_axis(at).loc[station].to_numpy()
        return left - left.mean()


def velocity_errors(velocities):
    """The mean relative error at each event, over the CMPs of full fold."""
    full = velocities.stacking_velocity.where(velocities.fold >= velocities.fold.max(), drop=True)
    datum = full.datum if "datum" in full.coords else LEVEL + 0 * full.cmp
    time = xr.DataArray(TIMES, dims="event") + 2 * (datum - LEVEL) / REPLACEMENT
    found = full.compute().interp(time=time.reset_coords(drop=True)).transpose("cmp", "event")
    return np.abs(found.values / VELOCITIES - 1).mean(axis=0)
