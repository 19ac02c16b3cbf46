import pytest

from testkit.examples import write_examples


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working directory, holding the example inputs."""
    monkeypatch.chdir(write_examples(tmp_path))
    return tmp_path


@pytest.fixture(params=["local", "server"])
def where(request):
    """The flags that run a job here, or on the real service."""
    return ["--server", request.getfixturevalue("service").url] if request.param == "server" else []
