"""Whether `analyze` corrects for elevations, and the gathers that it then measures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from velflow._errors import InputError, listed, without_warnings
from velflow.analysis.request import AnalyzeParameters
from velflow.formats.statics import ENDS
from velflow.jobs.job import NAME_MARK
from velflow.operators.conditioning.pipeline import Conditioning
from velflow.operators.statics.replacement_velocity import ReplacementVelocity
from velflow.steps.common.elevations import (
    Ground,
    estimate_replacement_velocity,
    refined_replacement_velocity,
)
from velflow.steps.common.statics import StaticsParameters
from velflow.steps.common.stations import is_at_sea, sampled_headers
from velflow.steps.condition import conditioned
from velflow.store.schema import length_unit

_REASONS = {
    "relief": "The one at which the elevations best restore the hyperbolas of the test gathers.",
    "assumed": "That of the first arrivals or the slowest event: the relief is too low to tell.",
}
_WELL_OFF, _MOST_CHANGE = 1.12, 3
_FORCE = "To correct for them all the same, give --replacement-velocity."


@dataclass(frozen=True)
class DatumChoice:
    """`values` are the parameters of `condition`, each with one of `reasons`.

    `is_from_relief` says that the replacement velocity among them was measured.
    """

    values: dict[str, Any] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()
    is_from_relief: bool = False


def given_statics(given: AnalyzeParameters) -> dict[str, Any]:
    """The parameters of `condition` for the statics that the user gave, if any."""
    options = {"statics_sign", "station_words"} & given.model_fields_set
    if given.given_statics is None:
        return {}
    return {"statics": given.given_statics} | {x: getattr(given, x) for x in sorted(options)}


def choose_datum(surveys: Mapping[str | None, xr.Dataset], given: AnalyzeParameters) -> DatumChoice:
    """A floating datum if it is asked for, or if all these raw gathers have a use for one."""
    is_asked = given.datum is not None or given.replacement_velocity is not None
    velocity, reason = given.replacement_velocity, "As given."
    if not is_asked and given.statics == "none":
        return DatumChoice()
    if not is_asked:
        found = {name: _unasked(gathers, given, name) for name, gathers in surveys.items()}
        useful = [each for each in found.values() if isinstance(each, ReplacementVelocity)]
        if len(useful) < len(found):
            notes = [f"{name}: " * bool(name) + x for name, x in found.items() if type(x) is str]
            if useful:
                others = [str(name) for name, x in found.items() if x not in useful]
                notes.append(
                    f"No survey gets a floating datum, since that does not suit {listed(others)}. "
                    "Analyze those into a folder of their own."
                )
            return DatumChoice(notes=notes)
        velocity, reason = useful[0].velocity, _REASONS[useful[0].basis]
        velocity = velocity if len(surveys) == 1 else None  # each then estimates its own
    elif velocity is None and len(surveys) == 1:
        ((name, gathers),) = surveys.items()
        estimate = _estimate(gathers, Ground.of(gathers), given, name)
        if np.isfinite(estimate.velocity) and estimate.basis in _REASONS:  # or `condition` says why
            velocity, reason = estimate.velocity, _REASONS[estimate.basis]
    unit = length_unit(next(iter(surveys.values())))
    at = f", at {velocity:,g} {unit}/s" if velocity else ""
    return DatumChoice(
        {"floating_datum": True, "replacement_velocity": velocity},
        {
            "floating_datum": "Moves sources and receivers to a smooth datum near the ground.",
            "replacement_velocity": reason,
        },
        [f"The elevations are corrected to a floating datum{at}, from which the times count."],
        velocity is not None and reason == _REASONS["relief"],
    )


def refined(datum: DatumChoice, gathers: xr.Dataset, table: str) -> DatumChoice | None:
    """Another choice, if the statics in `table` show that the replacement velocity was well off.

    They blurred the hyperbolas from which it was measured.
    """
    if not (
        datum.is_from_relief
        and (statics := StaticsParameters(statics=table).listed_statics(gathers))
    ):
        return None
    old = datum.values["replacement_velocity"]
    new = refined_replacement_velocity(gathers, old, statics.listed_seconds)
    if not _WELL_OFF < max(new / old, old / new) < _MOST_CHANGE:
        return None
    reason = "The one that leaves the statics no part that follows the elevations."
    return DatumChoice(
        datum.values | {"replacement_velocity": new},
        datum.reasons | {"replacement_velocity": reason},
        [f"The statics show that the replacement velocity is {new:,g} {length_unit(gathers)}/s."],
    )


def _unasked(
    gathers: xr.Dataset, given: AnalyzeParameters, name: str | None
) -> ReplacementVelocity | str | None:
    """The velocity for a floating datum; or else any remark on why there is none."""
    words = sampled_headers(gathers)
    ends = np.array([words.quantity(f"{end}_elevation") for end in ENDS])
    # Guns and streamers lie beneath zero, and are at no one's ground.
    if is_at_sea(words) or ends.max() <= 0 or not np.ptp(ends, axis=1).any():
        return None
    if words.word("total_static").any():
        return (
            f"The elevations are not used, since the headers say that statics are applied. {_FORCE}"
        )
    try:
        found = _estimate(gathers, Ground.of(gathers), given, name)
    except InputError as error:
        return f"The elevations are not used. {error}"
    if found.basis == "relief":
        return found
    if given.given_statics:  # which usually include the elevations'
        return None
    if found.basis == "harmful":
        return f"The elevations are not used, since the gathers stack better without them. {_FORCE}"
    if np.isnan(found.velocity):
        return f"The elevations are not used, since the gathers show no velocity for them. {_FORCE}"
    return found


def _estimate(
    gathers: xr.Dataset, ground: Ground, given: AnalyzeParameters, name: str | None
) -> ReplacementVelocity:
    others = _parameters(given_statics(given), name).listed_statics(gathers)
    return estimate_replacement_velocity(gathers, ground, others.listed_seconds if others else None)


def shifted(
    gathers: xr.Dataset,
    given: AnalyzeParameters,
    datum: DatumChoice,
    name: str | None,
    found: str | None,
) -> xr.Dataset:
    """Raw `gathers` with all their statics; `found` is the table that `statics` wrote, if it ran.

    Where those cannot be applied, the job says so in its turn.
    """
    values = (given_statics(given) if found is None else {"statics": found}) | datum.values
    try:
        with without_warnings():
            statics = _parameters(values, None if found else name).trace_statics(gathers)
    except InputError:
        if name is None:
            raise
        return gathers
    return (
        conditioned(gathers, Conditioning(gathers["time"].values), statics) if statics else gathers
    )


def _parameters(values: dict[str, Any], name: str | None) -> StaticsParameters:
    if name and "statics" in values:
        values = values | {"statics": values["statics"].replace(NAME_MARK, name)}
    return StaticsParameters.parse(values)
