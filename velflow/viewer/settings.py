"""The settings that the page can change, checked as the steps check them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import yaml
from pydantic import BaseModel, ConfigDict

from velflow.operators.time_axis import TimeAxis
from velflow.steps.common.conditioning import ConditionParameters, check_seconds
from velflow.steps.common.velocity_axis import DEFAULT_FREQUENCY
from velflow.steps.condition import ConditionStepParameters
from velflow.steps.scan import ScanParameters
from velflow.viewer.sources import Sources
from velflow.viewer.stores import Stores

_CONDITIONING, _SCANNING = ("bandpass", "agc", "time_power"), ("supergather", "window", "stretch")
_MOST_SUPERGATHER_CMPS = 225  # more would keep the page waiting
_LONGEST_PERIOD_SAMPLES = 20


class Typed(BaseModel):
    """The settings as they stand in the page's boxes. An empty one takes its step's default."""

    model_config = ConfigDict(frozen=True, extra="forbid", str_strip_whitespace=True)

    bandpass: str = ""
    agc: str = ""
    time_power: str = ""
    supergather: str = ""
    window: str = ""
    stretch: str = ""

    def given(self, names: tuple[str, ...]) -> dict[str, Any]:
        return {name: text for name in names if (text := getattr(self, name))}


@dataclass(frozen=True)
class Checked:
    """`supergather` counts inlines and crosslines, and `window` is in seconds."""

    conditioning: ConditionParameters
    supergather: tuple[int, int]
    window: float
    stretch: float


def frequency_of(stores: Stores) -> float:
    """The dominant frequency that the field was picked with, or a likely one, in Hz."""
    likely = 1 / (_LONGEST_PERIOD_SAMPLES * TimeAxis.of(stores.time).step)
    return float(stores.sources.scanning.get("frequency") or max(likely, DEFAULT_FREQUENCY))


def first_settings(stores: Stores) -> Typed:
    """The settings with which the field was picked."""
    defaults = {"window": 1 / frequency_of(stores), "stretch": ScanParameters.parse({}).stretch}
    scanning = {n: value for n, value in stores.sources.scanning.items() if n in _SCANNING}
    values = {**defaults, **scanning, **stores.sources.conditioning}
    return Typed(**{n: _as_text(n, values[n]) for n in Typed.model_fields if n in values})


def _as_text(name: str, value: Any) -> str:
    if isinstance(value, list | tuple):
        return ("x" if name == "supergather" else ",").join(_as_text(name, v) for v in value)
    return f"{value:g}" if isinstance(value, float) else str(value)


def _conditioning_values(typed: Typed, sources: Sources) -> dict[str, Any]:
    fixed = {n: value for n, value in sources.conditioning.items() if n not in _CONDITIONING}
    return typed.given(_CONDITIONING) | fixed


def check(typed: Typed, stores: Stores) -> Checked:
    """The `typed` settings, over the rest of the survey's conditioning."""
    conditioning = ConditionStepParameters.parse(_conditioning_values(typed, stores.sources))
    conditioning.conditioning(stores.gathers)
    scan = ScanParameters.parse(typed.given(_SCANNING))
    check_seconds(stores.time, window=scan.window)
    size = stores.gather_geometry.window(scan.supergather, "--supergather", _MOST_SUPERGATHER_CMPS)
    window = 1 / frequency_of(stores) if scan.window is None else scan.window
    return Checked(conditioning, size, window, scan.stretch)


def job_lines(typed: Typed, sources: Sources) -> str:
    """The settings as steps of a job file."""
    steps: list[dict[str, Mapping[str, Any]]] = [
        {"condition": _conditioning_values(typed, sources)},
        {sources.scanner: typed.given(_SCANNING)},
        {"stack": typed.given(("stretch",))},
    ]
    # Job files read every value as text, so numbers need no quotes.
    return yaml.safe_dump(steps, sort_keys=False).replace("'", "")
