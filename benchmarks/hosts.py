"""`analyze` of a 3-D survey on four hosts that share nothing but an S3 mock, with one cut off.

    python -m benchmarks.hosts [--bins 48] [--samples 200] [--cut-in autopick]

Each worker has a network namespace of its own, and an empty disk in the place of the benchmark's
folder. The scheduler, the driver and the mock are in one more. It needs root, iproute2
and nftables.
"""

import argparse
import hashlib
import logging
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import fsspec
from distributed import Client
from werkzeug.serving import make_server

from benchmarks import surveys
from benchmarks.commands import WORKERS, measure, verdict
from benchmarks.land3d import Land3D
from benchmarks.namespaces import HUB_ADDRESS, cut_off, hosts_of, network
from tests.processes import wait_until
from tests.s3_server import S3Server
from velflow.store.folder import Folder
from velflow.store.manifest import store_digest

HOSTS, S3_PORT, SCHEDULER_PORT = 4, 9000, 8786
SCHEDULER = f"tcp://{HUB_ADDRESS}:{SCHEDULER_PORT}"
FOLDER = "s3://survey/results"
STORES = ("gathers", "autopick", "picks", "cube", "stack")
EXPORTS = ("picks.csv", "stack.sgy")
PYTHON = (sys.executable, "-m")
S3_SETTINGS = {
    "AWS_ENDPOINT_URL": f"http://{HUB_ADDRESS}:{S3_PORT}",
    "AWS_ACCESS_KEY_ID": "dummy-key-id",
    "AWS_SECRET_ACCESS_KEY": "dummy-secret-key",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}


@contextmanager
def running(command, **options):
    """A process that is killed at the end."""
    with subprocess.Popen(list(map(str, command)), **options) as process:
        try:
            yield process
        finally:
            process.kill()


