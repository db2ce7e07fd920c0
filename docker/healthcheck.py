"""Exit 0 if /health answers on the given port of this container. Dask and velflow both have one."""

import sys
from http.client import HTTPConnection

connection = HTTPConnection("127.0.0.1", int(sys.argv[1]), timeout=5)
try:
    connection.request("GET", "/health")
    status = connection.getresponse().status
except OSError as error:
    sys.exit(f"No answer: {error}")
sys.exit(0 if status == 200 else f"The answer was {status}.")
