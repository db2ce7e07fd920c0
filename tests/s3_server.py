"""An S3 server on loopback: moto, with the habits of real ones, and a count of what it sends.

A bucket whose name begins with `minio` refuses a conditional write without naming the condition,
and one that begins with `aws` answers 409, as AWS does in a race. `GET /_sent` gives the number of
bytes of objects sent so far.
"""

import io
import logging
import re
import sys
import threading

from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug import Request, Response, run_simple

CONFLICT = b"<Error><Code>ConditionalRequestConflict</Code><Message>Try again.</Message></Error>"


class S3Server:
    def __init__(self):
        self._moto, self._sent = create_backend_app("s3"), 0
        self._one_at_a_time = threading.Lock()  # moto's conditional write is not atomic

    def __call__(self, environ, start_response):
        request = Request(environ)
        if request.path == "/_sent":
            return Response(str(self._sent))(environ, start_response)
        # Before the lock, or a client frozen in mid-request would hold up all the others.
        whole = environ | {"wsgi.input": io.BytesIO(request.get_data())}
        with self._one_at_a_time:
            reply = Response.from_app(self._moto, whole, buffered=True)
            if request.method == "GET" and "ETag" in reply.headers:
                self._sent += len(reply.data)
        if reply.status_code == 412 and request.path.startswith("/minio"):
            reply.data = re.sub(rb"<Condition>.*</Condition>", b"", reply.data)
        elif reply.status_code == 412 and request.path.startswith("/aws"):
            reply.status_code, reply.data = 409, CONFLICT
        return reply(environ, start_response)


if __name__ == "__main__":
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    run_simple("127.0.0.1", int(sys.argv[1]), S3Server(), threaded=True)
