import numpy as np
import pytest
import xarray as xr

import velflow
from tests.datasets import gathers_of
from tests.frames import ricker
from velflow.cli.main import run

TIME, OFFSET = np.arange(1000) * 0.004, np.arange(100.0, 2001, 100)


def gather(traces):
    amplitude = np.broadcast_to(traces, (len(OFFSET), len(TIME)))
    return xr.Dataset(
        {"amplitude": (("trace", "time"), amplitude)}, {"time": TIME, "offset": ("trace", OFFSET)}
    )


def conditioned(traces, **parameters):
    return velflow.condition(gather(traces), **parameters).amplitude[0].compute()


@pytest.mark.parametrize(("hertz", "gain"), [(3, 0), (9, 0.5), (30, 1), (57.5, 0.5), (80, 0)])
def test_the_filter_has_the_gain_asked_for_and_no_phase(hertz, gain):
    wave = np.cos(2 * np.pi * hertz * TIME + 1)
    filtered = conditioned(wave * 1e14, bandpass="6,12,50,65")[0] / 1e14
    np.testing.assert_allclose(filtered[200:800], gain * wave[200:800], atol=0.003)


def test_the_filter_neither_wraps_around_nor_fills_a_mute():
    late = ricker(TIME - 3.95, 25)
    assert np.abs(conditioned(late + 1e-9, bandpass=[6, 12, 50, 65])[0, :100]).max() < 1e-3
    muted = np.where(TIME < 1, 0, np.sin(150 * TIME))
    assert not conditioned(muted, bandpass=[6, 12, 50, 65])[:, :250].any()


def test_mutes_follow_their_curves_and_taper():
    top = conditioned(1.0, mute="500:0.4,1500:1.4", mute_taper=0.08)
    for trace, edge in ((0, 0.4), (9, 0.9), (19, 1.4)):
        at = top[trace].sel(time=[edge - 0.1, edge, edge + 0.04, edge + 0.08], method="nearest")
        np.testing.assert_allclose(at, [0, 0, 0.5, 1], atol=1e-6)
    inner = conditioned(1.0, inner_mute={100: 1, 500: 3})
    np.testing.assert_allclose(inner[2].sel(time=[1.96, 1.98, 2, 3]), [1, 0.5, 0, 0], atol=1e-6)
    assert (inner[5:] == 1).all()


def test_gains_undo_a_decay():
    wave = np.sin(2 * np.pi * 25 * TIME + 0.3)
    decayed = wave / np.maximum(TIME, 0.004) ** 2
    np.testing.assert_allclose(conditioned(decayed, time_power=2)[0, 1:], wave[1:], atol=1e-5)
    balanced = conditioned(1e-20 * wave * np.exp(-TIME), agc=0.2)[0]
    np.testing.assert_allclose(balanced[50:-50], np.sqrt(2) * wave[50:-50], atol=0.03)


def test_scans_own_gains_are_the_same():
    gathers, gains = gathers_of(cmps=2, fold=8, samples=200, noise=1), {"agc": 0.2, "time_power": 1}
    first = velflow.scan(velflow.condition(gathers, **gains))
    np.testing.assert_array_equal(first.spectrum, velflow.scan(gathers, **gains).spectrum)


@pytest.mark.parametrize("noise", [0, 0.3, 3])
def test_good_traces_are_not_edited(noise):
    gathers = gathers_of(cmps=8, fold=30, samples=600, noise=noise, multiples=True)
    edited = velflow.condition(gathers, edit_traces=True).compute()
    np.testing.assert_array_equal(edited.amplitude, gathers.amplitude)


def test_a_sharp_reflection_that_is_loud_on_the_near_traces_is_no_spike():
    arrival = np.hypot(0.6, OFFSET / 4000)[:, None]
    traces = ricker(TIME - arrival, 60) * 100 / OFFSET[:, None]
    np.testing.assert_allclose(conditioned(traces, edit_traces=True), traces, atol=1e-6)


def test_great_spikes_on_adjacent_traces_are_bridged():
    traces = np.random.default_rng(0).standard_normal((len(OFFSET), len(TIME)))
    traces[4:7, 300] = 1000
    edited = conditioned(traces, edit_traces=True)
    assert abs(edited).max() < 6 and edited.any("time").all()


