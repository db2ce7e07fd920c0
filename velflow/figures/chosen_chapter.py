"""A report's chapter on what was chosen, and why.

The values come from the stores' provenance, so they are those that were used. A reason comes from
`analyze`, and is given only while the value is still the one that it chose.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from velflow._errors import FIELD_STATICS_LEFT, FROM_HEADER
from velflow.figures.chapter import Chapter
from velflow.figures.commands import as_typed
from velflow.figures.history import PastStep, history_of
from velflow.figures.job_outline import JobOutline
from velflow.figures.reported_stores import ReportedStores
from velflow.formats.statics import read_statics
from velflow.formats.station_table import StaticsTable
from velflow.steps.autopick.default_settings import AS_GIVEN
from velflow.steps.common.parameters import flag_name
from velflow.store.provenance import lacks_field_statics
from velflow.store.schema import length_unit


def _number(unit: str) -> Callable[[Any], str]:
    return lambda value: f"{value:,g} {unit}".strip()


def _band(corners: Any) -> str:
    return "{1:g} to {2:g} Hz, tapering to {0:g} and {3:g}".format(*corners)


def _mute(pairs: Any) -> str:
    ends = dict([pairs[0], pairs[-1]])
    return " to ".join(f"{time:g} s at {offset:,g} UNIT" for offset, time in ends.items())


def _range(ends: Any) -> str:
    return " to ".join("as measured" if x is None else f"{x:,g}" for x in ends) + " UNIT/s"


def _cmps(counts: Any) -> str:
    if len(counts) == 2:
        return "{} inlines by {} crosslines".format(*counts)
    return f"{counts[0]} CMP" + "s" * (counts[0] != 1)


def _file(path: Any) -> str:
    return PurePosixPath(str(path)).name


# The step and key of each choice, its name, and its value in words.
_CHOICES: tuple[tuple[str, str, str, Callable[[Any], str]], ...] = (
    ("condition", "floating_datum", "Datum", lambda _: "floating"),
    ("condition", "datum", "Datum", _number("UNIT")),
    ("condition", "replacement_velocity", "Replacement velocity", _number("UNIT/s")),
    ("condition", "statics", "Statics", _file),
    ("condition", "bandpass", "Band", _band),
    ("autopick", "frequency", "Frequency", _number("Hz")),
    ("condition", "agc", "AGC", _number("s")),
    ("condition", "mute", "Top mute", _mute),
    ("condition", "mute_silence", "Mute of silence", lambda value: f"in windows of {value:g} s"),
    ("autopick", "velocity_range", "Velocity range", _range),
    ("autopick", "supergather", "Supergather", _cmps),
    ("autopick", "every", "Analysis locations", lambda counts: f"every {_cmps(counts)}"),
    ("autopick", "guide", "Guide", _file),
    ("scan", "supergather", "Supergather", _cmps),
    ("pick", "guide", "Guide", _file),
    ("stack", "datum", "Stack's datum", lambda value: f"flat, at {value:,g} UNIT"),
    ("migration_picks", "dip", "Steepest dip migrated", lambda value: f"{value:g}°"),
)
# The reasons for these speak of an earlier choice.
_RESTS_ON = {"agc": "frequency", "every": "supergather"}


def chosen_chapter(survey: ReportedStores, job: JobOutline | None, statics: str | None) -> Chapter:
    """It has no table if the stores record no choice. `statics` is the table that is reported."""
    stores = survey.of_kind("velocity_field", "section") or survey.of_kind("cube", "gathers")[::-1]
    history = [step for store in stores for step in history_of(store)]
    unit = length_unit(survey.widest)
    table = read_statics(statics, unit) if statics else None
    rows = list(_rows(history, job, unit, table, any(map(lacks_field_statics, stores[:1]))))
    headings = ("What", "Value", "Why", f"In {job.file_name}" if job else "Flag")
    columns = [at for at in range(len(headings)) if any(row[at] for row in rows)]
    if job and job.measured:
        data = "a typical one of the surveys" if job.survey else "the data"
        text = f"The reasons are from when `analyze` measured {data}, and wrote {job.file_name}."
    elif job:
        text = f"The values that were used. The comments in {job.file_name} may give the reasons."
    else:
        text = "The values that the stores were made with. The steps chose any others."
    cells = [tuple(row[at] for at in columns) for row in [headings, *rows]] if rows else []
    return Chapter("chosen", "What was chosen", text, table=cells, is_prose=True)


def _rows(
    history: list[PastStep],
    job: JobOutline | None,
    unit: str,
    table: StaticsTable | None,
    lacks_field: bool,
) -> Iterator[tuple[str, ...]]:
    outputs, changed = [step.output for step in history], set()
    for kind, key, name, in_words in _CHOICES:
        made = [step.values for step in history if step.kind == kind]
        value = next((x[key] for x in made if x.get(key) is not None and x[key] is not False), None)
        step = job.step(kind, outputs) if job else None
        place = f"{step.name}.{key}" if step else f"{kind.replace('_', '-')} {flag_name(key)}"
        measured = job.measured.get(place) if job and made else None
        if value is None and not measured:
            continue
        words = _in_words(in_words, key, value, unit)
        is_set = job and any(each.startswith(f"{place}=") for each in job.overrides)
        why = "From `--set`, for this run only." if is_set else ""
        if measured and as_typed(key, measured[0]) != as_typed(key, value):
            changed.add(key)
            before = _in_words(in_words, key, measured[0], unit)
            why = f"{why or 'Yours.'} `analyze` chose {before if before != words else 'another'}."
        elif measured and _RESTS_ON.get(key) in changed:
            why = f"To suit the {_RESTS_ON[key]} that `analyze` chose."
        elif measured:
            why = str(measured[1]).removeprefix("OFFSET:TIME, ")
        if key == "statics" and value == FROM_HEADER:
            why = why or "As given: the field statics, from the headers or the geometry files."
        elif key == "statics" and table and table.is_found:
            words, why = _statics(table, words, lacks_field)
        elif key == "statics":
            why = why or AS_GIVEN
        yield name, words, why[:1].upper() + why[1:], f"`{place}`"


def _in_words(in_words: Callable[[Any], str], key: str, value: Any, unit: str) -> str:
    if value is None:
        return "none"
    try:
        return in_words(value) if in_words is _file else in_words(value).replace("UNIT", unit)
    except (TypeError, ValueError, LookupError):  # the record has been edited
        return str(value)


def _statics(table: StaticsTable, name: str, lacks_field: bool) -> tuple[str, str]:
    """The table as it stands, which the user may have edited; and why it is so."""
    if table.changes_nothing and lacks_field:
        return f"none in {name}", f"No short-wavelength statics are found. {FIELD_STATICS_LEFT}"
    if table.changes_nothing:
        return f"none in {name}", "`statics` applies none unless they improve the stack."
    values = np.concatenate([np.zeros(0), *(each.value for each in table.statics.values())])
    size = np.sqrt(np.square(values).sum() / max(len(values), 1))
    turned = sum(int(np.sum(each.value < 0)) for each in table.polarities.values())
    words = f"{size:.2g} ms RMS a station, at {len(values):,} stations"
    words += f", {turned:,} reversed" * bool(turned)
    return f"{words}, in {name}", (
        "Shifts that `statics` finds are kept if they improve the stack. It prints the RMS for a "
        "trace, which has the statics of two stations."
    )
