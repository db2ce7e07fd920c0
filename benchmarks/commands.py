"""Timing whole commands, and running a benchmark's parts."""

import argparse
import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

from benchmarks import surveys

WORKERS = 2


@dataclass
class Run:
    seconds: float
    driver_bytes: int
    worker_bytes: int

    def __str__(self):
        return (
            f"{self.seconds:6.2f} s, driver {self.driver_bytes / 1e6:.0f} MB, "
            f"largest worker {self.worker_bytes / 1e6:.0f} MB"
        )


def measure(command, environment=None) -> Run:
    """Time a command, and watch the peak resident memory of it and of its children."""
    driver = worker = 0
    with tempfile.TemporaryFile("w+") as log:
        started = time.perf_counter()
        process = psutil.Popen(list(map(str, command)), stdout=log, stderr=log, env=environment)
        children, looked = [], started
        while process.poll() is None:
            with contextlib.suppress(psutil.Error, OSError):
                driver = max(driver, peak_memory(process))
                worker = max([worker, *map(peak_memory, children)])
            if time.perf_counter() - looked > 0.5:
                with contextlib.suppress(psutil.Error):
                    children, looked = process.children(recursive=True), time.perf_counter()
            time.sleep(0.01 if time.perf_counter() - started < 2 else 0.05)
        seconds = time.perf_counter() - started
        if process.returncode:
            log.seek(0)
            sys.exit(f"{command[:4]} failed:\n{log.read()[-3000:]}")
    return Run(seconds, driver, worker)


def peak_memory(process) -> int:
    """Linux's own high-water mark, which no brief peak escapes; elsewhere, the present size."""
    status = Path(f"/proc/{process.pid}/status")
    if status.exists() and "VmHWM:" in (text := status.read_text()):
        return 1024 * int(text.split("VmHWM:")[1].split()[0])
    return process.memory_info().rss


def velflow(step, source, output, repeats=1, flags=(), workers=WORKERS) -> Run:
    """The fastest of some runs, each into a new store. With no `workers`, velflow chooses."""
    runs = []
    for _ in range(repeats):
        shutil.rmtree(output, ignore_errors=True)
        settle(source)
        command = [sys.executable, "-m", "velflow", step, source, "-o", output, *flags]
        runs.append(measure([*command, *(["--workers", workers] if workers else [])]))
    return min(runs, key=lambda run: run.seconds)


def output_of(*arguments) -> str:
    """What a command of velflow's prints, without its progress."""
    command = [sys.executable, "-m", "velflow", *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def settle(source: Path) -> None:
    """Start every run alike: nothing left to flush, and the input in the page cache."""
    os.sync()
    for path in filter(Path.is_file, [source, *source.rglob("*")]):
        with path.open("rb") as file:
            while file.read(2**24):
                pass


def size_of(store: Path) -> int:
    return sum(path.stat().st_size for path in store.rglob("*") if path.is_file())


def verdict(claim: str, figure: float, met: bool) -> bool:
    print(f"  {claim}: {figure:.2f} ({'met' if met else 'MISSED'})", flush=True)
    return met


def gathers_store(survey, scratch: Path) -> Path:
    """The survey, ingested."""
    output = scratch / "gathers.zarr"
    velflow("ingest", surveys.segy(survey), output)
    return output


def run_parts(description, functions, **flags):
    """Run the parts named on the command line. Each says whether it met its targets."""
    parts = {part.__name__: part for part in functions}
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default: all")
    parser.add_argument("--repeats", type=int, default=2, help="runs of velflow; the best counts")
    for name, text in flags.items():
        parser.add_argument(f"--{name}", help=text)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    met = []
    for name in options.parts or parts:
        print(parts[name].__doc__, flush=True)
        with tempfile.TemporaryDirectory(dir=surveys.folder()) as scratch:
            met.append(parts[name](Path(scratch), options))
    sys.exit(0 if all(met) else 1)
