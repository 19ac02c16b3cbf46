"""Calling the REST API as an outside program does."""

import io
import json
import os
import subprocess
import sys
from contextlib import contextmanager

import httpx
import numpy as np

from testkit.service import wait_for, whole_lines

FBP = {"method": {"name": "fbp"}}
ENDLESS = {"method": {"name": "sirt", "iterations": 20_000, "tolerance": 0}}


def connect(url, key=None):
    headers = {"Authorization": f"Bearer {key}"} if key else {}
    return httpx.Client(base_url=url, headers=headers, timeout=120, trust_env=False)


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def disc_scan(views=24, rows=3, columns=32):
    """Parallel projections of a centred disc, whose attenuation is 0.01 (r + 1) in row r."""
    u = np.arange(columns) - (columns - 1) / 2
    chords = 2 * np.sqrt(np.clip((columns / 3) ** 2 - u**2, 0, None))
    scan = 0.01 * np.arange(1, rows + 1)[:, None] * chords
    return np.broadcast_to(scan, (views, rows, columns)).astype(np.float32)


def body(response, status=200):
    assert response.status_code == status, response.text
    return response.json()


def problem(response, status):
    """The problem document, which must be a proper one."""
    document = body(response, status)
    assert response.headers["content-type"] == "application/problem+json"
    assert document["status"] == status
    assert document["title"]
    assert document["detail"]
    return document


def upload(client, array, name="scan.npy"):
    return body(client.post("/v1/datasets", files={"files": (name, npy(array))}), 201)


def post_form(client, job, array, **options):
    files = {"files": ("scan.npy", npy(array))}
    return client.post("/v1/jobs", data={"job": json.dumps(job)}, files=files, **options)


def events(client, id, **options):
    """Each server-sent event as (id, name, data)."""
    with client.stream("GET", f"/v1/jobs/{id}/events", **options) as response:
        assert response.status_code == 200
        fields = {}
        for line in response.iter_lines():
            if line:
                name, _, value = line.partition(": ")
                fields[name] = value
            elif "data" in fields:
                yield int(fields["id"]), fields["event"], json.loads(fields.pop("data"))


def finish(client, id):
    """The job once it has succeeded."""
    for _ in events(client, id):
        pass
    job = body(client.get(f"/v1/jobs/{id}"))
    assert job["state"] == "succeeded", job["error"]
    return job


@contextmanager
def start_api(log, **settings):
    """An API process on its own, with TOMOSERVE_ variables from `settings`. Gives its URL."""
    env = os.environ | {f"TOMOSERVE_{name.upper()}": str(value) for name, value in settings.items()}
    with log.open("w") as stderr:
        process = subprocess.Popen(
            [sys.executable, "-m", "tomoserve_api", "--port", "0"], env=env, stderr=stderr
        )

    def address():
        assert process.poll() is None, log.read_text()
        lines = (line for line in whole_lines(log) if '"listening"' in line)
        return next((f"http://127.0.0.1:{json.loads(line)['port']}" for line in lines), None)

    try:
        yield wait_for(address)
    finally:
        process.terminate()
        process.wait(60)
