"""The parameters of conditioning, for `condition` and for the steps that take some of its flags."""

from __future__ import annotations

from dataclasses import fields
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import AfterValidator, BeforeValidator, Field

from velflow._errors import InputError
from velflow.operators.conditioning.pipeline import Conditioning
from velflow.operators.time_axis import TimeAxis
from velflow.steps.common.parameters import Flag, Parameters, flag_name

_DURATIONS = ("agc", "mute_taper", "mute_silence")


def _listed(value: Any) -> Any:
    if isinstance(value, str):
        return value.replace(",", " ").split()
    return value.tolist() if isinstance(value, np.ndarray) else value


def _corners(corners: tuple[float, ...]) -> tuple[float, ...]:
    if len(corners) != 4 or corners[0] < 0 or sorted(corners) != list(corners):
        raise ValueError("give four frequencies in Hz that ascend, as in 6,12,50,65")
    if corners[0] == corners[-1]:
        raise ValueError("that band is empty")
    return corners


def _pairs(value: Any) -> Any:
    items = list(value.items()) if isinstance(value, dict) else _listed(value)
    try:
        pairs = [item.split(":") if isinstance(item, str) else item for item in items]
        return [(float(offset), float(time)) for offset, time in pairs]
    except (TypeError, ValueError):
        raise ValueError("write pairs of OFFSET:TIME, as in 100:0.2,3000:2.1") from None


def _curve(pairs: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    if not pairs or pairs[0][0] < 0 or any(a[0] >= b[0] for a, b in pairwise(pairs)):
        raise ValueError("the offsets are absolute, and must ascend")
    return pairs


Corners = Annotated[
    tuple[float, ...], BeforeValidator(_listed), AfterValidator(_corners), Flag("F1,F2,F3,F4")
]
Mute = Annotated[
    tuple[tuple[float, float], ...],
    BeforeValidator(_pairs),
    AfterValidator(_curve),
    Flag("OFFSET:TIME,..."),
]


class GainParameters(Parameters):
    """The gains, which `scan` takes too."""

    time_power: float = Field(
        0, ge=-8, le=8, description="Multiply each trace by this power of time, before AGC."
    )
    agc: float | None = Field(
        None, gt=0, description="Balance each trace by its RMS in a window this long, in seconds."
    )

    def conditioning(self, gathers: xr.Dataset) -> Conditioning:
        """What these parameters do to a `GatherBlock`, once they are checked against `gathers`."""
        time = gathers["time"].values.astype(np.float64)
        names = [field.name for field in fields(Conditioning) if field.name != "time"]
        chosen = {name: getattr(self, name) for name in names if name in type(self).model_fields}
        conditioning = Conditioning(time, **chosen)
        check_seconds(time, **{name: chosen.get(name) for name in _DURATIONS})
        _check_band(conditioning.bandpass, time)
        _check_mutes(conditioning, time)
        return conditioning


class ConditionParameters(GainParameters):
    bandpass: Corners | None = Field(
        None,
        description="Keep the frequencies from F2 to F3, in Hz, tapering to nothing at F1 and F4. "
        "The filter is zero-phase.",
    )
    edit_traces: bool = Field(
        False, description="Remove spikes, and set ringing and noisy traces to zero."
    )
    mute: Mute | None = Field(
        None,
        description="Set to zero all that is earlier than this curve of absolute offset and "
        "seconds. Beyond its ends, their times hold.",
    )
    inner_mute: Mute | None = Field(
        None,
        description="Set to zero all that is later than this curve, out to its last offset.",
    )
    mute_taper: float | None = Field(
        None, ge=0, description="The length of a mute's taper, in seconds; by default ten samples."
    )
    mute_silence: float | None = Field(
        None,
        gt=0,
        description="Set to zero the silence above each trace's first arrival, or above the sea "
        "floor. It is found from levels in windows this long, in seconds: about two periods.",
    )


def check_seconds(time: NDArray[np.float64], **durations: float | None) -> None:
    """Refuse a duration that can only be in milliseconds."""
    length = len(time) * TimeAxis.of(time).step
    for name, seconds in durations.items():
        if seconds and seconds > max(2 * length, 1):
            raise InputError(
                f"{flag_name(name)} {seconds:g} is far longer than the traces ({length:g} s). "
                "It is in seconds, not milliseconds."
            )


def _check_band(corners: tuple[float, ...] | None, time: NDArray[np.float64]) -> None:
    step = TimeAxis.of(time).step
    lowest, highest = 1 / (len(time) * step), 0.5 / step
    if corners and (corners[1] >= highest or corners[3] <= lowest):
        raise InputError(
            f"--bandpass would leave nothing: these traces hold {lowest:.3g} to {highest:g} Hz."
        )


def _check_mutes(conditioning: Conditioning, time: NDArray[np.float64]) -> None:
    for name in ("mute", "inner_mute"):
        times = [seconds for _, seconds in getattr(conditioning, name) or ()]
        if times and (min(times) >= time[-1] or max(times) > 20 * (time[-1] - min(time[0], 0))):
            raise InputError(
                f"{flag_name(name)} reaches {max(times):g} s, and the traces end at {time[-1]:g} "
                "s. Its pairs are OFFSET:TIME, and its times are in seconds, not milliseconds."
            )
