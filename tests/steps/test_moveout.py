"""`nmo` and `stack`, and how picks reach every CMP."""

import numpy as np
import pytest
import xarray as xr

import velflow
from tests.datasets import noise_gathers
from tests.frames import ricker

OFFSET = np.array([0.0, -300, 600, 900, 1500, 2400])


def gathers_at(time, velocity=2000.0, tau=1.0, cmps=(1,)):
    amplitude = ricker(time - np.hypot(tau, OFFSET[:, None] / velocity), 30)
    return xr.Dataset(
        {"amplitude": (("cmp", "trace", "time"), np.stack([amplitude] * len(cmps)))},
        {"cmp": list(cmps), "time": time, "offset": ("trace", OFFSET)},
    )


def picks_file(folder, text):
    (folder / "picks.csv").write_text(text)
    return folder / "picks.csv"


@pytest.mark.parametrize("start", [0, -0.1, 0.402])
def test_nmo_reads_the_analytic_wavelet_and_mutes_the_stretch(start, tmp_path):
    time = start + 0.004 * np.arange(500)
    picks = picks_file(tmp_path, "time_s,velocity_m_s\n0,1600\n2,2400\n")
    found = velflow.nmo(gathers_at(time), picks=picks).amplitude.values[0]
    recorded = np.hypot(time, OFFSET[:, None] / np.interp(time, [0, 2], [1600, 2400]))
    expected = ricker(recorded - np.hypot(1, OFFSET[:, None] / 2000), 30)
    muted = recorded > 1.5 * time
    assert expected[muted].max() > 0.9
    assert not found[muted].any()
    assert np.abs(found - expected)[~muted].max() < 0.003


def test_the_stack_is_the_mean_of_the_live_traces(tmp_path):
    time = 0.004 * np.arange(500)
    picks = picks_file(tmp_path, "time_s,velocity_m_s\n0,2000\n2,2000\n")
    gathers = gathers_at(time, tau=0.4, cmps=(1, 2, 3)).copy(deep=True)
    gathers.amplitude[...] += 1e-6
    gathers.amplitude[1, 1] = 0
    gathers.amplitude[2] = 0
    section = velflow.stack(gathers, picks=picks).amplitude.compute()
    # Three of the six traces are muted there, and in the second gather another is dead.
    np.testing.assert_allclose(section.sel(time=0.4, method="nearest"), [1, 1, 0], atol=0.003)
    xr.testing.assert_equal(velflow.stack(velflow.nmo(gathers, picks=picks)).amplitude, section)


def test_results_do_not_depend_on_chunks(tmp_path):
    gathers = noise_gathers([5, 0, 30, 2] * 10, samples=120)
    picks = picks_file(tmp_path, "cdp,time_s,velocity_m_s\n101,0.4,1500\n140,0.4,3000\n")
    for step in (velflow.nmo, velflow.stack):
        chunked = step(gathers.chunk(cmp=3, trace=7, time=50), picks=picks)
        np.testing.assert_array_equal(chunked.amplitude, step(gathers, picks=picks).amplitude)


def test_sparse_picks_are_linear_in_time_and_along_a_line(tmp_path):
    gathers = gathers_at(np.arange(5) * 0.5, cmps=(5, 10, 15, 30, 35))
    text = "cdp,time_s,velocity_m_s\n10,0.5,1500\n10,1.5,2500\n30,1,3000\n"
    field = velflow.import_picks(gathers, picks=picks_file(tmp_path, text))
    first = np.array([1500, 1500, 2000, 2500, 2500])
    expected = [first, first, 0.75 * first + 750, [3000] * 5, [3000] * 5]
    np.testing.assert_allclose(field.stacking_velocity, expected)


