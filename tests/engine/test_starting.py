"""A command starts a cluster only if the work is worth it, or one is asked for."""

import subprocess
import sys

import velflow
from tests.datasets import noise_gathers, store_bytes
from velflow.cluster.connect import current_monitor, use_cluster

SCAN_AND_LIST_MODULES = """
import sys
from velflow.cli.main import run
assert run(["scan", "gathers.zarr", "-o", "cube.zarr"]) == 0
print(*sys.modules)
"""


def test_a_small_scan_loads_no_cluster_and_gives_the_same_bytes(tmp_path):
    gathers = velflow.write(noise_gathers([4] * 40), tmp_path / "gathers.zarr")
    velflow.write(velflow.scan(gathers), tmp_path / "expected.zarr")
    command = [sys.executable, "-c", SCAN_AND_LIST_MODULES]
    loaded = set(subprocess.check_output(command, cwd=tmp_path, text=True).split())
    assert "dask.array" in loaded
    assert not loaded & {"distributed", "multiprocessing.forkserver", "scipy.sparse", "scipy.fft"}
    assert store_bytes(tmp_path / "cube.zarr") == store_bytes(tmp_path / "expected.zarr")


def test_many_blocks_start_a_cluster_which_then_serves_for_few():
    with use_cluster():
        assert current_monitor(blocks=16) is None
        monitor = current_monitor(blocks=17)
        assert monitor.client.status == "running"
        assert current_monitor(blocks=1) is monitor
