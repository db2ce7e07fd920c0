"""SEG-Y and text from a web server, with the faults that real ones have."""

import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import xarray as xr

import velflow
from velflow.engine import runner
from velflow.files import storage
from velflow.files.text import read_text
from velflow.formats.segy.source import Source
from velflow.formats.synthetic import write_synthetic
from velflow.operators.synthetic import SyntheticSurvey


class OneFile(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.requests += 1
        if status := server.failure(server.requests):
            self.send_error(status)
            return
        data, headers = server.data, dict(server.headers)
        is_partial = server.has_ranges and "Range" in self.headers
        if is_partial:
            first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
            headers["Content-Range"] = f"bytes {first}-{last}/{len(data)}"
            data = data[first : last + 1]
        self.send_response(206 if is_partial else 200)
        for name, value in (headers | {"Content-Length": len(data)}).items():
            self.send_header(name, value)
        self.end_headers()
        with suppress(ConnectionError):
            for start in range(0, len(data), 2**16):
                server.sent += self.wfile.write(data[start : start + 2**16])

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "HTTP_RETRY_DELAYS", (0.01,) * 3)
    monkeypatch.setattr(runner, "RETRY_DELAYS", (0.01,))
    write_synthetic(tmp_path / "line.sgy", SyntheticSurvey(cmps=20, fold=6, samples=200, noise=1))
    with ThreadingHTTPServer(("127.0.0.1", 0), OneFile) as server:
        server.data, server.has_ranges = (tmp_path / "line.sgy").read_bytes(), True
        server.headers = {"Last-Modified": "Mon, 01 Jan 2024 00:00:00 GMT"}
        server.requests, server.sent, server.failure = 0, 0, lambda _: None
        server.url = f"http://127.0.0.1:{server.server_port}/line.sgy?signature=hunter2"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def test_passing_failures_do_not_end_an_ingest(server, tmp_path):
    server.failure = lambda request: 503 * (request % 2)
    remote = velflow.ingest(server.url, tmp_path / "remote.zarr")
    xr.testing.assert_equal(remote, velflow.ingest(tmp_path / "line.sgy", tmp_path / "local.zarr"))


@pytest.mark.parametrize(
    ("status", "message"), [(503, "answered 503"), (403, "answered 403"), (404, "does not exist")]
)
@pytest.mark.parametrize("read", [Source.find, read_text])
def test_a_lasting_failure_is_called_what_it_is(server, read, status, message):
    server.failure = lambda _: status
    with pytest.raises(velflow.VelflowError, match=message) as caught:
        read(server.url)
    assert "hunter2" not in str(caught.value)


def test_an_edit_of_the_same_size_is_seen_by_its_date(server):
    source = Source.find(server.url)
    with pytest.raises(velflow.VelflowError, match="changed while"), source.unchanged():
        server.headers["Last-Modified"] = "Mon, 01 Jan 2024 00:00:01 GMT"


def test_without_a_date_it_warns_and_compares_samples(server):
    server.headers = {}
    with pytest.warns(velflow.VelflowWarning, match="does not say when it changed"):
        source = Source.find(server.url)
    with source.unchanged():
        pass
    with pytest.raises(velflow.VelflowError, match="changed while"), source.unchanged():
        server.data = server.data[:-4] + b"edit"


def test_a_server_without_ranges_is_refused_before_the_download(server, tmp_path):
    server.has_ranges, server.data = False, bytes(2**27)
    with pytest.raises(velflow.VelflowError, match="cannot send parts of it: download"):
        velflow.ingest(server.url, tmp_path / "gathers.zarr")
    assert server.requests == 1
    assert server.sent < len(server.data) / 4  # what the sockets' buffers hold

    server.data = b"a pick file needs no ranges\n" * 1000
    assert read_text(server.url) == server.data.decode()
