"""A loopback relay to a test's own service, which can break its connections."""

import socket
import socketserver
import threading
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit


class Relay(socketserver.ThreadingTCPServer):
    """`requests` holds what clients sent. `cut_after` is a list of `(marker, count)`: the answer
    to the next request that holds `marker` ends after `count` bytes."""

    daemon_threads = True

    def __init__(self, target_url):
        super().__init__(("127.0.0.1", 0), _Link)
        self.target = ("127.0.0.1", urlsplit(target_url).port)
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        self.requests, self.cut_after, self.links = [], [], []

    def drop_all(self):
        """Break every open connection."""
        while self.links:
            with suppress(OSError):
                self.links.pop().shutdown(socket.SHUT_RDWR)


class _Link(socketserver.BaseRequestHandler):
    allowance = None

    def handle(self):
        self.server.links.append(self.request)
        with socket.create_connection(self.server.target) as upstream, suppress(OSError):
            threading.Thread(target=self._answer, args=(upstream,), daemon=True).start()
            while chunk := self.request.recv(1 << 16):
                self.server.requests.append(chunk)
                if (cuts := self.server.cut_after) and cuts[0][0] in chunk:
                    self.allowance = cuts.pop(0)[1]
                upstream.sendall(chunk)
            upstream.shutdown(socket.SHUT_RDWR)

    def _answer(self, upstream):
        with suppress(OSError):
            while chunk := upstream.recv(1 << 16):
                if self.allowance is not None:
                    chunk = chunk[: self.allowance]
                    self.allowance -= len(chunk)
                self.request.sendall(chunk)
                if self.allowance == 0:
                    break
            self.request.shutdown(socket.SHUT_RDWR)


@contextmanager
def relay_to(url):
    with Relay(url) as relay:
        threading.Thread(target=relay.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield relay
        finally:
            relay.shutdown()
            relay.drop_all()
