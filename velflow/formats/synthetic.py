"""A synthetic survey as files: its SEG-Y, and its true velocities beside it."""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from velflow._errors import InputError
from velflow.files.new_file import check_new_file, new_file
from velflow.formats.segy.writer import Batch, write_segy
from velflow.operators.synthetic import SyntheticSurvey


def write_synthetic(
    path: str | os.PathLike[str], survey: SyntheticSurvey, *, overwrite: bool = False
) -> Path:
    """Write `NAME.sgy` and its true velocities, `NAME.velocities.csv`; return the latter path."""
    if "://" in os.fspath(path):
        raise InputError("This output must be a local file, not a URL.")
    check_new_file(path, overwrite=overwrite)
    velocities = Path(path).with_suffix(".velocities.csv")
    with new_file(velocities, overwrite=overwrite) as temporary:
        with temporary.open("w") as file:
            file.writelines(velocity_lines(survey))
        write_segy(
            path,
            _cmp_gathers(survey) if survey.order == "cmp" else _shot_gathers(survey),
            trace_count=survey.cmp_count * survey.fold,
            time=survey.time,
            units=survey.units,
            text=[
                "Synthetic marine survey over a layered earth, made by velflow synth.",
                " ".join(f"{name}={value}" for name, value in survey if value is not None),
                "Shot 9-12, CDP 21-24, offset 37-40, source x,y 73-80, receiver x,y 81-88",
                "CDP x,y 181-188" + (", inline 189-192, crossline 193-196" * (survey.lines > 1)),
            ],
            sorting=survey.order,
            fold=survey.fold,
            overwrite=overwrite,
        )
    return velocities


def velocity_lines(survey: SyntheticSurvey) -> Iterator[str]:
    """The true velocities, as the lines of a CSV file."""
    key, unit = "inline,crossline" if survey.lines > 1 else "cmp", survey.units
    yield f"{key},time_s,velocity_{unit}_s,interval_velocity_{unit}_s\n"
    for index in range(survey.cmp_count):
        label = "{},{}".format(*survey.bin(index)) if survey.lines > 1 else index + 1
        truth = survey.truth(index)
        for row in zip(truth.time, truth.stacking_velocity, truth.interval_velocity, strict=True):
            yield "{},{:.6f},{:.2f},{:.2f}\n".format(label, *row)


def _cmp_gather(survey: SyntheticSurvey, index: int) -> tuple[NDArray[np.float32], dict[str, Any]]:
    """Shots stand at their regular places, so a moved offset moves only the receiver."""
    (x, y), (inline, crossline) = survey.position(index), survey.bin(index)
    channel, offset = np.arange(1, survey.fold + 1), survey.offset(index)
    source_x = x - survey.regular_offset / 2
    words: dict[str, Any] = {
        "shot": (inline - 1) * (survey.cmps + survey.fold) + crossline + survey.fold - channel,
        "channel": channel,
        "cdp": index + 1,
        "cdp_trace": channel,
        "offset": offset,
        "source_x": source_x,
        "source_y": y,
        "receiver_x": source_x + offset,
        "receiver_y": y,
        "cdp_x": x,
        "cdp_y": y,
    }
    if survey.lines > 1:
        words |= {"inline": inline, "crossline": crossline}
    return survey.gather(index), {
        name: np.broadcast_to(value, survey.fold) for name, value in words.items()
    }


def _cmp_gathers(survey: SyntheticSurvey) -> Iterator[Batch]:
    return (_cmp_gather(survey, index) for index in range(survey.cmp_count))


def _shot_gathers(survey: SyntheticSurvey) -> Iterator[Batch]:
    """Each shot's channels fall in successive CMPs, so only one spread of CMPs is kept."""
    gather = lru_cache(survey.fold + 1)(lambda index: _cmp_gather(survey, index))
    for line_start in range(0, survey.cmp_count, survey.cmps):
        for first in range(1 - survey.fold, survey.cmps):
            channels = range(max(0, -first), min(survey.fold, survey.cmps - first))
            parts = [(channel, *gather(line_start + first + channel)) for channel in channels]
            yield (
                [amplitude[channel] for channel, amplitude, _ in parts],
                {
                    name: [words[name][channel] for channel, _, words in parts]
                    for name in parts[0][2]
                },
            )
