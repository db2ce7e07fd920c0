"""Small surveys whose automatic picks are wrong in one known place."""

from typing import NamedTuple

import numpy as np
import xarray as xr

import velflow
from tests.datasets import field_of, gathers_of
from tests.service.serving import run_here
from velflow.formats.picks.edits import write_edits
from velflow.operators.synthetic import SyntheticSurvey
from velflow.operators.velocity.doubt import TRUSTED

JOB = """\
inputs: gathers.zarr
results: .
steps:
  - condition:
      bandpass: 4,8,60,80
      store: false
  - revise:
      input: automatic.zarr
      edits: edits.csv
      reach: 6
  - stack:
      picks: revise
"""


class Mistake(NamedTuple):
    """At the CMP `index`, the reflector at `time` has the velocity `right`, and is picked slow."""

    index: int
    time: float
    right: float


def write_survey(folder, index, *, eta=None, doubt=None, **options):
    """Write gathers, automatic picks and the job, and run it."""
    survey = SyntheticSurvey(fold=24, samples=500, reflectors=4, noise=0.3, **options)
    truth = survey.truth(index)
    mistake = Mistake(index, truth.time[2], truth.stacking_velocity[2])
    field = field_of(survey)
    distance = np.linalg.norm(
        [np.subtract(survey.bin(other), survey.bin(index)) for other in range(survey.cmp_count)],
        axis=1,
    )
    in_time = np.maximum(1 - np.abs(survey.time - mistake.time) / 0.25, 0)
    wrongness = xr.DataArray(
        np.outer(np.exp(-((distance / 3) ** 2)), in_time), dims=("cmp", "time")
    )
    field["stacking_velocity"] *= 1 - 0.1 * wrongness
    field["confidence"] = 0.9 - 0.8 * wrongness
    if doubt is not None:
        field["doubt"] = xr.where(field.confidence < TRUSTED, doubt.value, 0).astype(np.uint8)
    if eta is not None:
        field["eta"] = xr.full_like(wrongness, eta)
    velflow.write(gathers_of(survey), folder / "gathers.zarr")
    velflow.write(field, folder / "automatic.zarr")
    write_edits(folder / "edits.csv", ("cmp",), "m")
    (folder / "job.yaml").write_text(JOB)
    run_here(folder / "job.yaml")
    return mistake
