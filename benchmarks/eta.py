"""The whole `velflow eta` command, against an exact semblance scan of the same gathers.

python -m benchmarks.eta
"""

from benchmarks import surveys
from benchmarks.commands import gathers_store, run_parts, velflow, verdict


def cost(scratch, options):
    """The reference survey with irregular offsets, and a shorter line with twice its spread"""
    met = []
    for name, changes in (("to 3 km", {}), ("to 6 km", {"cmps": 500, "offset_step": 100})):
        survey = surveys.reference(irregular=True, **changes)
        gathers, cube, picks = (
            gathers_store(survey, scratch),
            scratch / "c.zarr",
            scratch / "p.zarr",
        )
        # One run more than asked for, since the first may compile the kernels.
        scanned = velflow("scan", gathers, cube, options.repeats + 1, ["--no-fast"])
        velflow("pick", cube, picks)
        refined = velflow(
            "eta", gathers, scratch / "e.zarr", options.repeats + 1, ["--picks", picks]
        )
        print(f"  offsets {name}\n    scan {scanned}\n    eta  {refined}")
        ratio = refined.seconds / scanned.seconds
        met.append(verdict("eta over scan, at most 2", ratio, ratio <= 2))
    return all(met)


if __name__ == "__main__":
    run_parts(__doc__, [cost])
