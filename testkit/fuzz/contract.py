"""One seeded Schemathesis run."""

import json
import os
import subprocess
import sys
from pathlib import Path

from testkit.rest import FBP, body, disc_scan, finish, post_form

_CHECKS = (
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_headers_conformance",
    "response_schema_conformance",
    "unsupported_method",
    "allow_header_conformance",
    "use_after_free",
    "ensure_resource_availability",
    "ignored_auth",
)
_UIDS = {"study": "0020000D", "series": "0020000E", "instance": "00080018"}


def stock(client):
    """Give the client's owner a result and a DICOM series, and return the ids of each."""
    job = finish(client, body(post_form(client, FBP, disc_scan()), 202)["id"])
    series = client.get(f"/v1/jobs/{job['id']}/result?format=dicom").content
    dataset = body(client.post("/v1/datasets", files={"files": ("a.zip", series)}), 201)
    instance = body(client.get("/dicomweb/instances"))[0]
    return {
        "jobs": job["id"],
        "datasets": dataset["id"],
        "scan": job["job"]["inputs"]["scan"],
        **{name: instance[tag]["Value"][0] for name, tag in _UIDS.items()},
    }


def fuzz(client, ids, folder, *, examples, phases, seed, **options):
    """Run it as the client's owner, whose `stock` gave `ids`. Returns the ended process."""
    command = [
        *(sys.executable, "-m", "schemathesis.cli", "run", f"{client.base_url}/openapi.json"),
        *("--header", f"Authorization: {client.headers['authorization']}"),
        *("--checks", ",".join(_CHECKS), "--phases", phases),
        *("--max-examples", str(examples), "--seed", str(seed)),
        *("--generation-database", "none", "--suppress-health-check", "all"),
        *("--request-timeout", "120", "--warnings", "off", "--no-shrink", "--continue-on-failure"),
    ]
    env = {
        "SCHEMATHESIS_HOOKS": str(Path(__file__).with_name("hooks.py")),
        "CONTRACT_IDS": json.dumps(ids),
        "NO_PROXY": "127.0.0.1",
    }
    return subprocess.run(command, cwd=folder, env=os.environ | env, text=True, **options)
