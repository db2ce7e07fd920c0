"""The `statics` step: gathers to a table of each station's static."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np
import xarray as xr
from pydantic import Field, model_validator

from velflow._errors import InputError, counted, listed, warn, without_warnings
from velflow.cluster.preflight import check_access
from velflow.engine.cached_calls import is_updating
from velflow.engine.inputs import files_read
from velflow.formats.segy.quantities import HeaderWords
from velflow.formats.statics import read_statics
from velflow.formats.station_table import ENDS, StaticsTable, StationValues
from velflow.graph.survey_geometry import SurveyGeometry
from velflow.operators.conditioning.pipeline import Conditioning
from velflow.steps.autopick.default_settings import check_pickable
from velflow.steps.autopick.settings import AutopickParameters, Settings, settings_for
from velflow.steps.common.datum import datum_of, replacement_velocity_of
from velflow.steps.common.definition import Described, file_step
from velflow.steps.common.headers import NO_HEADERS, HeaderForm, has_headers
from velflow.steps.common.parameters import Source, VelocityRange
from velflow.steps.common.scratch_space import scratch_space
from velflow.steps.common.statics import (
    FloatingDatumParameters,
    Statics,
    StaticsParameters,
    SurveyStatics,
)
from velflow.steps.common.stations import (
    StationPlaces,
    is_at_sea,
    measure_offset_per_cmp,
    sampled_headers,
)
from velflow.steps.common.velocities import GivenVelocities
from velflow.steps.condition import conditioned
from velflow.steps.statics.passes import Passes, TiledSurvey
from velflow.steps.statics.solve import Solution, Solver
from velflow.steps.statics.tiles import Floats, Shifts
from velflow.store.schema import is_3d, is_by_shot, length_unit

# A survey is first tried on this share of its tiles, and on so many at the least and the most.
_TRIED_SHARE, _TRIED_TILES = 1 / 5, (2, 48)
# Each station must have so many traces in the sampled CMPs, on average.
_FEWEST_TRACES = 2.0
# In periods: larger statics than this, from reflections alone, are in doubt.
_LARGE = 0.3
# In periods: the table's last digit is finer than the first, and a job keeps an earlier value that
# is within the second.
_RESOLUTION, _SAME = 1 / 250, 1 / 40


class FindStaticsParameters(GivenVelocities, FloatingDatumParameters):
    picks: Source | None = Field(
        None,
        description="The stacking velocities: a velocity field or a pick file. They need only be "
        "rough. By default they are picked as the statics improve.",
    )
    velocity_range: VelocityRange | None = Field(
        None, description="The velocities to pick among, in m/s or ft/s; by default, as measured."
    )
    trial: bool = Field(
        False,
        description="First try a few places spread over the survey, and stop if they need no "
        "statics. That is much quicker where none are needed.",
    )

    @model_validator(mode="after")
    def _options_suit_the_picks(self) -> Self:
        if self.picks is None and (flags := self.file_flags()):
            raise ValueError(f"{' and '.join(flags)} can apply only with --picks")
        if self.picks is not None and self.velocity_range:
            raise ValueError("with --picks nothing is picked: leave out --velocity-range")
        if self.replacement_velocity and not self.floating_datum:
            raise ValueError("--replacement-velocity applies only with --floating-datum")
        return self


@file_step(FindStaticsParameters, reads="gathers", is_editable=True)
def statics(gathers: xr.Dataset, path: Path, parameters: FindStaticsParameters) -> Described:
    """Find each source's and receiver's static, and reversed traces, as a CSV table.

    Give it raw gathers. The statics come from the first breaks where those are clear, and then
    from the stack power of reflections (Ronen and Claerbout, 1985). They are in milliseconds, to be
    added, as `condition --statics` does. They are all zero unless they improve the stack of traces
    that had no part in finding them. With `floating_datum` they are what is left after that, which
    `condition` must then be given too.
    """
    check_pickable(gathers)
    if not has_headers(gathers):
        raise InputError(f"Statics need the trace headers. {NO_HEADERS}")
    if parameters.floating_datum:
        gathers = _on_floating_datum(gathers, parameters.replacement_velocity)
    survey, why_no_stations = _survey(gathers)
    velocities = None if parameters.picks is None else parameters.velocities(gathers)
    measure = _Measurer(survey, parameters.velocity_range)
    count = int(np.clip(len(survey.tiles) * _TRIED_SHARE, *_TRIED_TILES))
    if parameters.trial and 2 * count < len(survey.tiles):
        trial = Solver(Passes(survey, survey.spread_tiles(count)), measure, velocities)
        if not trial.shows_need():
            path.write_text(StaticsTable().as_csv(length_unit(gathers)))
            where = f"at {counted(count, 'place')} spread over the survey"
            return Described("no statics", [why_no_stations or _none_needed(where)])
    solution = Solver(Passes(survey, survey.tiles), measure, velocities).solve()
    table = _table(survey, _rounded(solution), solution.quality)
    if is_updating():
        table = _keeping_earlier(table, length_unit(gathers), 1e3 * _SAME * solution.period)
    path.write_text(table.as_csv(length_unit(gathers)))
    if not solution.is_needed:
        return Described("no statics", [why_no_stations or _why_none(solution)])
    if solution.size > _LARGE * solution.period and not solution.has_first_breaks:
        warn(
            f"The statics are large, {1e3 * solution.size:.0f} ms RMS for a period of "
            f"{1e3 * solution.period:.0f} ms, and no clear first breaks guide them. Some may be a "
            "cycle off, or traded for velocity: look for breaks in the stack. Give gathers whose "
            "first arrivals are not muted, or apply field statics first."
        )
    stations = [counted(len(each.value), kind) for kind, each in table.statics.items()]
    return Described(f"statics of {listed(stations)}", _what_was_found(solution))


def _on_floating_datum(gathers: xr.Dataset, velocity: float | None) -> xr.Dataset:
    datum = StaticsParameters(floating_datum=True, replacement_velocity=velocity)
    moved = conditioned(gathers, Conditioning(gathers["time"].values), datum.trace_statics(gathers))
    return moved.assign_coords(
        header=gathers["header"].variable
    )  # which is stored, and quick to read


def _survey(gathers: xr.Dataset) -> tuple[TiledSurvey, str]:
    """The survey; and why its stations cannot be told apart, if so."""
    words, form = sampled_headers(gathers), HeaderForm.of(gathers["header"])
    finder, keys, why = StationPlaces(form), ("x", "y"), ""
    if np.isnan(words.positions()["source_x"]).any():
        step = None if is_3d(gathers) else measure_offset_per_cmp(words)
        finder, keys = StationPlaces(form, offset_per_cmp=step), ("station_cmp",)  # type: ignore[assignment]
        why = "" if step else "the headers do not place the sources and receivers"
    if is_by_shot(gathers):
        why = "these gathers are shots, and not CMPs"
    elif is_at_sea(words):
        why = "the headers say that this survey was shot at sea"
    elif not why and _traces_per_station(finder, words, keys) < _FEWEST_TRACES:
        why = "sources or receivers seldom stand twice in one place, as at sea"
    space = scratch_space()
    assert space is not None
    check_access(files_read(gathers), None)
    space.scratch.keep_only(())
    survey = TiledSurvey(
        gathers, SurveyGeometry(gathers), finder, () if why else keys, space.scratch
    )
    return survey, why and _not_sought(why)


def _not_sought(why: str) -> str:
    return f"No statics are sought, since {why}. No channel was found to be reversed."


def _traces_per_station(finder: StationPlaces, words: HeaderWords, keys: tuple[str, ...]) -> float:
    stations = (len(np.unique(finder.of(words, end, keys), axis=0)) for end in ENDS)
    return len(words.raw) / max(stations)


class _Measurer:
    """How to condition and pick the survey, as measured with some statics applied."""

    def __init__(self, survey: TiledSurvey, velocity_range: VelocityRange | None) -> None:
        self._survey = survey
        self._parameters = AutopickParameters(velocity_range=velocity_range)
        self._unshifted: Settings | None = None

    def __call__(self, shifts: Shifts) -> Settings:
        survey, gathers = self._survey, self._survey.gathers
        if shifts.seconds.any() or shifts.is_reversed.any() or len(shifts.reversed_channels):
            table = _table(survey, shifts, np.zeros(len(shifts.seconds)))
            applied = SurveyStatics.unchecked(Statics(survey.finder, table), gathers)
            return self._of(conditioned(gathers, Conditioning(gathers["time"].values), applied))
        self._unshifted = self._unshifted or self._of(gathers)
        return self._unshifted

    def _of(self, gathers: xr.Dataset) -> Settings:
        with without_warnings():  # of faults that the statics may mend
            return settings_for(gathers, self._survey.geometry, self._parameters)


def _rounded(solution: Solution) -> Shifts:
    digits = -math.floor(math.log10(_RESOLUTION * solution.period))
    return solution.shifts._replace(seconds=solution.shifts.seconds.round(digits))


def _table(survey: TiledSurvey, shifts: Shifts, quality: Floats) -> StaticsTable:
    statics, polarities, first = {}, {}, len(shifts.sources)
    ends = (shifts.sources, slice(first)), (shifts.receivers, slice(first, None))
    for end, (places, rows) in zip(ENDS, ends, strict=True) if survey.keys else ():
        place = np.column_stack([places.real, places.imag])[:, : len(survey.keys)]
        statics[end] = StationValues(survey.keys, place, 1e3 * shifts.seconds[rows], quality[rows])
        if (is_reversed := shifts.is_reversed[rows]).any():
            polarities[end] = StationValues(survey.keys, place, 1.0 - 2 * is_reversed)
    if len(channels := shifts.reversed_channels.astype(np.float64)):
        place, ones = channels[:, None], np.ones(len(channels))
        statics["channel"] = StationValues(("channel",), place, 0 * ones, np.nan * ones)
        polarities["channel"] = StationValues(("channel",), place, -ones)
    gathers = survey.gathers
    velocity = None if datum_of(gathers) is None else replacement_velocity_of(gathers)
    return StaticsTable(statics, polarities, True, velocity)


def _keeping_earlier(table: StaticsTable, unit: str, milliseconds: float) -> StaticsTable:
    """With the last run's value wherever that is as good, so that later steps keep their blocks."""
    earlier, space = StaticsTable(), scratch_space()
    with suppress(InputError):  # there may be none
        earlier = read_statics(space.output, unit) if space else earlier
    kept = dict(table.statics)
    for kind, new in (
        kept.items() if earlier.replacement_velocity == table.replacement_velocity else ()
    ):
        if (old := earlier.statics.get(kind)) and old.keys == new.keys and new.value.any():
            before = old.at(new.place, 0)
            is_same = np.abs(before - new.value) < milliseconds
            kept[kind] = replace(new, value=np.where(is_same, before, new.value))
    return replace(table, statics=kept)


