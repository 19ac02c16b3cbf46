"""Data folders written by earlier releases, broker included, must open and carry on."""

import json
import tarfile
from pathlib import Path

import httpx
import numpy as np
import pytest

from tests.support.service import start_service
from tomoserve import Client

FOLDERS = sorted((Path(__file__).parent / "stored").glob("*.tar.gz"))


def test_there_is_a_stored_folder():
    assert FOLDERS


@pytest.mark.parametrize("archive", FOLDERS, ids=lambda path: path.name)
def test_a_stored_folder_opens_and_its_unfinished_jobs_run(archive, tmp_path):
    with tarfile.open(archive) as stored:
        stored.extractall(tmp_path, filter="data")
    facts = json.loads((tmp_path / "facts.json").read_text())
    ids, env = facts["ids"], {"TOMOSERVE_RETENTION_DAYS": 0, "TOMOSERVE_LEASE_S": 4}
    with (
        start_service(tmp_path / "data", env=env) as service,
        Client(service.url, api_key=facts["key"]) as client,
    ):
        assert httpx.get(f"{service.url}/v1/jobs").status_code == 401
        client.download(ids["succeeded"], tmp_path / "result.npy")
        np.testing.assert_array_equal(np.load(tmp_path / "result.npy"), facts["result"])
        assert client.report(ids["succeeded"])["job"]["method"]["iterations"] == 3
        assert "metrics" in {event.type for event in client.events(ids["succeeded"])}
        assert client.submit(facts["job"], idempotency_key="first") == ids["succeeded"]
        assert client.status(ids["cancelled"])["state"] == "cancelled"
        for state in ("queued", "running"):
            assert client.wait(ids[state])["result"]["shape"] == [1, 16, 16]
