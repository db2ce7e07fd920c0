import numpy as np
import pytest
import xarray as xr

import velflow
from tests.frames import FREQUENCY, VELOCITY, diffractor, line_of, packet_solution, ricker
from velflow.engine.stage_results import StageResults

WAVELENGTH = VELOCITY / FREQUENCY


def noise_line(cmps=40, seed=0):
    generator = np.random.default_rng(seed)
    return line_of(
        lambda y, h, d: generator.standard_normal((y + h).shape),
        25.0 * np.arange(cmps),
        np.arange(0, 301, 20.0),
        np.arange(0, 801, 10.0),
    )


def continued(line, **parameters):
    return velflow.continue_downward(line, **parameters)["amplitude"].compute()


def misfit(found, expected):
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


@pytest.mark.parametrize("side", [(-1, 1), (-1,), (1,)])
@pytest.mark.parametrize("r", [0.01, 2, 4])
def test_flat_events_are_unchanged_right_up_to_the_edges(side, r):
    def flat(y, h, d):
        return ricker((d - 120) / 1000) - ricker((d - 500) / 1000) + ricker((d - 790) / 1000)

    y = np.delete(25.0 * np.arange(30), [7, 8, 20])
    line = line_of(flat, y, np.arange(0, 301, 20.0), np.arange(0, 801, 10.0), side)
    line = line.assign_coords(cmp=(y / 25).astype(int))
    expected = line["amplitude"].reindex(side=[-1, 1], fill_value=0)
    np.testing.assert_allclose(continued(line, r=r), expected, atol=1e-5)


def test_it_converges_at_second_order_to_a_solution_of_the_equation_in_e_and_d():
    along_y, along_d, r = 2 * np.pi / 900, 2 * np.pi / 50, 2

    def envelope(root, d):
        return np.exp(-(((root - 2) / 4.5) ** 2) - ((d - 1000) / 70) ** 2)

    def packet(amplitude):
        def field(y, h, d):
            return (amplitude(h / np.sqrt(d), d) * np.exp(1j * (along_y * y + along_d * d))).real

        return field

    roots, depths = np.linspace(-32, 32, 84), np.linspace(700, 1300, 48)
    solution = packet_solution(envelope, along_y, along_d, r, roots, depths)
    errors = []
    for fineness in (1, 2, 4):
        y = np.arange(-1200, 1201, 80 / fineness)
        e, d = np.arange(0, 801, 10 / fineness), np.arange(750, 1251, 20 / fineness)
        line, middle = line_of(packet(envelope), y, e, d), len(y) // 2
        expected = line_of(packet(solution), y[[middle]], e, d)["amplitude"][0].values
        assert misfit(line["amplitude"][middle].values, expected) > 0.5
        found = velflow.continue_downward(line, r=r)["amplitude"][middle].values
        errors.append(misfit(found, expected))
    assert errors[0] > 4 * errors[1] > 16 * errors[2]
    assert errors[2] < 2e-3


@pytest.mark.parametrize(("x", "z"), [(0, 1000), (300, 1000), (-400, 800)])
def test_a_diffractor_focuses_at_its_place_near_r_2_on_either_side_of_the_shot(x, z):
    y, e, d = np.arange(-1000, 1001, 25.0), np.arange(0, 601, 12.5), np.arange(600, 1401, 8.0)
    line = line_of(diffractor(x, z), y, e, d)
    peaks = {}
    for r in (1, 1.8, 2, 2.1, 2.2, 2.4, 2.5, 3):
        result = continued(line, r=r)
        # The shot at 0 holds, at each midpoint y, the half offset y.
        square = xr.DataArray(y[:, None] ** 2 / d, dims=("cmp", "d"))
        sides = result.sel(side=xr.DataArray(np.where(y < 0, -1, 1), dims="cmp"))
        shot = sides.sel(e=square, method="nearest").where(square <= e[-1], 0).values
        peaks[r] = np.abs(shot).max()
        if r == 2:
            sections = result.sel(e=[0, 100, 300]).transpose("side", "e", ...).values
            for image in (shot, *sections.reshape(-1, len(y), len(d))):
                column, row = np.unravel_index(np.abs(image).argmax(), image.shape)
                assert np.hypot(y[column] - x, d[row] - z) < 0.3 * WAVELENGTH
    assert 2.1 <= max(peaks, key=peaks.get) <= 2.4
    assert peaks[2] > 2


def test_rays_beyond_63_degrees_take_no_part():
    line = noise_line().sel(d=slice(0, 200))
    angle = np.degrees(np.arctan(np.sqrt(line["e"] / line["d"]))).fillna(0)
    change = np.abs(continued(line) - line["amplitude"])
    assert not change.where(angle > 63.5, 0).any()
    assert change.where((angle > 58) & (angle < 63), 0).any()


def test_energy_crosses_zero_offset():
    y, e, d = np.arange(-1000, 1001, 25.0), np.arange(0, 601, 12.5), np.arange(600, 1401, 8.0)
    result = continued(line_of(diffractor(0, 1000), y, e, d, side=(1,)))
    assert np.abs(result.sel(side=-1, e=slice(12, None))).max() > 0.5


