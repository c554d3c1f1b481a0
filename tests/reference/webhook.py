"""A webhook on the loopback interface."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer


@contextmanager
def webhook(answer):
    """Yields its address and the records that it accepted. `answer` gives the status for the n-th request."""
    accepted, count = [], iter(range(1_000_000))

    class Handler(BaseHTTPRequestHandler):
        timeout = 5

        def do_POST(self):
            body, status = self.rfile.read(int(self.headers["Content-Length"])), answer(next(count))
            if status == 200 and body.endswith(b"\n"):
                accepted.append(json.loads(body))
            self.send_response(status)
            self.send_header("Location", "/elsewhere")
            self.end_headers()

        def do_GET(self):
            self.send_response(200)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.handle_error = lambda *_: None  # a monitor that is killed breaks its connection
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/secret-token", accepted
        finally:
            server.shutdown()
