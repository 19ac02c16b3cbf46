import os
import re
from pathlib import Path

import pytest

from tomoserve.errors import TomoserveError
from tomoserve.service.settings import Settings, load_settings


def test_flags_win_over_variables_which_take_any_case(monkeypatch):
    for name, value in {
        "PORT": "81",
        "WORKERS": "3",
        "LOG_LEVEL": "DEBUG",
        "MEMORY_MB": "",
    }.items():
        monkeypatch.setenv(f"TOMOSERVE_{name}", value)
    settings = load_settings(port=0, workers=None, data_dir="here")
    assert (settings.port, settings.workers, settings.log_level) == (0, 3, "debug")
    assert (settings.memory_mb, settings.data_dir) == (None, Path.cwd() / "here")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("TOMOSERVE_LEASE_S", "soon"),
        ("TOMOSERVE_LIMITS__FILES", "-1"),
        ("TOMOSERVE_RETENTION_DAY", "0"),
        ("TOMOSERVE_RETENTION", "0"),
        ("TOMOSERVE_LIMIT__FILES", "5"),
    ],
)
def test_a_wrong_variable_is_named(monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    with pytest.raises(TomoserveError, match=name):
        load_settings()


def test_variables_of_other_parts_are_no_misspellings(monkeypatch):
    for name in ("API_KEY", "THREADS", "SIMD", "TEST_DATA", "REDIS_PASSWORD", "SERVICE_HOST"):
        monkeypatch.setenv(f"TOMOSERVE_{name}", "1")
    assert load_settings().retention_days == 30


def test_a_password_that_breaks_its_url_is_not_shown():
    with pytest.raises(TomoserveError, match="%2F") as refusal:
        load_settings(redis_url="redis://:s3cret/x@broker.invalid:6379/0").broker_url()
    assert "s3cret" not in str(refusal.value)


def test_no_broker_is_assumed(tmp_path, monkeypatch):
    monkeypatch.delitem(os.environ, "TOMOSERVE_REDIS_URL", raising=False)
    with pytest.raises(TomoserveError, match="Set TOMOSERVE_REDIS_URL"):
        load_settings(data_dir=tmp_path).broker_url()
    with pytest.raises(TomoserveError, match="must start with redis://"):
        load_settings(redis_url="broker.invalid:6379").broker_url()


def test_every_variable_is_in_the_manual():
    pages = "".join(page.read_text() for page in (Path(__file__).parents[2] / "docs").glob("*.md"))
    named = set(re.findall(r"TOMOSERVE_([A-Z]+(?:_[A-Z]+)*)", pages))
    assert {name.upper() for name in Settings.model_fields} <= named
