import numpy as np
import pytest
import xarray as xr

import velflow
from tests.datasets import noise_gathers
from tests.frames import ricker
from tests.long_offsets import (
    OFFSET,
    TAU,
    TIME,
    VELOCITY,
    arrivals,
    by_formula,
    by_rays,
    gathers_with,
)
from velflow.cli.main import run


def refined(gathers, **options):
    """From the hyperbolas that `pick` finds, as a user would start."""
    picks = velflow.pick(velflow.scan(gathers)).compute()
    return picks, velflow.eta(gathers, picks=picks, **options).compute()


def at_reflectors(variable):
    return variable.sel(time=TAU, method="nearest").values


def true_picks(scale=1.0):
    velocity = ("cmp", "time"), [scale * np.interp(TIME, TAU, VELOCITY)]
    return xr.Dataset({"stacking_velocity": velocity}, {"cmp": [1], "time": TIME})


def far_miss(eta, times, field):
    """The most, in seconds, by which a field's moveout misses an event at three times its depth."""
    offset = 1.5 * VELOCITY * TAU
    found = at_reflectors(field.eta) if "eta" in field else 0
    fitted = by_formula(TAU, at_reflectors(field.stacking_velocity), found, offset)
    return np.abs(fitted - arrivals(eta, times, offset).diagonal()).max()


@pytest.mark.parametrize(
    ("eta", "seed"), [(0.05, 1), (0.1, 2), (0.2, 3), ([0, 0.05, 0.12, 0.2], 4)]
)
def test_eta_and_velocity_are_found_in_noise_and_the_far_offsets_lie_flat(eta, seed):
    picks, field = refined(gathers_with(arrivals(eta), cmps=9, seed=seed))
    assert np.abs(at_reflectors(field.eta) - eta).max() < 0.014
    assert np.abs(at_reflectors(field.stacking_velocity) / VELOCITY - 1).max() < 0.0085
    assert far_miss(eta, by_formula, field) < 0.0016 < 0.015 < far_miss(eta, by_formula, picks)
    if eta == 0.2:
        slower = at_reflectors(field.stacking_velocity / picks.stacking_velocity)[:, :3]
        np.testing.assert_allclose(slower, 0.91, atol=0.015)
    xr.testing.assert_equal(field.confidence, picks.confidence)
    clean = gathers_with(arrivals(eta), noise=0, cmps=9).isel(trace=slice(-20, None))
    stacked = velflow.stack(clean, picks=field, stretch=2).amplitude.sel(time=TAU[-1])
    assert stacked.max() < -0.74  # the event's own amplitude there is -0.75 to -0.81


@pytest.mark.parametrize(
    ("eta", "low_by", "off_by", "late_by"),
    [(0.1, 0.01, 0.0025, 0.0009), (0.2, 0.04, 0.0055, 0.0022)],
)
def test_against_traced_rays_eta_is_only_as_low_as_the_formula_makes_it(
    eta, low_by, off_by, late_by
):
    _, field = refined(gathers_with(arrivals(eta, by_rays), cmps=9, seed=5))
    found = at_reflectors(field.eta)
    assert np.abs(found - eta).max() < low_by
    assert np.abs(found * (1 + found) - eta).max() < 0.011
    assert np.abs(at_reflectors(field.stacking_velocity) / VELOCITY - 1).max() < off_by
    assert far_miss(eta, by_rays, field) < late_by


def test_isotropic_layers_bend_rays_and_so_show_an_eta_that_flattens_them():
    interval, layer = np.array([1800.0, 2100, 2400, 2700]), np.diff(TAU, prepend=0)
    arrival = np.array([by_rays(layer[:n], interval[:n], 0, OFFSET) for n in (1, 2, 3, 4)])
    _, field = refined(gathers_with(arrival, noise=0.05, cmps=1))
    eta, velocity = (at_reflectors(field[name])[0] for name in ("eta", "stacking_velocity"))
    assert eta[0] == 0 and eta[-1] == pytest.approx(0.05, abs=0.015)
    fitted = by_formula(TAU[-1], velocity[-1], eta[-1], OFFSET)
    assert np.abs(fitted - arrival[-1])[OFFSET < 5000].max() < 0.004


@pytest.mark.parametrize(("noise", "smooth_cmps"), [(0, 1), (0.5, 1), (0.5, None)])
def test_hyperbolas_get_no_eta(noise, smooth_cmps):
    _, field = refined(
        gathers_with(arrivals(0), noise=noise, cmps=9, seed=6), smooth_cmps=smooth_cmps
    )
    assert np.abs(field.eta).max() < 0.002
    assert np.isfinite(at_reflectors(field.eta_error)[:, 1:]).all()


