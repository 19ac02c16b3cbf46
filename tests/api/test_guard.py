"""The application without a broker, for what is decided before one is asked."""

import pytest

from tests.api.in_process import api_with
from tomoserve.service.access.keys import Keys


@pytest.fixture
def bare(tmp_path, monkeypatch):
    monkeypatch.setenv("TOMOSERVE_LIMITS__REQUESTS_PER_SECOND", "0.5")
    with api_with(data_dir=tmp_path, redis_url=f"unix://{tmp_path}/none") as api:
        yield api


def test_without_keys_no_rate_is_applied(bare):
    assert {bare.get("/v1/session").status_code for _ in range(30)} == {200}


def test_words_in_a_path_stay_out_of_the_audit_log(bare, tmp_path, monkeypatch):
    entries = []
    monkeypatch.setattr(
        "tomoserve.service.access.audit.AuditLog.record", lambda _, **entry: entries.append(entry)
    )
    bare.get("/v1/datasets/Doe_Jo.nii")
    secret, job = Keys(tmp_path).create("someone")[1], "job_" + "0" * 24
    for path in (f"/v1/jobs/{job}/{secret}", "/dicomweb/studies/1.2.840.5/series/80412345"):
        assert bare.get(path).status_code == 401
    assert [(entry["action"], entry["ids"]) for entry in entries] == [
        ("GET /v1/datasets/{id}", {"id": "?"}),
        (f"GET /v1/jobs/{job}/?", {}),
        ("GET /dicomweb/studies/1.2.840.5/series/?", {}),
    ]
