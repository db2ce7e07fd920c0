"""A web server and the S3 mock on loopback, which count the requests and bytes of each folder."""

import logging
import threading
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import dataclass

from werkzeug import Request, Response
from werkzeug.serving import make_server
from werkzeug.utils import send_from_directory


@dataclass
class Traffic:
    requests: int = 0
    bytes_read: int = 0
    bytes_written: int = 0


def web_folder(folder):
    """An application that serves the files in `folder`, by ranges too."""
    return Request.application(lambda x: send_from_directory(folder, x.path[1:], x.environ))


@contextmanager
def counting(application, label=lambda path: path):
    """Serve a WSGI application. Gives its URL, and the `Traffic` by the `label` of each path."""
    traffic, lock = defaultdict(Traffic), threading.Lock()

    @Request.application
    def counted(request):
        reply = Response.from_app(application, request.environ, buffered=True)
        with lock:
            total = traffic[label(request.path)]
            total.requests += 1
            total.bytes_read += len(reply.data) * (request.method == "GET")
            total.bytes_written += request.content_length or 0
        return reply

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, counted, threaded=True)
    threading.Thread(target=server.serve_forever, args=[0.01]).start()
    try:
        yield f"http://127.0.0.1:{server.server_port}", traffic
    finally:
        server.shutdown()
        server.server_close()
