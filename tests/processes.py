"""Real processes, on loopback: commands, Dask clusters and an S3 server."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


def wait_until(condition, seconds=120):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"{condition} did not come true in {seconds} s"
        time.sleep(0.02)
    return value


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


class Processes:
    """Starts processes, each leading its own group, and kills all that are left at the end."""

    def __init__(self, folder):
        self.folder = folder
        self._started = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._started:
            process.kill()
            process.wait()
            for stream in (process.stdout, process.stderr):
                if stream:
                    stream.close()

    def start(self, module, *arguments, env=None, output=subprocess.DEVNULL):
        process = subprocess.Popen(
            [sys.executable, "-m", module, *map(str, arguments)],
            env=os.environ | (env or {}),
            stdout=output,
            stderr=output,
            text=True,
            start_new_session=True,
        )
        self._started.append(process)
        return process

    def velflow(self, *arguments, env=None):
        return self.start("velflow", *arguments, env=env, output=subprocess.PIPE)

    def scheduler(self, *arguments, env=None):
        """A `dask scheduler`, with its `file` and `address`."""
        file = self.folder / f"scheduler-{len(self._started)}.json"
        process = self.start(
            "dask",
            "scheduler",
            "--port",
            0,
            "--scheduler-file",
            file,
            *LOOPBACK,
            *arguments,
            env=env,
        )
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        process.file, process.address = file, json.loads(file.read_text())["address"]
        return process

    def worker(self, scheduler, *arguments, env=None):
        options = ["--nthreads", 1, "--no-nanny", "--local-directory", self.folder, *arguments]
        return self.start("dask", "worker", scheduler.address, *LOOPBACK, *options, env=env)

    def s3(self):
        """The URL of a new S3 server."""
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        self.start("tests.s3_server", port, env={"PYTHONPATH": str(Path(__file__).parents[1])})

        def answers():
            with socket.socket() as client:
                return client.connect_ex(("127.0.0.1", port)) == 0

        wait_until(answers)
        return f"http://127.0.0.1:{port}"
