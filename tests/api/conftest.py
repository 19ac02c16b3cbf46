import json

import pytest

from testkit.openid import openid_provider
from testkit.rest import FBP, body, connect, disc_scan, finish, upload
from testkit.service import (
    service,  # noqa: F401
    start_service,
)
from tomoserve.service.access.keys import Keys


@pytest.fixture(scope="session")
def client(service):  # noqa: F811
    """Of the service without keys."""
    with connect(service.url) as client:
        yield client


@pytest.fixture(scope="session")
def scan(client):
    return upload(client, disc_scan())["id"]


@pytest.fixture(scope="session")
def finished(client, scan):
    """A job that succeeded, whose result has 3 slices of 32 x 32."""
    job = {**FBP, "inputs": {"scan": scan}, "geometry": {"pixel_mm": 1, "row_mm": 2}}
    return finish(client, body(client.post("/v1/jobs", json=job), 202)["id"])


@pytest.fixture(scope="session")
def provider():
    with openid_provider() as running:
        yield running


@pytest.fixture(scope="session")
def locked(tmp_path_factory, provider):
    """A service with keys and people. Its worker has so little memory that jobs are cut up."""
    folder = tmp_path_factory.mktemp("locked") / "data"
    Keys(folder).create("operator")
    env = {"TOMOSERVE_MEMORY_MB": 4, "TOMOSERVE_OIDC": json.dumps(provider.settings())}
    with start_service(folder, env=env) as running:
        yield running


@pytest.fixture
def sign_up(locked):
    """Makes a key for an owner, and gives a client with `.key` and `.secret`."""
    clients = []

    def sign_up(owner):
        key, secret = Keys(locked.data_dir).create(owner)
        clients.append(client := connect(locked.url, secret))
        client.key, client.secret = key, secret
        return client

    yield sign_up
    for client in clients:
        client.close()