def test_interfering_thin_beds_on_hyperbolas_get_hardly_any_eta():
    random = np.random.default_rng(41)
    tau, strength = np.sort(random.uniform(0.4, 3, 250)), random.laplace(size=250)
    arrival = np.hypot(tau[:, None], OFFSET / (1500 + 500 * tau[:, None]))
    lags = (np.float32(TIME) - np.float32(each[:, None]) for each in arrival)
    signal = sum(each * ricker(lag, 25) for each, lag in zip(strength, lags, strict=True))
    noise = gathers_with(arrival[:0], noise=0.2 * signal.std(), cmps=7, seed=41)
    _, field = refined(noise.assign(amplitude=noise.amplitude + signal))
    assert np.abs(field.eta).max() < 0.02
    assert field.eta_error.sel(time=slice(0.6, 2)).notnull().all()


@pytest.mark.parametrize("scale", [0.98, 1.14])
def test_it_starts_from_other_picks_and_from_its_own(scale):
    gathers = gathers_with(arrivals(0.15), noise=0.05, cmps=1)
    field = true_picks(scale)
    for _ in range(2):
        field = velflow.eta(gathers, picks=field).compute()
        np.testing.assert_allclose(at_reflectors(field.eta), 0.15, atol=0.01)


def test_where_the_offsets_cannot_tell_eta_is_zero_and_the_step_says_so(tmp_path, capsys):
    offset = OFFSET[OFFSET < 1500]
    gathers = gathers_with(arrivals(0.1, offset=offset), offset, noise=0.02, cmps=1)
    stores = [str(tmp_path / f"{name}.zarr") for name in ("gathers", "picks", "field")]
    velflow.write(gathers, stores[0])
    picks = velflow.write(true_picks(1.03), stores[1])
    assert run(["eta", stores[0], "--picks", stores[1], "-o", stores[2], "--workers", "1"]) == 0
    said = " ".join("".join(capsys.readouterr()).split())
    assert "down to 0.9" in said and "1.5 times their depth" in said
    field, deep = velflow.open(stores[2]), {"time": slice(1.2, None)}
    assert float(field.eta.sel(time=0.6, cmp=1)) == pytest.approx(0.1, abs=0.02)
    assert not field.eta.sel(deep).any() and field.eta_error.sel(deep).isnull().all()
    np.testing.assert_allclose(*(f.stacking_velocity.sel(deep) for f in (field, picks)), rtol=1e-6)
    with pytest.warns(velflow.VelflowWarning, match=r"460 m cannot tell eta below about 0\.328 s"):
        assert not velflow.eta(gathers.isel(trace=slice(10)), picks=picks).eta.any()


@pytest.mark.filterwarnings("error")
def test_noise_and_empty_gathers_leave_the_picks_as_they_were():
    gathers = noise_gathers([40, 0, 3, 60] * 4, samples=120)
    picks = true_picks().isel(cmp=[0, 0]).assign_coords(cmp=[101, 116])
    field = velflow.eta(gathers, picks=picks, smooth_cmps=1).compute()
    assert not field.eta.any()
    np.testing.assert_allclose(field.stacking_velocity, VELOCITY[0], rtol=1e-6)


def test_units_scale_and_chunks_do_not_matter():
    gathers = gathers_with(arrivals(0.1), cmps=3)
    expected = velflow.eta(gathers, picks=true_picks()).compute()
    feet = gathers.assign_coords(offset=("trace", -OFFSET / 0.3048, {"units": "ft"}))
    found = velflow.eta((feet * 1e-20).chunk(cmp=2, trace=50), picks=true_picks())
    np.testing.assert_allclose(found.eta, expected.eta, atol=1e-4)
    np.testing.assert_allclose(found.stacking_velocity * 0.3048, expected.stacking_velocity, 1e-4)


def test_corrected_gathers_are_refused():
    flat = velflow.nmo(gathers_with(arrivals(0), cmps=1), picks=true_picks())
    with pytest.raises(velflow.VelflowError, match="gathers before it"):
        velflow.eta(flat, picks=true_picks())


def test_a_csv_file_carries_eta_to_nmo_and_the_picture_shows_it(tmp_path):
    gathers = gathers_with(arrivals(0.15), noise=0.05, cmps=1)
    field = velflow.eta(gathers, picks=true_picks(1.08)).compute()
    velflow.export(field, tmp_path / "picks.csv")
    again = velflow.import_picks(gathers, picks=tmp_path / "picks.csv")
    assert far_miss(0.15, by_formula, again) < 0.004
    for name in ("picks.par", "picks.vfunc", "picks.sgy"):
        with pytest.warns(velflow.VelflowWarning, match="eta"):
            velflow.export(field, tmp_path / name)
    velflow.plot(field, tmp_path / "field.svg")
    assert "Anellipticity" in (tmp_path / "field.svg").read_text()
