"""A run resumes only if every process gives the same work the same name."""

import os
import subprocess
import sys

from tests.datasets import gathers_of
from velflow import write
from velflow._catalog import STORE_STEPS
from velflow.formats.synthetic import write_synthetic
from velflow.operators.synthetic import SyntheticSurvey

PROGRAM = """
import sys
import velflow
from velflow._catalog import load_step
from velflow.engine.writing import _token
from velflow.store.chunking import plan_store

gathers, picks = velflow.open("gathers.zarr"), {"picks": sys.argv[1]}
ingest = load_step("ingest")
field = velflow.pick(velflow.scan(gathers, supergather=3), guide=sys.argv[1])
frame = velflow.offset_squared(gathers, **picks)
results = {
    "ingest": ingest.build(["line.sgy"], ingest.parameters()),
    "scan": velflow.scan(gathers, method="veltran", agc=0.2),
    "invert": velflow.invert(gathers),
    "model": velflow.model(velflow.invert(gathers)),
    "pick": field,
    "import_picks": velflow.import_picks(gathers, **picks),
    "nmo": velflow.nmo(gathers, **picks),
    "stack": velflow.stack(gathers, picks=field),
    "demultiple": velflow.demultiple(gathers, **picks),
    "residual": velflow.residual(gathers, **picks),
    "offset_squared": frame,
    "continue_downward": velflow.continue_downward(frame, cmp_spacing=25),
}
for name, result in results.items():
    print(name, _token(plan_store(result)))
"""


def test_work_has_one_name_in_every_process_until_its_input_changes(tmp_path):
    survey = SyntheticSurvey(cmps=20, fold=6, samples=100)
    write_synthetic(tmp_path / "line.sgy", survey)
    write(gathers_of(survey), tmp_path / "gathers.zarr")

    def tokens(hash_seed, velocity):
        (tmp_path / "picks.csv").write_text(f"time_s,velocity_m_s\n0,1500\n0.4,{velocity}\n")
        lines = subprocess.check_output(
            [sys.executable, "-c", PROGRAM, "picks.csv"],
            cwd=tmp_path,
            env=os.environ | {"PYTHONHASHSEED": hash_seed},
            text=True,
        )
        return dict(map(str.split, lines.splitlines()))

    first, changed = tokens("1", 2000), tokens("1", 2001)
    assert set(first) == set(STORE_STEPS)
    assert tokens("2", 2000) == first
    unchanged = {name for name in first if changed[name] == first[name]}
    assert unchanged == {"ingest", "scan", "invert", "model"}
