import io
import socket
import zipfile
from contextlib import ExitStack

import pytest

from testkit.rest import (
    ENDLESS,
    FBP,
    body,
    connect,
    disc_scan,
    events,
    npy,
    post_form,
    problem,
    start_api,
)
from testkit.service import wait_for
from tomoserve.service.access.keys import Keys
from tomoserve_api.security.rates import Rates

JSON = {"content-type": "application/json"}
LIMITS = {
    "upload_bytes": "1MiB",
    "unpacked_bytes": 2 << 20,
    "files": 3,
    "json_bytes": 4096,
    "grid_voxels": 100_000,
    "queue_length": 1,
    "requests_per_second": 2,
    "streams": 2,
}


@pytest.fixture(scope="module")
def strict(locked, tmp_path_factory):
    """A second API process before the same broker, with low limits."""
    limits = {f"limits__{name}": value for name, value in LIMITS.items()}
    log = tmp_path_factory.mktemp("strict") / "log"
    with start_api(log, data_dir=locked.data_dir, **limits) as url:
        yield url


@pytest.fixture
def client(locked, strict, request):
    with connect(
        strict, Keys(locked.data_dir).create(request.node.name[-40:].strip("_"))[1]
    ) as one:
        yield one


def test_a_declared_size_is_refused_before_the_body_is_sent(client):
    for path, media_type in (
        ("/v1/datasets", "multipart/form-data; boundary=b"),
        ("/v1/jobs", "application/json"),
        ("/v1/session", "multipart/form-data; boundary=b"),
    ):
        size = 2 << 20 if "datasets" in path else 5000
        with socket.create_connection((client.base_url.host, client.base_url.port), 60) as sender:
            sender.sendall(
                f"POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {size}\r\n"
                f"Authorization: {client.headers['authorization']}\r\n"
                f"Content-Type: {media_type}\r\nExpect: 100-continue\r\n\r\n".encode()
            )
            assert sender.recv(100).startswith(b"HTTP/1.1 413")


def test_an_undeclared_size_is_counted(client):
    request = client.build_request("POST", "/v1/datasets", files={"files": bytes(2 << 20)})
    headers = {"content-type": request.headers["content-type"]}
    response = client.post("/v1/datasets", content=iter([request.read()]), headers=headers)
    assert "1 MiB" in problem(response, 413)["detail"]
    problem(client.post("/v1/jobs", content=iter([b" " * 5000])), 413)
    assert problem(post_form(client, {"label": "x" * 5000}, disc_scan()), 413)["field"] == "job"


def test_file_count_unpacked_size_depth_and_grid(client):
    files = [("files", (f"{n}.npy", npy(disc_scan()))) for n in range(4)]
    assert "3 files" in problem(client.post("/v1/datasets", files=files), 413)["detail"]
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.npy", npy(disc_scan(views=10_000)))
    problem(client.post("/v1/datasets", files={"files": ("a.zip", packed.getvalue())}), 413)
    assert "nested" in problem(client.post("/v1/jobs", content="[" * 2000), 413)["detail"]
    problem(client.post("/v1/session", content="[" * 4000, headers=JSON), 400)
    large = {**FBP, "grid": {"shape": [3, 256, 256]}}
    assert problem(post_form(client, large, disc_scan()), 422)["field"] == "grid.shape"


def test_queue_length_and_open_streams(client):
    id = body(post_form(client, ENDLESS, disc_scan(180, 1, 256)), 202)["id"]
    with ExitStack() as stack:
        stack.callback(client.delete, f"/v1/jobs/{id}")
        assert "unfinished" in problem(post_form(client, FBP, disc_scan()), 429)["detail"]
        streams = [events(client, id) for _ in range(2)]
        for stream in streams:
            stack.callback(stream.close)
            next(stream)
        assert "streams" in problem(client.get(f"/v1/jobs/{id}/events"), 429)["detail"]
    wait_for(lambda: "tomoserve_event_streams 0" in client.get("/metrics").text, period_s=0.5)


def test_one_keys_rate_slows_no_other_key(client, locked, strict):
    answers = (client.get("/v1/session") for _ in range(2000))
    refused = next(answer for answer in answers if answer.status_code != 200)
    problem(refused, 429)
    assert refused.headers["retry-after"] == "1"
    with connect(strict, Keys(locked.data_dir).create("calm")[1]) as other:
        body(other.get("/v1/session"))


def test_a_rate_allows_a_burst_and_then_refills():
    now = [0.0]
    rates = Rates(2, lambda: now[0])
    assert [rates.wait_s("a") for _ in range(21)] == [0] * 20 + [0.5]
    now[0] = 1
    assert [rates.wait_s("a") for _ in range(3)] == [0, 0, 0.5]
