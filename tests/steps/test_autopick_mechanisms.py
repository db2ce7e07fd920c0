"""Each mechanism of `autopick`, on a case that is right with it and wrong without.

The silence mute is tested with `condition`, the check with the causes of doubt, and the refinement
with the step. The named cases are not in the fit, but were chosen to show each mechanism: after a
new fit, some may have to be chosen afresh.
"""

import numpy as np
import pytest
import scipy

from benchmarks.picker import cases, examples
from benchmarks.picker.scores import score
from benchmarks.picker.switches import SWITCHES
from tests.scenes import reflections, scene, trend
from velflow.operators.autopick.fitted_model import MODEL
from velflow.operators.autopick.panel_geometry import PanelGeometry
from velflow.operators.autopick.panels import semblance_panel

pytestmark = pytest.mark.filterwarnings("ignore::velflow.VelflowWarning")


def _layers(*events, times, velocity=trend, **options):
    gathers, times = scene(*events, **options), np.asarray(times)
    return cases.Case(gathers, gathers.sizes["cmp"] // 2, times, velocity(times))


TIMES = np.array([0.45, 0.62, 0.75, 0.93, 1.08, 1.27, 1.4, 1.58, 1.71, 1.9])


def _beneath_a_rumble():
    """Most of the power is two octaves below the reflections."""
    case = _layers(reflections(TIMES), times=TIMES, noise=0.1)
    noise = np.random.default_rng(1).standard_normal(case.gathers.amplitude.shape)
    rumble = scipy.signal.sosfiltfilt(
        scipy.signal.butter(4, (4, 8), "band", fs=250, output="sos"), noise
    )
    return case._replace(gathers=case.gathers + 6 * rumble.astype(np.float32))


def _fading_into_crossfeed():
    """The reflections fade, and noise that is the same on every channel does not."""
    case = _layers(reflections(TIMES), times=TIMES, length=4)
    common = np.random.default_rng(2).standard_normal(case.gathers.sizes["time"])
    gathers = case.gathers * np.exp(-1.5 * case.gathers.time)
    return case._replace(gathers=gathers + 0.2 * common.astype(np.float32))


def _dipping():
    """Each CMP is an eighth of a period later than the last."""
    delay = 0.005 * np.arange(-6, 7)[:, None]
    return _layers(reflections(TIMES), times=TIMES, noise=1, cmps=13, delay=delay)


def _under_a_dip():
    times = np.arange(1.2, 2.3, 0.07) + 0.015 * np.sin(np.arange(16) ** 2)
    velocity = trend(times) / np.cos(np.radians(35) * (times < 2))
    return _layers(reflections(times, lambda _: velocity), times=times, velocity=lambda _: velocity)


def _beside_quieter_cmps():
    """The middle location sees only noise beneath 1 s, where the velocity bends."""

    def velocity(time):
        return trend(time) + 500 * np.clip(time - 1, 0, None)

    case = _layers(reflections(TIMES, velocity), times=TIMES, velocity=velocity, cmps=39)
    is_lost = (abs(case.gathers.cmp - 20) <= 6) & (case.gathers.time > 1.0)
    return case._replace(gathers=case.gathers.where(~is_lost, scene([0, 1, 0], cmps=39, seed=1)))


CASES = {
    "octaves": _beneath_a_rumble,
    "coherent band": "rays/1005/untouched",
    "top mute": "rays/1005/untouched",
    "dip steering": _dipping,
    "ripples": "layers/110/untouched",
    "crossfeed": _fading_into_crossfeed,
    "sparse panel": "earths/overpressure-70/untouched",
    "multiples are slower": "earths/chalk-70/untouched",
    "demultiple": "earths/overpressure-71/untouched",
    "peg-legs": "earths/deep-71/untouched",
    "evenness": "rays/1036/untouched",
    "surroundings": "earths/overpressure-71/untouched",
    "drops": _under_a_dip,
    "neighbours": _beside_quieter_cmps,
}


@pytest.mark.parametrize("name", CASES)
def test_the_picks_are_right_with_it_and_twice_as_wrong_without(name):
    case = CASES[name]() if callable(CASES[name]) else cases.make(CASES[name])
    with SWITCHES[name]():
        without = score(case).mean
    assert score(case).mean < min(2, without / 2)


def test_the_faint_tail_of_a_clean_wavelet_is_not_coherent():
    gathers = scene(reflections([1.0], amplitude=1e-3), noise=0)
    geometry = PanelGeometry(gathers.time.values, gathers.offset.values, 0.04, 1.5, 1500, 3000)
    arguments = gathers.amplitude.values[0], geometry, 0.04, 1 / trend([1.0])
    with SWITCHES["noise floor"]():
        assert semblance_panel(*arguments).max() > 0.4
    assert semblance_panel(*arguments).max() < 0.01


def test_each_weight_has_its_cue_and_each_cue_a_weight():
    example = examples.example("layers/1/untouched")
    panels = example.findings.panels(MODEL)
    cues = {name for cued in panels.values() for name in cued.cues}
    assert cues == {*MODEL.primary, *MODEL.multiple, *MODEL.deviation}
    assert panels.keys() == MODEL.power.keys()
    assert example.checked(MODEL)[1].keys() >= MODEL.confidence.keys()
