import json
import re
from pathlib import Path

import pytest

from tomoserve.errors import TomoserveError
from tomoserve.service.settings import load_settings
from tomoserve.spec.job import parse_job

MAR = {"method": {"name": "mar"}}


def test_a_secret_can_have_a_variable_of_its_own(monkeypatch):
    peer = {"kind": "dicomweb", "url": "https://pacs.example/dicom-web", "username": "me"}
    monkeypatch.setenv("TOMOSERVE_PEERS", json.dumps({"pacs": peer}))
    monkeypatch.setenv("TOMOSERVE_PEERS__PACS__PASSWORD", "123456")
    settings = load_settings()
    assert settings.peers["pacs"].password.get_secret_value() == "123456"
    assert "123456" not in repr(settings)


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("PEERS", {"a": {"kind": "dicomweb", "url": "http://me:hunter2@pacs"}}, "own fields"),
        ("PEERS", {"a": {"kind": "webhook", "url": "http://x", "secret": "hunter2"}}, "SECRET"),
        ("PRESETS", {"a": {"job": MAR | {"deliver": ["b"]}}}, "names the peer b"),
        ("PRESETS", {"a": {"job": {"method": {"name": "fbp"}}}}, "does not start from images"),
        ("PRESETS", {"a": {"job": MAR}, "b": {"job": MAR, "ae_title": "A"}}, "same AE title"),
    ],
)
def test_settings_that_could_never_work_stop_the_start(monkeypatch, name, value, words):
    monkeypatch.setenv(f"TOMOSERVE_{name}", json.dumps(value))
    with pytest.raises(TomoserveError, match=words) as refusal:
        load_settings()
    assert "hunter2" not in str(refusal.value)


def test_the_examples_in_the_manual_are_valid(monkeypatch):
    docs = Path(__file__).parents[2] / "docs"
    text = (docs / "pacs.md").read_text() + (docs / "dicom.md").read_text()
    for name, value in re.findall(r"^export (\w+)='(.*?)'$", text, re.DOTALL | re.MULTILINE):
        monkeypatch.setenv(name, value)
    settings = load_settings()
    assert settings.presets["dental"].job.deliver == ["pacs"]
    assert settings.listener.callers["ORTHANC"].owner == "radiology"
    blocks = map(json.loads, re.findall(r"^```json\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
    assert len([parse_job(block) for block in blocks if "method" in block]) == 2
