"""Small datasets in memory, made from the synthetic survey."""

import numpy as np
import pytest
import xarray as xr

from velflow.operators.synthetic import SyntheticSurvey
from velflow.operators.velocity.doubt import Doubt


def gathers_of(survey=None, **options):
    """The survey, or one made with `options`, as a gathers dataset in memory."""
    survey = survey or SyntheticSurvey(**options)
    indices = range(survey.cmp_count)
    offset = np.array([survey.offset(index) for index in indices], float)
    coordinates = {
        "cmp": np.arange(survey.cmp_count) + 1,
        "time": survey.time,
        "offset": (("cmp", "trace"), offset, {"units": survey.units}),
    }
    if survey.lines > 1:
        inline, crossline = np.array([survey.bin(index) for index in indices]).T
        coordinates |= {"inline": ("cmp", inline), "crossline": ("cmp", crossline)}
    amplitude = np.stack([survey.gather(index) for index in indices])
    return xr.Dataset({"amplitude": (("cmp", "trace", "time"), amplitude)}, coordinates)


def noise_gathers(fold, samples=50, seed=0):
    """Random gathers with these folds, and other offsets in each."""
    generator = np.random.default_rng(seed)
    live = np.arange(max(fold)) < np.array(fold)[:, None]
    offset = np.where(live, np.sort(generator.uniform(20, 400, live.shape)), np.nan)
    amplitude = generator.standard_normal((*live.shape, samples), np.float32)
    amplitude[~live] = 0
    return xr.Dataset(
        {"amplitude": (("cmp", "trace", "time"), amplitude)},
        {
            "cmp": np.arange(len(fold)) + 101,
            "time": np.arange(samples) * 4000 / 1e6,
            "offset": (("cmp", "trace"), offset),
        },
    )


def store_bytes(path):
    """Every file of a store, by name."""
    return {str(f.relative_to(path)): f.read_bytes() for f in path.rglob("*") if f.is_file()}


def field_of(survey):
    """The survey's true stacking velocities, linear between its reflectors, as a velocity field."""
    indices = range(survey.cmp_count)
    coordinates = {"cmp": np.arange(survey.cmp_count) + 1, "time": survey.time}
    if survey.lines > 1:
        inline, crossline = np.array([survey.bin(index) for index in indices]).T
        coordinates |= {"inline": ("cmp", inline), "crossline": ("cmp", crossline)}
    truths = [survey.truth(index) for index in indices]
    velocity = [np.interp(survey.time, truth.time, truth.stacking_velocity) for truth in truths]
    variable = ("cmp", "time"), np.array(velocity), {"units": f"{survey.units}/s"}
    return xr.Dataset({"stacking_velocity": variable}, coordinates)


def with_doubt(field, *patches):
    """`field`, trusted but in `patches`: each a `Doubt` and a mask. Later ones lie on top."""
    doubt = xr.zeros_like(field.stacking_velocity, np.uint8).drop_attrs()
    for cause, mask in patches:
        doubt = doubt.where(~mask, np.uint8(cause))
    confidence = xr.where(doubt == Doubt.NONE, 0.9, 0.2).astype(np.float32)
    return field.assign(confidence=confidence.variable, doubt=doubt.variable)


def between(coordinate, first, last):
    return (coordinate >= first) & (coordinate <= last)


def with_unreadable_samples(gathers):
    """`gathers`, but the test fails if any amplitude is computed, by whichever scheduler."""

    def refuse(_):
        pytest.fail("the samples were read")

    amplitude = gathers.amplitude.chunk()
    guarded = amplitude.data.map_blocks(refuse, meta=np.empty((0, 0, 0), amplitude.dtype))
    return gathers.assign(amplitude=amplitude.copy(data=guarded))
