"""Semblance and AB semblance: what they find, and their options."""

import numpy as np
import pytest

import velflow
from tests import reference
from tests.kernels.cases import Geometry, band_limited, check_coherence
from tests.reference import event, relative_error
from velflow.operators.gather_block import GatherBlock
from velflow.operators.transforms.coherence import coherence_block

TIME = np.arange(301) * 0.004
OFFSET = np.arange(25.0, 1001, 25)
VELOCITY = np.arange(1500.0, 3001, 50)
EVENT = event(TIME, OFFSET, 0.8, 2000**-2)
NOISE = band_limited(np.random.default_rng(0), EVENT.shape)
AT_EVENT = 10, 200
both_methods = pytest.mark.parametrize("method", ["semblance", "ab_semblance"])


def semblance(gather, **options):
    return velflow.semblance(gather, TIME, OFFSET, velocity=VELOCITY, **options)


@both_methods
def test_an_event_peaks_at_its_velocity(method):
    panel = semblance(EVENT + 0.1 * NOISE, method=method)
    row, sample = np.unravel_index(panel.argmax(), panel.shape)
    assert VELOCITY[row] == 2000 and abs(TIME[sample] - 0.8) <= 0.02 and panel[AT_EVENT] > 0.9


def test_only_ab_semblance_finds_an_event_whose_polarity_reverses():
    gather = EVENT * np.linspace(1, -1, len(OFFSET))[:, None] + 0.05 * NOISE
    assert semblance(gather)[AT_EVENT] < 0.05
    panel = semblance(gather, method="ab_semblance")
    assert panel[AT_EVENT] > 0.9 and panel.max(axis=1).argmax() == AT_EVENT[0]


@both_methods
def test_long_traces_with_a_bias_agree_with_float64_at_any_scale(method):
    random = np.random.default_rng(0)
    geometry = Geometry(np.arange(6000) * 0.002, OFFSET[::7] * 3, VELOCITY[:1] ** -2, random)
    gather = geometry.noise(geometry.offset, 1) + 1
    for scale in 1e-20, 3e14:
        check_coherence(geometry, gather * scale, method=method)


def test_weak_events_survive_beside_strong_ones():
    geometry = Geometry(TIME, OFFSET, VELOCITY[:3] ** -2, np.random.default_rng(0))
    check_coherence(geometry, np.float32([NOISE * np.logspace(10, -10, len(TIME))]))


@both_methods
def test_dead_traces_and_muted_samples_take_no_part(method):
    geometry = Geometry(TIME, OFFSET, VELOCITY[:3] ** -2, np.random.default_rng(0))
    gather = NOISE * (OFFSET[:, None] / 1700 < TIME)
    gather[::3] = 0
    check_coherence(geometry, gather[None], method=method)
    assert not semblance(0 * gather, method=method).any()


@pytest.mark.parametrize(
    "options",
    [
        {"window": 0},
        {"window": 0.13},
        {"window": 9},
        {"stretch": 1.1},
        {"stretch": 40},
        {"min_fold": 1},
        {"min_fold": 7},
    ],
    ids=str,
)
def test_options_agree_with_float64(options):
    for seed in range(20, 25):
        check_coherence(Geometry.draw(seed), **options)


@pytest.mark.parametrize("step", [2, 5, 37])
def test_a_coarser_step_keeps_every_nth_time(step):
    time, p = TIME - 0.044, VELOCITY[:3] ** -2
    block = GatherBlock(NOISE, OFFSET, np.array([0, len(OFFSET)]))
    expected = reference.coherence(NOISE, time, OFFSET, p)[:, ::step]
    assert relative_error(coherence_block(block, time, p, time_step=step)[0], expected) < 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "sum"}, "semblance or ab_semblance"),
        ({"window": -1}, "at least 0"),
        ({"stretch": 0.5}, "at least 1"),
        ({"min_fold": 2.5}, "whole number"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(velflow.VelflowError, match=message):
        semblance(NOISE, **options)
