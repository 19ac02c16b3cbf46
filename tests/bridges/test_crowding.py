"""DICOMweb while the helper processes are busy."""

import asyncio
from types import SimpleNamespace

import pytest
from starlette.testclient import TestClient

from testkit.bridges import Caller
from testkit.dicom import ct_series, ramp
from testkit.peers import file_bytes
from tomoserve.service.access.keys import Keys
from tomoserve.service.bridges.mime import DICOM, Related
from tomoserve_api.app import create_app
from tomoserve_api.dicomweb import index, store
from tomoserve_api.problems import Problem


def test_an_overload_does_not_hide_a_series_for_good(tmp_path, monkeypatch):
    async def overloaded(*_):
        raise Problem(503, "The service is overloaded.")

    source = SimpleNamespace(id="ds_1")
    monkeypatch.setattr(index, "_refresh", lambda *_: ({source.id: []}, [source]))
    monkeypatch.setattr(index, "isolated", overloaded)
    service = SimpleNamespace(store=SimpleNamespace(root=tmp_path))
    with pytest.raises(Problem, match="overloaded"):
        asyncio.run(index.series_of(service, "alice"))
    assert (tmp_path, "alice") not in index._known


def test_one_instance_is_read_by_helpers_and_not_behind_large_uploads(site, monkeypatch):
    lanes = []

    async def here(lane, function, *args):
        lanes.append(lane)
        return function(*args)

    monkeypatch.setattr(store, "isolated", here)
    monkeypatch.setattr(
        store, "with_service", lambda lane, service, f, *a: here(lane, f, service, *a)
    )
    body, key = Related(DICOM), Keys(site.running.data_dir).create("hurried")[1]
    answer = TestClient(create_app(site.running.backend)).post(
        "/dicomweb/studies",
        content=body.part(file_bytes(ct_series(ramp())[0])) + body.end,
        headers={"Content-Type": body.content_type, "X-API-Key": key},
    )
    assert (answer.status_code, lanes) == (200, ["submit", "submit"])


def test_an_upload_past_the_owners_quota_is_refused(site):
    with Caller(site.running.url, site.keys["carol"]) as carol:
        answer = carol.stow(ct_series(ramp()))
        assert (answer.status_code, "quota of 1000 bytes" in answer.text) == (507, True)
        assert not carol.get("/v1/datasets").json()["items"]