def test_bad_traces_are_edited_and_counted(tmp_path, capsys):
    clean = gathers_of(cmps=3, fold=30, samples=600, noise=0.5)
    bad, level = clean.copy(deep=True), float(clean.amplitude.std())
    bad.amplitude[0, 3, 200] += 1e6
    bad.amplitude[0, 9, [20, 410, 411]] -= 40 * level
    bad.amplitude[1, 5] += 3 * level * np.sin(2 * np.pi * 50 * clean.time)
    bad.amplitude[2, [0, 17]] += 8 * level * np.random.default_rng(0).standard_normal((2, 600))
    velflow.write(bad, tmp_path / "bad.zarr")
    arguments = [f"{tmp_path}/bad.zarr", "-o", f"{tmp_path}/good.zarr", "--edit-traces"]
    assert run(["condition", *arguments]) == 0
    assert "90 traces, 2 had spikes removed, and 1 ringing and 2 noisy" in capsys.readouterr().out
    good = velflow.open(tmp_path / "good.zarr").compute()
    assert np.argwhere(~good.amplitude.any("time").values).tolist() == [[1, 5], [2, 0], [2, 17]]
    assert np.abs(good.amplitude[0] - clean.amplitude[0]).max() < 3 * level
    assert good.noisy_traces.values.tolist() == [0, 0, 2]


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"bandpass": "12,50"}, "four frequencies"),
        ({"bandpass": "12,6,50,65"}, "ascend"),
        ({"bandpass": "600,1200,5000,6500"}, "to 125 Hz"),
        ({"mute": "100,0.2"}, "OFFSET:TIME"),
        ({"mute": "-100:0.2,50:1"}, "absolute"),
        ({"mute": "0:0,2000:1400"}, "not milliseconds"),
        ({"agc": 400}, "not milliseconds"),
        ({"mute_taper": 0.1}, "only with `mute`"),
    ],
)
def test_unfit_parameters_are_explained(parameters, message):
    with pytest.raises(velflow.VelflowError, match=message):
        conditioned(1.0, **parameters)


def test_a_bias_leaves_no_ringing_at_the_ends_of_a_filtered_trace():
    assert np.abs(conditioned(5 + ricker(TIME - 2, 25), bandpass="6,12,50,65")[:, :50]).max() < 1e-3


def test_the_silence_above_the_sea_floor_is_muted_and_not_lifted_by_agc():
    floor = np.hypot(2, OFFSET / 1500)[:, None]
    noise = np.random.default_rng(0).standard_normal((len(OFFSET), len(TIME)))
    traces = noise * np.where(floor > TIME, 0.01, 1)
    lifted, muted = (conditioned(traces, agc=0.4, mute_silence=x).values for x in (None, 0.08))
    assert lifted[floor - 0.3 > TIME].std() > 0.9 and not muted[floor - 0.2 > TIME].any()
    np.testing.assert_array_equal(muted[floor < TIME], lifted[floor < TIME])


def test_weak_reflections_above_a_bright_one_are_not_taken_for_silence():
    noise = 0.02 * np.random.default_rng(0).standard_normal((len(OFFSET), len(TIME)))
    traces = noise + 0.1 * ricker(TIME - 0.5, 25) + 5 * ricker(TIME - 2, 25)
    np.testing.assert_allclose(
        conditioned(traces, mute_silence=0.08)[:, 115:], traces[:, 115:], atol=1e-6
    )


def test_weak_reflections_above_bright_beds_are_not_taken_for_silence():
    noise = np.random.default_rng(0).standard_normal((len(OFFSET), len(TIME)))
    traces = noise * np.where(TIME < 2, 0.01, 0.6) + 0.15 * ricker(TIME - 0.13, 25)
    assert np.all(conditioned(traces, mute_silence=0.08)[:, 30:] != 0)


def test_a_lone_spike_is_not_taken_for_a_bias():
    # The peak is the area under the filter: 2 × 48.5 Hz × 4 ms.
    peak = conditioned(1.0 * (TIME == 2), bandpass="6,12,50,65").max()
    assert peak == pytest.approx(0.388, abs=0.002)
