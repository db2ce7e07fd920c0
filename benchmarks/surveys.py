"""The surveys that the benchmarks share, made once and kept.

They are kept in the folder named by VELFLOW_BENCHMARK_DATA, by default `velflow-benchmarks` in
the system's temporary folder.
"""

import hashlib
import os
import sys
import tempfile
from pathlib import Path

from velflow.formats.synthetic import write_synthetic
from velflow.operators.synthetic import SyntheticSurvey


def folder() -> Path:
    default = Path(tempfile.gettempdir()) / "velflow-benchmarks"
    path = Path(os.environ.get("VELFLOW_BENCHMARK_DATA") or default)
    path.mkdir(parents=True, exist_ok=True)
    return path


def reference(**changes) -> SyntheticSurvey:
    """2,000 CMPs × 60 traces × 1,500 samples at 4 ms (749 MB), offsets 100, 150, … 3050 m.

    `irregular=True` moves each offset by up to ±24 m, `order="shot"` sorts the file by shot, and
    `cmps=20_000` makes it ten times the size.
    """
    standard = {"cmps": 2000, "fold": 60, "samples": 1500, "reflectors": 10, "noise": 0.5}
    return SyntheticSurvey(**standard | changes)


def segy(survey: SyntheticSurvey) -> Path:
    """The survey's SEG-Y file, written if it is not there yet."""
    digest = hashlib.sha256(survey.model_dump_json().encode()).hexdigest()[:10]
    path = folder() / f"{survey.cmp_count}x{survey.fold}x{survey.samples}-{digest}.sgy"
    if not path.exists():
        print(f"Making {path}", file=sys.stderr)
        write_synthetic(path, survey, overwrite=True)
    return path
