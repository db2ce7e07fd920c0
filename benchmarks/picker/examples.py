"""The cases that the model is fitted on, each taken as far as its peaks."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np

from benchmarks import earths
from benchmarks.picker import cases
from benchmarks.picker.treatments import PARTIAL_SPREADS, TREATMENTS
from velflow.graph.rows import GatherRows
from velflow.graph.survey_geometry import SurveyGeometry
from velflow.operators.autopick.findings import Findings
from velflow.operators.autopick.supergather_picker import SupergatherPicker
from velflow.operators.conditioning.supergathers import supergather
from velflow.steps.autopick.default_settings import supergather_size
from velflow.steps.autopick.settings import AutopickParameters, settings_for
from velflow.store.schema import conform

#: Each source's share of the fit.
SHARES = {"gathers": 0.27, "field": 0.12, "rays": 0.23, "layers": 0.04, "earths": 0.34}
_FIELD = ["cdp601to610@601", "loma_blanca@28", "loma_blanca@44", "shallow_land", "short_streamer"]
_MARINE = ("field/viking_gather", "field/cdp601to610@601")


def names():
    """All the cases of the fit. Other seeds of `earths` are left for measuring."""
    treatments, more_strays = list(TREATMENTS), [f"scattered#{draw}" for draw in (2, 3, 4)]
    marine = ("chalk", "shelf", "overpressure")
    partial = [f"gathers/{name}" for name in cases.reference_picks()]
    partial += [f"earths/{kind}-{seed}" for seed in range(20, 28) for kind in marine]
    return [
        *(f"gathers/{x}/{t}" for x in cases.reference_picks() for t in treatments + more_strays),
        *(f"field/{item}/untouched" for item in _FIELD),
        *(f"field/viking_gather/{t}" for t in treatments),
        *(f"field/cdp601to610@601/{t}" for t in treatments[1::2]),
        *(f"rays/{s}/{treatments[s // 6 % 2 * s // 12 % len(treatments)]}" for s in range(432)),
        *(f"layers/{seed}/untouched" for seed in range(36)),
        *(f"earths/{kind}-{seed}/untouched" for seed in range(20, 38) for kind in earths.KINDS),
        *(f"earths/{kind}-{seed}/untouched" for seed in range(50, 66) for kind in marine),
        *(f"{item}/{part}" for item in partial for part in PARTIAL_SPREADS),
        *(f"{x}/{part}#{draw}" for x in _MARINE for part in PARTIAL_SPREADS for draw in range(6)),
    ]


@dataclass
class Example:
    """The peaks of one supergather, and the right `velocity` at some of its times."""

    name: str
    picker: SupergatherPicker
    findings: Findings
    time: np.ndarray
    velocity: np.ndarray

    @property
    def source(self):
        return self.name.split("/")[0]

    @property
    def is_picked(self):
        """Whether the right velocities are someone's few picks, and not a generator's truth."""
        return self.source in ("gathers", "field")

    @property
    def is_partial(self):
        return self.name.split("/")[2].partition("#")[0] in PARTIAL_SPREADS

    def checked(self, model):
        """At each reference time, the relative error of the picks, and their signs by name."""
        picker = replace(self.picker, model=model)
        evidence, grid = picker.evidence(self.findings), picker.grid
        picks = picker.picks(evidence, [])
        posterior = grid.posterior(evidence.log_likelihood, evidence.first_time, model.earth)
        signs = picker.signs(picks.velocity, posterior, evidence)
        error = np.interp(self.time, grid.time, picks.velocity) / self.velocity - 1
        return error, {name: np.interp(self.time, grid.time, x) for name, x in signs.items()}


def example(name):
    """As `autopick` sees the case. None if the model could not be right, whatever its numbers."""
    case = cases.make(name)
    gathers = conform(case.gathers)
    geometry = SurveyGeometry(gathers)
    with warnings.catch_warnings(action="ignore"):
        settings = settings_for(gathers, geometry, AutopickParameters())
    size = geometry.narrowed(supergather_size(gathers, geometry))
    near, picker = geometry.around(np.array([case.cmp]), size), settings.picker
    block = settings.conditioning(GatherRows(gathers).take(near.positions).compute())
    there, period = near.index[0] >= 0, picker.grid.period / (picker.time[1] - picker.time[0])
    findings = picker.findings(*supergather(block, near.index[0, there], near.shift[there], period))
    time, velocity = case.time, case.velocity
    if len(time) > len(picker.grid.time):
        time = picker.grid.time[(picker.grid.time >= time[0]) & (picker.grid.time <= time[-1])]
        velocity = np.interp(time, case.time, case.velocity)
    if findings is None or math.isnan(findings.first_time) or not len(time):
        return None
    if np.mean(velocity != velocity.clip(*settings.limits)) > 0.3:
        return None
    return Example(name, picker, findings, time, velocity)
