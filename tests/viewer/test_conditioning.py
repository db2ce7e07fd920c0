"""The viewer shows the very samples that the job picks and stacks."""

import numpy as np
import pytest
import yaml

import velflow
from tests.service.serving import run_here
from tests.steps.test_statics import AT_RECEIVER, AT_SOURCE, LINE, WORDS, in_tenths, pulses
from tests.viewer.test_routes import client_of, picture, unpacked
from velflow.viewer.sources import find_sources

pytestmark = pytest.mark.filterwarnings("ignore::velflow.VelflowWarning")

JOB = """\
results: .
steps:
{conditioning}
  - scan: {{input: last, velocity: "1500:2500:100"}}
  - pick: {{}}
  - revise: {{edits: edits.csv}}
  - stack: {{input: last, picks: revise}}
"""
TABLE = "statics: statics.csv"


@pytest.fixture
def folder(tmp_path):
    """A line whose pulses lie at 0.2 s once the statics of its headers, or its table, are added."""
    early = LINE.but(amplitude=pulses(-AT_SOURCE - AT_RECEIVER), words=in_tenths())
    velflow.ingest(early.write(tmp_path / "line.sgy"), tmp_path / "gathers.zarr")
    rows = {
        f"{end},{x},70000,{static}\n"
        for end, statics in (("source", AT_SOURCE), ("receiver", AT_RECEIVER))
        for x, static in zip(WORDS[f"{end}_x"], statics, strict=True)
    }
    (tmp_path / "statics.csv").write_text("type,x,y,static_ms\n" + "".join(sorted(rows)))
    (tmp_path / "edits.csv").write_text("cdp,time_s,velocity_m_s\n")
    return tmp_path


def run_with(folder, *steps):
    names = [*(f"step{i}" for i in range(len(steps) - 1)), "last"]
    inputs = ["gathers.zarr", *names]
    lines = [
        f"  - condition: {{name: {n}, input: {i}, {x}}}"
        for n, i, x in zip(names, inputs, steps, strict=False)
    ]
    (folder / "job.yaml").write_text(JOB.format(conditioning="\n".join(lines)))
    run_here(folder / "job.yaml")


def shown_gather(client):
    trial = {"settings": unpacked(client.get("/api/survey"))["settings"], "picks": []}
    return picture(unpacked(client.post("/api/cmps/1", json=trial))["gather"])


def remarks(*paths):
    return " ".join(find_sources(list(map(str, paths))).remarks)


def likeness(shown, expected):
    unclipped = np.abs(shown) < np.abs(shown).max()
    return np.corrcoef(shown[unclipped], np.broadcast_to(expected, shown.shape)[unclipped])[0, 1]


@pytest.mark.parametrize(
    "steps",
    [
        ["statics: header, store: false"],
        [TABLE],
        [TABLE, f"{TABLE}, store: false", "statics: header, statics_sign: subtract"],
    ],
    ids=["header", "table", "several steps"],
)
def test_statics_are_applied_once_whichever_stores_are_named(folder, steps):
    run_with(folder, *steps)
    stores = [[folder], [folder / "gathers.zarr", folder / "pick.zarr"]]
    stores += [[each, folder / "pick.zarr"] for each in folder.glob("[sl]*[0t].zarr")]
    for paths in stores:
        assert likeness(shown_gather(client_of(*paths)), pulses(0)) > 0.999, paths


def test_stores_are_shown_with_the_statics_of_their_picks_or_with_a_remark(folder):
    run_with(folder, f"{TABLE}, bandpass: '2,4,80,100', store: false")
    gathers, table = velflow.open(folder / "gathers.zarr"), folder / "statics.csv"
    velflow.write(velflow.condition(gathers, statics=table), folder / "shifted.zarr")
    client = client_of(folder / "shifted.zarr", folder / "pick.zarr")
    assert likeness(shown_gather(client), pulses(0)) > 0.999

    velflow.export(folder / "shifted.zarr", folder / "shifted.sgy")
    velflow.ingest(folder / "shifted.sgy", folder / "again.zarr")
    assert "other gathers" in remarks(folder / "again.zarr", folder / "pick.zarr")

    moved = folder.rename(folder.with_name(f"{folder.name} it's #3"))
    stores = moved / "gathers.zarr", moved / "pick.zarr"
    client = client_of(*stores)
    assert likeness(shown_gather(client), pulses(0)) > 0.999 and not remarks(*stores)
    settings = unpacked(client.get("/api/survey"))["settings"]
    steps = yaml.safe_load(unpacked(client.post("/api/job-lines", json=settings))["text"])
    assert steps[0]["condition"]["statics"] == str(moved / "statics.csv")
    (moved / "statics.csv").touch()
    assert "is newer than the field" in remarks(*stores)
    (moved / "statics.csv").unlink()
    assert "which is gone" in remarks(*stores)


def test_steps_are_applied_in_their_order(folder):
    run_with(folder, "mute: '0:0.19', bandpass: '2,4,40,60'", f"{TABLE}, bandpass: '20,30,80,90'")
    written = velflow.open(folder / "last.zarr").amplitude[1].values
    assert likeness(shown_gather(client_of(folder)), written) > 0.999


def test_an_open_viewer_follows_a_job_that_gains_statics(folder):
    run_with(folder, "store: false")
    client = client_of(folder)
    assert likeness(shown_gather(client), pulses(0)) < 0.7
    run_with(folder, TABLE)
    assert likeness(shown_gather(client), pulses(0)) > 0.999