def _none_needed(where: str) -> str:
    return f"No statics are needed: {where}, none that could be found would improve the stack."


def _why_none(solution: Solution) -> str:
    if not solution.has_stations:
        return _not_sought(
            "each station is seen at too few offsets to tell its static from moveout"
        )
    if not solution.gain.has_signal:
        return (
            "Statics bring no gain, and none are applied: with or without them, the withheld "
            "traces share no reflection with the others."
        )
    return (
        f"No statics are needed. The best found are {1e3 * solution.size:.2g} ms RMS, and change "
        f"the stack's power by {solution.gain.power - 1:+.0%} on withheld traces."
    )


def _what_was_found(solution: Solution) -> list[str]:
    shifts, gain, lines = solution.shifts, solution.gain, []
    if shifts.seconds.any():
        source = "first breaks and reflections" if solution.has_first_breaks else "reflections"
        lines.append(f"Found statics of {1e3 * solution.size:.3g} ms RMS a trace, from {source}.")
    if count := int(shifts.is_reversed.sum()):
        lines.append(f"Found {counted(count, 'receiver')} of reversed polarity.")
    if len(shifts.reversed_channels):
        numbers = listed([str(each) for each in shifts.reversed_channels])
        found = counted(len(shifts.reversed_channels), "channel")
        lines.append(f"Found {found} of reversed polarity: {numbers}.")
    lines.append(
        f"The stack's power rises {gain.power:.2f} times, as judged on {gain.traces:,} withheld "
        f"traces: their correlation with the rest goes from {gain.before:.2f} to {gain.after:.2f}."
    )
    return lines