@pytest.mark.parametrize(
    "places", [[(1, 1), (1, 9), (5, 1), (5, 9)], [(0, 0), (0, 20), (12, 0), (3, 4)]]
)
def test_sparse_picks_on_a_plane_give_that_plane_in_3d(places, tmp_path):
    inline, crossline = np.mgrid[1:6, 1:10].reshape(2, -1)
    gathers = gathers_at(np.arange(3.0), cmps=range(45))
    gathers = gathers.assign_coords(inline=("cmp", inline), crossline=("cmp", crossline))
    rows = "".join(f"{i},{x},1,{2000 + 30 * i - 10 * x}\n" for i, x in places)
    picks = picks_file(tmp_path, f"inline,crossline,time_s,velocity_m_s\n{rows}")
    found = velflow.import_picks(gathers, picks=picks).stacking_velocity[:, 0]
    np.testing.assert_allclose(found, 2000 + 30 * inline - 10 * crossline, rtol=1e-6)


def test_interval_velocities_are_dixs_and_never_imaginary():
    time = np.arange(501) * 0.004
    interval = np.where(time <= 1, 1500.0, 3000.0)
    square = np.r_[1500**2, np.cumsum(interval[1:] ** 2) * 0.004 / time[1:]]
    collapsing = np.where(time < 1, 3000, 1500)
    field = xr.Dataset(
        {"stacking_velocity": (("cmp", "time"), [np.sqrt(square), collapsing])}, {"time": time}
    )
    found = velflow.import_picks(field, picks=field).interval_velocity.values
    clear = (time <= 1) | (time > 1.1)
    np.testing.assert_allclose(found[0, clear], interval[clear], rtol=1e-4)
    assert found[1].min() == 750


def test_picks_in_another_unit_are_converted_and_those_of_another_line_refused(tmp_path):
    gathers = gathers_at(np.arange(3.0))
    picks = picks_file(tmp_path, "cdp,time_ms,velocity_ft_s\n1,1000,10000\n")
    np.testing.assert_allclose(velflow.import_picks(gathers, picks=picks).stacking_velocity, 3048)
    picks = picks_file(tmp_path, "cdp,time_s,velocity_m_s\n900,1,2000\n950,1,2000\n")
    with pytest.raises(velflow.VelflowError, match="not for these CMPs"):
        velflow.nmo(gathers, picks=picks)


def long_offset_gather(eta):
    time, offset = 0.004 * np.arange(600), np.arange(0.0, 3001, 250)
    quartic = 2 * eta * offset**4 / (2000**2 * (2000**2 + (1 + 2 * eta) * offset**2))
    arrival = np.sqrt(1 + (offset / 2000) ** 2 - quartic)
    gathers = xr.Dataset(
        {"amplitude": (("cmp", "trace", "time"), [ricker(time - arrival[:, None])])},
        {"cmp": [1], "time": time, "offset": ("trace", offset)},
    )
    velocity = ("cmp", "time"), [[2000.0, 2000.0]]
    return gathers, xr.Dataset({"stacking_velocity": velocity}, {"cmp": [1], "time": [0, 2.4]})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("eta", [-0.05, 0, 0.2])
def test_nmo_and_stack_honour_eta(eta):
    gathers, field = long_offset_gather(eta)
    for picks in (field.assign(eta=eta), field.assign(eta=("time", [np.nan, eta]))):
        flat = velflow.nmo(gathers, picks=picks, stretch=2).amplitude.sel(time=1)
        np.testing.assert_allclose(flat, 1, atol=0.003)
        stacked = velflow.stack(gathers, picks=picks, stretch=2).amplitude.sel(time=1)
        np.testing.assert_allclose(stacked, 1, atol=0.003)


def test_seismic_unixs_quartic_terms_are_not_dropped_in_silence(tmp_path):
    picks = picks_file(tmp_path, "tnmo=0,2 vnmo=2000,2000 anis1=0,-2e-14 anis2=0,3e-7")
    with pytest.warns(velflow.VelflowWarning, match="anis1= and anis2= are ignored"):
        velflow.nmo(long_offset_gather(0)[0], picks=picks)


def test_steps_that_know_only_hyperbolas_warn_of_eta_and_percentages_are_refused():
    gathers, field = long_offset_gather(0.1)
    for step in (velflow.residual, velflow.demultiple):
        with pytest.warns(velflow.VelflowWarning, match="ignores it"):
            step(gathers, picks=field.assign(eta=0.1))
    with pytest.raises(velflow.VelflowError, match=r"eta = 10 at CMP 1.*percentage"):
        velflow.nmo(gathers, picks=field.assign(eta=10)).compute()
