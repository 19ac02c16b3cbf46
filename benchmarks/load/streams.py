"""Holding many event streams open, at the cost of one thread."""

import selectors
import socket
import threading
from urllib.parse import urlsplit


class HeldStreams:
    """`count` followers of one job, read until the service ends each stream."""

    def __init__(self, url, key, job_id, count):
        address = urlsplit(url)
        request = (
            f"GET /v1/jobs/{job_id}/events HTTP/1.1\r\nHost: {address.netloc}\r\n"
            f"Authorization: Bearer {key}\r\n\r\n"
        )
        self._selector = selectors.DefaultSelector()
        self._tails = [b""] * count
        for number in range(count):
            follower = socket.create_connection((address.hostname, address.port), 60)
            follower.sendall(request.encode())
            self._selector.register(follower, selectors.EVENT_READ, number)
        self._thread = threading.Thread(target=self._read, daemon=True)
        self._thread.start()

    def _read(self):
        while self._selector.get_map():
            for ready, _ in self._selector.select():
                data = ready.fileobj.recv(1 << 16)
                tail = self._tails[ready.data] = (self._tails[ready.data] + data)[-200:]
                if not data or tail.endswith(b"\r\n0\r\n\r\n"):
                    self._selector.unregister(ready.fileobj)
                    ready.fileobj.close()

    def saw_the_end(self):
        """How many got the last event of the job, which has been cancelled."""
        self._thread.join(60)
        return sum(b'"cancelled"' in tail for tail in self._tails)
