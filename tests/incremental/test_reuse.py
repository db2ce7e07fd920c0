"""A store keeps what it can of the one it replaces, and is what a run from nothing would be."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import velflow
from tests.datasets import noise_gathers, store_bytes
from velflow.engine.cached_calls import run_remembered, updating
from velflow.engine.write import write_store
from velflow.formats.segy.trace_table import Findings
from velflow.graph.blocks import Output, map_cmps, split_cmps
from velflow.graph.rows import CmpRows
from velflow.store.folder import Folder
from velflow.store.ledger import LEDGER, read_ledger
from velflow.store.manifest import store_digest

AXIS = {"velocity": "1500:3000:100"}
LINE = noise_gathers([5] * 100)
VERSION_1 = Path(__file__).parent.parent / "store" / "samples" / "version-1"


@pytest.fixture
def replace(tmp_path):
    """Writes a dataset over `out.zarr`, and checks that against a run from nothing."""

    def write(dataset):
        written = write_store(dataset, tmp_path / "out.zarr", overwrite=True)
        shutil.rmtree(tmp_path / "fresh.zarr", ignore_errors=True)
        write_store(dataset, tmp_path / "fresh.zarr", overwrite=False)
        assert store_bytes(tmp_path / "out.zarr") == store_bytes(tmp_path / "fresh.zarr")
        return written

    return write


@pytest.fixture
def stored(tmp_path):
    return lambda gathers: velflow.write(gathers, tmp_path / "gathers.zarr", overwrite=True)


def changed(gathers, position):
    gathers = gathers.copy(deep=True)
    gathers["amplitude"].values[position, 0, 7] += 1
    return gathers


def test_one_changed_sample_costs_one_block_and_the_others_are_linked(replace, stored, tmp_path):
    replace(velflow.scan(stored(LINE), **AXIS))
    chunks = sorted((tmp_path / "out.zarr").glob("spectrum/c/*/0/0"))
    before = [chunk.stat().st_ino for chunk in chunks]
    written = replace(velflow.scan(stored(changed(LINE, 40)), **AXIS))
    assert (written.blocks_computed, written.blocks_reused) == (1, 6)
    assert [i for i, chunk in enumerate(chunks) if chunk.stat().st_ino != before[i]] == [2]


def test_a_change_reaches_its_neighbours_through_steps_that_are_not_stored(replace, stored):
    def cube(gathers):
        return velflow.scan(velflow.condition(stored(gathers), agc=0.05), supergather=3, **AXIS)

    replace(cube(LINE))
    assert replace(cube(changed(LINE, 40))).blocks_computed == 1
    assert replace(cube(changed(changed(LINE, 40), 63))).blocks_computed == 2


@pytest.mark.parametrize(
    ("before", "most"),
    [(np.r_[5:100], 1), (np.r_[0:40, 43:100], 2), (np.r_[0:90], 2)],
    ids=["front", "middle", "end"],
)
def test_added_cmps_cost_only_the_blocks_about_them(replace, stored, before, most):
    replace(velflow.scan(stored(LINE.isel(cmp=before)), **AXIS))
    assert 0 < replace(velflow.scan(stored(LINE), **AXIS)).blocks_computed <= most


def test_blocks_are_kept_when_they_grow_with_the_survey(replace, stored):
    line = noise_gathers([3] * 520, samples=8)
    assert replace(velflow.scan(stored(line.isel(cmp=slice(500))), **AXIS)).blocks_computed == 32
    written = replace(velflow.scan(stored(line), **AXIS))
    assert (written.blocks_computed, written.blocks_reused) == (2, 15)


@pytest.mark.parametrize("folds", [(6, 40), (40, 6), (40, 70)])
def test_blocks_are_kept_when_the_trace_dimension_changes(replace, stored, folds):
    line = noise_gathers([4, 5, 6, 13] * 2 + [5] * 91 + [70])
    for fold in folds:
        is_kept = (line["cmp"] < 200) | (xr.DataArray(np.arange(70), dims="trace") < fold)
        gathers = line.assign_coords(offset=line["offset"].where(is_kept))
        gathers = gathers.isel(trace=slice(max(fold, 13)))
        written = replace(velflow.condition(stored(gathers), agc=0.05))
    assert written.blocks_computed == 1


def test_a_new_inline_costs_only_its_blocks(replace, stored, tmp_path):
    inline, crossline = np.divmod(np.arange(100), 10)
    volume = LINE.assign_coords(inline=("cmp", inline), crossline=("cmp", crossline))
    for first in (10, 0):
        gathers = volume.isel(cmp=slice(first, None)).assign_coords(cmp=np.arange(100 - first))
        velocity = 1500 + gathers["crossline"] + 0 * gathers["time"]
        field = velflow.write(velocity.rename("stacking_velocity"), tmp_path / f"{first}.zarr")
        written = replace(velflow.stack(stored(gathers), picks=field))
    assert written.blocks_computed == 1


def test_blocks_are_copied_where_there_are_no_links(stored, tmp_path):
    url = f"memory://{tmp_path.name}/out.zarr"
    write_store(velflow.scan(stored(LINE), **AXIS), url, overwrite=False)
    cube = velflow.scan(stored(changed(LINE, 40)), **AXIS)
    assert write_store(cube, url, overwrite=True).blocks_computed == 1
    xr.testing.assert_identical(velflow.open(url), velflow.write(cube, tmp_path / "fresh.zarr"))


def test_a_coordinate_is_sorted_by_offset_though_the_samples_are_kept(replace):
    backward = LINE.isel(trace=slice(None, None, -1))
    labels = np.arange(500).reshape(100, 5)
    replace(backward.assign_coords(label=(("cmp", "trace"), labels)))
    relabelled = changed(backward, 0).assign_coords(label=(("cmp", "trace"), labels + 1))
    assert replace(relabelled).blocks_computed == 1


def overwrite_in_place(chunk):
    with chunk.open("r+b") as file:
        file.seek(30)
        file.write(b"rot")


def rot(chunk):
    status = chunk.stat()
    overwrite_in_place(chunk)
    os.utime(chunk, ns=(status.st_atime_ns, status.st_mtime_ns))


def swap_for_another(chunk):
    shutil.copy2(chunk.parents[2] / "5/0/0", chunk)


@pytest.mark.parametrize("first", [0, 3], ids=["linked", "copied"])
@pytest.mark.parametrize(
    ("damage", "is_large"),
    [(rot, False), (overwrite_in_place, True), (swap_for_another, True), (Path.unlink, True)],
)
def test_a_damaged_chunk_is_computed_again(
    replace, stored, tmp_path, monkeypatch, damage, is_large, first
):
    if is_large:
        monkeypatch.setattr("velflow.engine.build_store.LARGEST_STORE_READ_WHOLE", 0)
    replace(velflow.scan(stored(LINE.isel(cmp=slice(first, None))), **AXIS))
    damage(tmp_path / "out.zarr/spectrum/c/3/0/0")
    written = replace(velflow.scan(stored(changed(LINE, 0)), **AXIS))
    assert written.blocks_computed == (3 if first else 2)


def test_the_same_command_again_computes_all_but_a_job_nothing(replace, stored, tmp_path):
    cube = velflow.scan(stored(LINE), **AXIS)
    replace(cube)
    again = replace(cube)
    assert (again.blocks_reused, again.why_all) == (0, None)
    with updating(Folder(str(tmp_path / "memory"))):
        assert replace(cube).blocks_computed == 0


def test_a_full_run_says_what_forced_it(replace, stored, tmp_path, monkeypatch):
    def reason(gathers, **parameters):
        written = replace(velflow.scan(stored(gathers), **parameters))
        assert written.blocks_reused == 0
        return written.why_all

    assert reason(LINE) is None
    wider = LINE.copy(deep=True)
    wider["offset"].values[0, -1] = 4000
    assert reason(wider).startswith("the velocity axis changed from ")
    assert reason(wider, window=0.02) == "`window` of `scan` changed"
    assert reason(wider * 2, window=0.02) == "the input of each one changed"
    elsewhere = wider.assign_coords(cmp=wider["cmp"] + 1000)
    assert "has the same CMPs" in reason(elsewhere, window=0.02)
    ledger = tmp_path / "out.zarr" / LEDGER
    ledger.write_text(ledger.read_text().replace('"block_size": 16', '"block_size": 8'))
    assert "does not say" in reason(changed(elsewhere, 0), window=0.02)
    monkeypatch.setattr("velflow.incremental.previous_store.code_identity", lambda: "a later one")
    assert "velflow's code changed" in reason(elsewhere, window=0.02)


def test_a_ledger_that_lists_its_checksums_still_names_its_code():
    folder = Folder(str(VERSION_1.with_name("version-2") / "gathers.zarr"))
    assert b'"checksums"' in folder.read(LEDGER)
    assert read_ledger(folder, store_digest(folder)).code


GAIN = 1


def amplified(values):
    return {"amplitude": GAIN * values}


def test_a_users_own_code_is_never_taken_to_be_unchanged(replace, stored, monkeypatch):
    def results(gathers):
        rows, sizes = CmpRows(gathers["amplitude"].isel(trace=0)), {"time": 50}
        blocks, outputs = split_cmps(100, 1), {"amplitude": Output(sizes)}
        variables = map_cmps(amplified, lambda block: (rows.take(block),), blocks, outputs)
        step = xr.Dataset(variables, {"cmp": LINE["cmp"], "time": LINE["time"]})
        lazy = stored(gathers)
        lazy["amplitude"].data = lazy["amplitude"].data.map_blocks(lambda x: x * GAIN)
        return step, velflow.scan(lazy, **AXIS)

    for which, words in enumerate(["test_reuse.amplified", "xarray or Dask"]):
        replace(results(LINE)[which])
        monkeypatch.setitem(globals(), "GAIN", GAIN + 1)
        written = replace(results(changed(LINE, 0))[which])
        assert written.blocks_reused == 0 and words in written.why_all


@pytest.mark.parametrize("flaw", ["by block number", "by first CMP", "rebound"])
def test_arguments_that_know_only_their_own_blocks_cause_no_wrong_reuse(replace, flaw):
    time = LINE["time"].values

    def field(velocity, first):
        table = np.repeat(velocity[:, None], len(time), axis=1)
        blocks = split_cmps(len(table), 1)
        parts = {block.start: {"stacking_velocity": table[block]} for block in blocks}
        arguments = {
            "by block number": lambda block: (parts[block.start // 16 * 16],),
            "by first CMP": lambda block: (parts[block.start],),
            "rebound": lambda block: ({"stacking_velocity": table[block]},),
        }[flaw]
        outputs = {"stacking_velocity": Output({"time": len(time)})}
        variables = map_cmps(dict, arguments, blocks, outputs)
        table = np.full_like(table, 2000)
        return xr.Dataset(variables, {"cmp": np.arange(first, 64), "time": time})

    velocity = np.full(64, 2000.0)
    replace(field(velocity[3:], 3))
    velocity[33] = 2500
    replace(field(velocity, 0))


def test_a_store_of_version_1_can_be_read_and_replaced(replace, tmp_path):
    shutil.copytree(VERSION_1 / "cube.zarr", tmp_path / "out.zarr")
    cube = velflow.scan(VERSION_1 / "gathers.zarr", **AXIS)
    assert "does not say" in replace(cube).why_all
    with updating(Folder(str(tmp_path / "memory"))):
        assert replace(cube).blocks_computed == 0


def test_a_job_remembers_calls_unless_its_memory_is_damaged(tmp_path):
    def run(*warnings, result_type=Findings):
        calls = [([], [warning]) for warning in warnings]
        with updating(Folder(str(tmp_path))):
            results = dict(run_remembered(Findings, calls, result_type, "reading", str))
        assert [results[i] for i in range(len(calls))] == [Findings(*call) for call in calls]
        return {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}

    def aged(files):
        for path in files:
            os.utime(path, ns=(0, 0))

    aged(run("a", "b"))
    files = run("b", "c")
    assert sorted(time == 0 for time in files.values()) == [False, True]
    for path in files:
        path.write_bytes(path.read_bytes().replace(b"\x01b", b"\x01x"))
    aged(files)
    assert sorted(time == 0 for time in run("b", "c").values()) == [False, True]
    aged(files)
    assert all(run("b", "c", result_type=dict).values()), "only the type named is unpickled"
