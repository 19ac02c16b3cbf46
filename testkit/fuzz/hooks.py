"""Loaded by Schemathesis. Random ids would only ever meet a 404, so most become real ones."""

import json
import os
import zlib

import httpx
import schemathesis

IDS = json.loads(os.environ["CONTRACT_IDS"])
_ON_VOLUMES = ("mar", "denoise", "project", "ct4d")


@schemathesis.serializer("multipart/related")
def one_part(context, value):
    return value if isinstance(value, bytes) else str(value).encode(errors="replace")


@schemathesis.hook
def before_call(context, case, kwargs):
    drawn = ascii((case.path_parameters, case.query, case.body)).encode()
    if case.method == "DELETE" and (case.path_parameters or {}).get("id") in IDS.values():
        case.path_parameters["id"] = "spared"  # Schemathesis reuses the ids that it sees.
    if case.method == "DELETE" or zlib.crc32(drawn) % 4 == 0:
        return
    real = {**IDS, "id": IDS["jobs" if "/jobs/" in case.path else "datasets"]}
    for name in (case.path_parameters or {}).keys() & real.keys():
        case.path_parameters[name] = real[name]
    if case.path == "/v1/jobs" and isinstance(job := case.body, dict):
        name = isinstance(job.get("method"), dict) and job["method"].get("name")
        job["inputs"] = (
            {"volume": IDS["datasets"]} if name in _ON_VOLUMES else {"scan": IDS["scan"]}
        )
        for field in ("read", "pull", "deliver"):
            job.pop(field, None)


@schemathesis.hook
def after_call(context, case, response):
    """A random job can run for hours."""
    if case.path == "/v1/jobs" and response.status_code == 202:
        headers = {"Authorization": response.request.headers["Authorization"]}
        url = f"{response.request.url.partition('?')[0]}/{response.json()['id']}/cancel"
        httpx.post(url, headers=headers, timeout=60, trust_env=False)