@pytest.mark.parametrize("r", [0.05, 2, 4])
def test_noise_does_not_grow(r):
    line = noise_line()
    result = continued(line, r=r)
    assert 0.05 < misfit(result, line["amplitude"]) < 1.1
    assert np.linalg.norm(result) < np.linalg.norm(line["amplitude"])


def test_r_is_counted_from_the_surface_so_that_steps_add_up_and_can_be_undone():
    def blob(y, h, d):
        return ricker((d - 1000) / 1000, 30) * np.exp(-((y / 150) ** 2) - (h / 150) ** 2)

    y, e, d = np.arange(-1000, 1001, 20.0), np.arange(0, 31, 0.5) ** 2, np.arange(700, 1301, 5.0)
    line = line_of(blob, y, e, d)
    half = velflow.continue_downward(line, r=1).compute()
    assert half["r"] == 1
    assert misfit(half["amplitude"], line["amplitude"]) > 0.2
    assert misfit(continued(half, r=2), continued(line, r=2)) < 0.02
    assert misfit(continued(half, r=0), line["amplitude"]) < 0.02
    np.testing.assert_array_equal(continued(half, r=1), half["amplitude"])


def test_the_result_does_not_depend_on_chunks_or_blocks(monkeypatch):
    line = noise_line().drop_isel(cmp=[3, 17, 18, 19, 20, 21, 22, 23])
    expected = continued(line)
    np.testing.assert_array_equal(continued(line.chunk(cmp=7, side=1, e=5, d=33)), expected)
    for size in (1, 4):
        monkeypatch.setattr("velflow.steps.continue_downward._MOST_CMPS_IN_A_BLOCK", size)
        np.testing.assert_array_equal(continued(line), expected)


def test_units_directions_and_numbering_do_not_matter():
    line = noise_line()
    expected = continued(line).values
    feet = {name: (line[name] / 0.3048).variable for name in ("e", "d")}
    for variable in feet.values():
        variable.attrs["units"] = "ft"
    along = line["x"].values
    variants = [
        (line.assign_coords(feet | {"x": ("cmp", along, {"units": "m"})}), {}),
        (line.assign_coords(x=("cmp", 5e5 - 0.6 * along), y=("cmp", 6e6 + 0.8 * along)), {}),
        (line.drop_vars("x").assign_coords(cmp=line["cmp"] * 10), {"cmp_spacing": 2.5}),
        (line.transpose("d", "e", "cmp", "side").isel(cmp=slice(None, None, -1)), {}),
    ]
    for variant, parameters in variants:
        assert misfit(continued(variant, **parameters).values, expected) < 1e-4


@pytest.mark.parametrize("scale", [1e-20, 3e14])
def test_the_scale_of_the_amplitudes_does_not_matter(scale):
    line = noise_line(12)
    assert misfit(continued(line * scale) / scale, continued(line)) < 1e-4


def test_no_task_fetches_much_more_than_one_block_of_shots(tmp_path, monkeypatch):
    line = line_of(lambda y, h, d: 0 * h, 5.0 * np.arange(640), [0, 400.0], np.arange(0, 901, 30.0))
    sizes = {"load": [], "save": []}
    load, save = StageResults.load, StageResults.save

    def loading(results, name, part=None):
        value = load(results, name, part)
        sizes["load"].append(getattr(value, "nbytes", 0) * (part is None))
        return value

    def saving(results, label, in_parts, value):
        sizes["save"].append(getattr(value, "nbytes", 0))
        return save(results, label, in_parts, value)

    monkeypatch.setattr(StageResults, "load", loading)
    monkeypatch.setattr(StageResults, "save", saving)
    velflow.write(velflow.continue_downward(line), tmp_path / "out.zarr")
    assert np.count_nonzero(sizes["save"]) > 100
    assert (
        0.9 * sum(sizes["save"]) < sum(sizes["load"]) <= 3 * sum(sizes["save"])
    )  # a tile meets 2 or 3 blocks


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda a: a.assign_coords(inline=a["cmp"] // 4, crossline=a["cmp"] % 4), "3-D survey"),
        (lambda a: a.drop_vars("x"), "no `x` and `y`.*`cmp_spacing`"),
        (lambda a: a.assign_coords(x=a["x"] * 0), "do not change.*`cmp_spacing`"),
        (lambda a: a.assign_coords(x=a["x"] ** 2), "not evenly spaced.*`cmp_spacing`"),
        (lambda a: a.assign_coords(x=a["x"].assign_attrs(units="degrees")), "'degrees'"),
        (lambda a: a.assign_coords(x=a["x"] / 1e5), "over the limit.*`cmp_spacing`"),
        (lambda a: a.assign_coords(cmp=a["cmp"] ** 0.5), "renumber"),
        (lambda a: a.isel(cmp=3), "one CMP"),
        (lambda a: a.drop_isel(d=5), "`d` must be evenly spaced"),
        (lambda a: a.assign_coords(e=a["e"] - 1), "`e` must .* ascend from zero"),
        (lambda a: a.assign_coords(side=[0, 1]), "-1, 1 or both"),
        (lambda a: a.assign_coords(r=np.nan), "`r` must be one number"),
        (lambda a: a.isel(side=0, e=0).rename(d="time"), "velflow offset-squared"),
    ],
)
def test_unfit_lines_are_refused(spoil, message):
    with pytest.raises(velflow.VelflowError, match=message):
        velflow.continue_downward(spoil(noise_line()))