def start_s3(raw: Path):
    """The mock, with the survey's files in it."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server(HUB_ADDRESS, S3_PORT, S3Server(), threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    s3 = fsspec.filesystem("s3", use_listings_cache=False)
    s3.mkdir("survey")
    for path in raw.iterdir():
        s3.put_file(path, f"survey/raw/{path.name}")
    return s3


def start_cluster(cleanup: ExitStack, hosts, scratch: Path) -> Client:
    """The scheduler here and a worker on each host, which counts the bytes that reach it."""
    log = cleanup.enter_context((scratch / "cluster.log").open("w"))

    def start(*command):
        cleanup.enter_context(running(command, stdout=log, stderr=log))

    quiet = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    start(*PYTHON, "dask", "scheduler", "--host", HUB_ADDRESS, "--port", SCHEDULER_PORT, *quiet)
    own_disk = (
        "unshare",
        "--mount",
        "sh",
        "-c",
        'mount -t tmpfs disk "$0" && TMPDIR="$0" exec "$@"',
    )
    for host in hosts:
        peers = ", ".join(other.address for other in hosts if other != host)
        host.count(from_workers=f"ip saddr {{ {peers} }}", from_s3=f"tcp sport {S3_PORT}")
        worker = (
            "dask",
            "worker",
            SCHEDULER,
            "--host",
            host.address,
            "--nthreads",
            1,
            "--no-nanny",
        )
        start(*host.command(*own_disk, scratch, *PYTHON, *worker, *quiet))
    client = cleanup.enter_context(Client(SCHEDULER, timeout=120, set_as_default=False))
    client.wait_for_workers(len(hosts), timeout=120)
    seen = client.run(os.path.exists, str(scratch / "raw"))
    assert not any(seen.values()), "a worker sees the driver's disk"
    return client


def cut_off_at_work(client: Client, hub, host, is_due, driver) -> bool:
    """Cut `host` off once that `is_due` and it has a task. Says whether it was left with one."""

    def has_task():
        return any(keys for worker, keys in client.processing().items() if host.address in worker)

    wait_until(lambda: driver.poll() is not None or (is_due() and has_task()), seconds=3600)
    cut_off(hub, host)
    time.sleep(1)  # for any reply that was under way
    return driver.poll() is None and has_task()


def fingerprints(folder: str) -> dict[str, str | None]:
    """The digest of each store and export."""
    found = {name: store_digest(Folder(f"{folder}/{name}.zarr")) for name in STORES}
    for name in EXPORTS:
        data = Folder(folder).read(name)
        found[name] = data and hashlib.sha256(data).hexdigest()
    return found


def at_the_hub(prefix: str, scratch: Path, cut_in: str) -> bool:
    """Run the analysis on the hosts, and compare it with the one in `scratch`."""
    hub, hosts = hosts_of(prefix, HOSTS)
    s3 = start_s3(scratch / "raw")
    with ExitStack() as cleanup:
        client, started = start_cluster(cleanup, hosts, scratch), time.perf_counter()
        command = (*PYTHON, "velflow", "analyze", "s3://survey/raw/*.sgy", "-o", FOLDER)
        driver = cleanup.enter_context(running([*command, "--scheduler", SCHEDULER]))
        # The step before it has published its store.
        earlier = f"{FOLDER}/{STORES[STORES.index(cut_in) - 1]}.zarr/zarr.json"
        was_cut = cut_off_at_work(client, hub, hosts[0], lambda: s3.exists(earlier), driver)
        has_finished = driver.wait() == 0
        print(f"On {HOSTS} hosts: {time.perf_counter() - started:.0f} s", flush=True)
    if not verdict(
        "finished, with one cut off at work", was_cut * has_finished, was_cut and has_finished
    ):
        return False

    local, remote = fingerprints(str(scratch / "local")), fingerprints(FOLDER)
    unlike = [name for name, digest in local.items() if not digest or remote[name] != digest]
    litter = [name for name in s3.find("survey") if ".partial" in name]
    size = sum(path.stat().st_size for path in (scratch / "raw").iterdir())
    counts = [host.counted() for host in hosts]
    between = sum(count["from_workers"] for count in counts)
    fetched = ", ".join(f"{count['from_s3'] / 1e6:,.0f}" for count in counts)
    print(f"  The survey is {size / 1e6:,.0f} MB. From S3, the workers got {fetched} MB;")
    print(f"  and from each other {between / 1e6:,.3f} MB.", *unlike, *litter)
    return all(
        [
            verdict("stores and exports unlike a local run's", len(unlike), not unlike),
            verdict("unfinished objects left", len(litter), not litter),
            verdict(
                "% of the survey between workers, under 10",
                100 * between / size,
                between < size / 10,
            ),
        ]
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--bins", type=int, default=48, help="along each side of the survey")
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument(
        "--cut-in", choices=STORES[1:], default="autopick", help="the store being made at the cut"
    )
    parser.add_argument("--at-hub", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that it still cleans up
    if options.at_hub:
        sys.exit(not at_the_hub(options.at_hub[0], Path(options.at_hub[1]), options.cut_in))
    if os.geteuid():
        sys.exit("Making network namespaces needs root.")

    with tempfile.TemporaryDirectory(dir=surveys.folder()) as scratch, network(HOSTS) as prefix:
        Land3D(bins=options.bins, samples=options.samples).write(f"{scratch}/raw")
        command = [*PYTHON, "velflow", "analyze", f"{scratch}/raw/*.sgy", "-o", f"{scratch}/local"]
        print(f"On this machine: {measure([*command, '--workers', WORKERS])}", flush=True)
        hub, _ = hosts_of(prefix, HOSTS)
        command = hub.command(*PYTHON, __spec__.name, *sys.argv[1:], "--at-hub", prefix, scratch)
        # Neither the user's credentials nor a proxy has any part in this.
        kept = {
            k: v
            for k, v in os.environ.items()
            if not k.startswith("AWS_") and "proxy" not in k.lower()
        }
        with subprocess.Popen(command, env=kept | S3_SETTINGS) as inside:
            try:
                sys.exit(inside.wait())
            finally:
                inside.terminate()


if __name__ == "__main__":
    main()
