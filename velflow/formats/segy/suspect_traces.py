"""Judging single traces against the rest of the survey."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from velflow.formats.segy.layout import FileLayout
from velflow.formats.segy.options import GatherOptions
from velflow.formats.segy.trace_table import Findings, Status, TraceTable

# Peaks, as multiples of the survey's typical one, that no real trace reaches. A trace that has
# non-finite samples gets less benefit of the doubt.
_WILD, _WILD_IF_NON_FINITE = 1e9, 1e4
_SENSOR_CODES = set(range(11, 18))
_SAMPLE = 100_000


def screen_traces(
    table: TraceTable,
    layouts: Sequence[FileLayout],
    file_starts: NDArray[np.int64],
    options: GatherOptions,
    findings: Findings,
) -> NDArray[np.uint8]:
    """Each trace's `Status`. Takes the columns that it needs out of `table`."""
    status, peak = table.columns.pop("status"), table.columns.pop("peak")

    def describe(chosen: NDArray[np.bool_]) -> str:
        position = int(chosen.argmax())
        file = int(np.searchsorted(file_starts, position, side="right")) - 1
        first = f"trace {position - file_starts[file] + 1:,} of {layouts[file].source.name}"
        count = np.count_nonzero(chosen)
        return f"{count:,} traces, starting with {first}" if count > 1 else first

    if (damaged := status == Status.DAMAGED).any():
        problem = f"The header is damaged or out of place in {describe(damaged)}."
        if options.salvage:
            findings.warnings.append(f"{problem} Such traces are left out.")
        else:
            findings.faults.append(f"{problem} Pass --salvage to leave such traces out.")
    findings.faults += sorted(table.faults)
    if len(sensors := sorted(table.trace_codes & _SENSOR_CODES)) > 1 and (
        "trace_id" not in options.select
    ):
        findings.warnings.append(
            f"Traces from different kinds of sensor (trace identification codes {sensors}) are "
            f"gathered together. Choose one, as with --select trace_id={sensors[0]}."
        )
    live = status == Status.LIVE
    if not live.any() and np.any(status == Status.UNSELECTED):
        held = [
            "{} runs from {:.12g} to {:.12g}".format(name, *table.ranges[f"select {name}"])
            for name in options.select
        ]
        findings.faults.append(f"--select leaves no live trace: {', and '.join(held)}.")
        return status
    if not live.any():
        marked = (
            "they are marked dead or auxiliary. If the marks at bytes 29-30 are wrong, give "
            "--header trace_id=none"
        )
        findings.faults.append(f"No trace is live: {marked if peak.any() else 'all are zero'}.")
        return status

    sample = peak[live][:: (len(peak) // _SAMPLE) | 1]
    clean = sample[sample > 0]
    typical = float(np.quantile(clean if len(clean) else -sample, 0.75, method="lower"))
    if (corrupt := live & (peak < -np.float64(_WILD_IF_NON_FINITE * typical))).any():
        status[corrupt] = Status.CORRUPT
        findings.warnings.append(
            f"The samples are garbage, huge as well as non-finite, in {describe(corrupt)}. "
            "Such traces are left out."
        )
    if (mended := live & ~corrupt & (peak < 0)).any():
        findings.warnings.append(f"NaN or infinite samples are set to zero in {describe(mended)}.")
    if (wild := live & (peak > np.float64(_WILD * typical))).any():
        findings.warnings.append(
            f"Amplitudes are over {_WILD:.0e} times the survey's typical peak in {describe(wild)}. "
            "Such traces are kept, and will swamp their gathers unless scanned with --agc."
        )
    return status
