"""Stand-ins for a PACS, on loopback, that misbehave on request."""

import email
import io
import socket
import threading
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pydicom


@contextmanager
def refusing_port():
    """A port on which nobody listens, held so that nobody can start to."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def file_bytes(dataset):
    buffer = io.BytesIO()
    dataset.save_as(buffer, enforce_file_format=True)
    return buffer.getvalue()


def related(files):
    """The Content-Type and the body of a multipart message of DICOM files."""
    parts = (b"--edge\r\nContent-Type: application/dicom\r\n\r\n" + f + b"\r\n" for f in files)
    content_type = 'multipart/related; type="application/dicom"; boundary=edge'
    return content_type, b"".join(parts) + b"--edge--\r\n"


def parts_of(content_type, body):
    message = email.message_from_bytes(f"Content-Type: {content_type}\r\n\r\n".encode() + body)
    return [part.get_payload(decode=True) for part in message.get_payload()]


@dataclass
class Seen:
    path: str
    headers: object
    body: bytes

    @property
    def files(self):
        return parts_of(self.headers["content-type"], self.body)

    @property
    def images(self):
        return [pydicom.dcmread(io.BytesIO(file)) for file in self.files]


@dataclass
class WebPeer:
    """Keeps each request. `answers` are used up first: (status, headers, body), or a function
    that gives that. Then it answers 200."""

    url: str = ""
    seen: list = field(default_factory=list)
    answers: list = field(default_factory=list)


@contextmanager
def web_peer():
    peer = WebPeer()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("content-length", 0)))
            peer.seen.append(Seen(self.path, self.headers, body))
            answer = peer.answers.pop(0) if peer.answers else (200, {}, b"{}")
            status, headers, body = answer() if callable(answer) else answer
            self.send_response(status)
            for name, value in {"Content-Length": len(body), **headers}.items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(body)

        do_GET = do_POST

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        peer.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield peer
        finally:
            server.shutdown()
