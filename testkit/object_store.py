"""moto's S3 server on loopback, behind a gate that checks signatures and fails on request."""

import re
import threading
from contextlib import contextmanager

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from moto.core import DEFAULT_ACCOUNT_ID
from moto.s3.models import s3_backends
from moto.server import create_backend_app
from werkzeug import Request, Response
from werkzeug.serving import make_server

KEYS = {"access_key": "beamline", "secret_key": "hunter2/+secret"}
BUCKET = "scans"


class ObjectStore:
    """`faults` are used up in turn: a pattern for `METHOD target`, with a status or `"cut"`."""

    def __init__(self):
        self.url, self.seen, self.faults = "", [], []
        self._app, self._held = create_backend_app("s3"), s3_backends[DEFAULT_ACCOUNT_ID]["aws"]
        self._held.reset()
        self._bucket = self._held.create_bucket(BUCKET, "us-east-1")

    def put(self, key, content):
        self._held.put_object(BUCKET, key, content)

    def get(self, key):
        return self._held.get_object(BUCKET, key).value

    @property
    def unfinished_uploads(self):
        return len(self._bucket.multiparts)

    @Request.application
    def __call__(self, request):
        line = f"{request.method} {request.environ['RAW_URI']}"
        self.seen.append((line, request.headers.get("range")))
        if not self._is_signed(request):
            return Response("<Error><Code>SignatureDoesNotMatch</Code></Error>", 403)
        due = self.faults and re.match(self.faults[0][0], line)
        fault = self.faults.pop(0)[1] if due else None
        if isinstance(fault, int):
            return Response("<Error><Code>InternalError</Code></Error>", fault)
        answer = Response.from_app(self._app, request.environ, buffered=True)
        if fault == "cut":
            answer.response = iter([answer.data[: len(answer.data) // 2]])
        return answer

    def _is_signed(self, request):
        """Whether the request, as it has arrived, has the signature that it states."""
        stated = re.search(
            r"Headers=(.*), Signature=(.*)", request.headers.get("authorization", "")
        )
        if not stated:
            return False
        headers = {name: request.headers[name] for name in stated[1].split(";")}
        arrived = AWSRequest(request.method, self.url + request.environ["RAW_URI"], headers)
        arrived.context["timestamp"] = headers["x-amz-date"]
        signer = S3SigV4Auth(Credentials(*KEYS.values()), "s3", "us-east-1")
        text = signer.string_to_sign(arrived, signer.canonical_request(arrived))
        return signer.signature(text, arrived) == stated[2]


@contextmanager
def object_store():
    store = ObjectStore()
    server = make_server("127.0.0.1", 0, store, threaded=True)
    store.url = f"http://127.0.0.1:{server.port}"
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    try:
        yield store
    finally:
        server.shutdown()
