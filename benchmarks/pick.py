"""The whole `velflow pick` command, against the semblance scan that fed it.

python -m benchmarks.pick
"""

from benchmarks import surveys
from benchmarks.commands import gathers_store, run_parts, velflow, verdict
from benchmarks.scan import SEMBLANCE


def cost(scratch, options):
    """The reference survey"""
    met = []
    for name, irregular in (("shared", False), ("irregular", True)):
        gathers, cube = (
            gathers_store(surveys.reference(irregular=irregular), scratch),
            scratch / "cube.zarr",
        )
        # One run more than asked for, since the first may compile the kernels.
        scanned = velflow("scan", gathers, cube, options.repeats + 1, SEMBLANCE)
        picked = velflow("pick", cube, scratch / "field.zarr", options.repeats + 1)
        print(f"  {name} offsets\n    scan {scanned}\n    pick {picked}")
        ratio = picked.seconds / scanned.seconds
        met.append(verdict("pick over scan, at most 1", ratio, ratio <= 1))
    return all(met)


if __name__ == "__main__":
    run_parts(__doc__, [cost])
