"""One service with three owners, whose peers are stand-ins."""

import json
from types import SimpleNamespace

import pytest
from pydicom.uid import CTImageStorage, ImplicitVRLittleEndian
from pynetdicom import AE, evt

from testkit.bridges import Caller, settle
from testkit.peers import refusing_port, web_peer
from testkit.service import start_service
from tomoserve.service.access.keys import Keys

QUICK = {"method": {"name": "mar", "algorithm": "interpolate"}}


@pytest.fixture(scope="package")
def archive():
    """A C-STORE receiver that knows only the default syntax, and first answers its `statuses`."""
    held = SimpleNamespace(images=[], statuses=[])

    def store(event):
        held.images.append(event.dataset)
        status = held.statuses.pop(0) if held.statuses else 0
        return status() if callable(status) else status

    entity = AE("ARCHIVE")
    entity.add_supported_context(CTImageStorage, ImplicitVRLittleEndian)
    server = entity.start_server(("127.0.0.1", 0), False, evt_handlers=[(evt.EVT_C_STORE, store)])
    held.port = server.server_address[1]
    yield held
    entity.shutdown()


@pytest.fixture(scope="package")
def site(tmp_path_factory, archive):
    folder = tmp_path_factory.mktemp("bridges") / "data"
    folder.mkdir()
    keys = {owner: Keys(folder).create(owner)[1] for owner in ("alice", "bob", "carol")}
    with web_peer() as pacs, web_peer() as elsewhere, refusing_port() as closed:
        web = {"kind": "dicomweb", "url": f"{pacs.url}/web/", "max_backoff_s": 0.1}
        dimse = {"kind": "dimse", "host": "127.0.0.1", "ae_title": "ARCHIVE", "max_backoff_s": 0.1}
        peers = {
            "pacs": web | {"username": "me", "password": "hunter2", "owners": ["alice"]},
            "archive": dimse | {"port": archive.port},
            "gone": dimse | {"port": closed, "retry_hours": 0, "pull_retry_s": 0},
            "hook": {**web, "kind": "webhook", "secret": "whsec_MDEyMzQ1Njc4OWFiY2RlZg=="},
        }
        presets = {
            "quick": {"job": QUICK, "quiet_s": 0},
            "patient": {"job": QUICK, "quiet_s": 3600, "ae_title": "SLOW", "owners": ["alice"]},
        }
        callers = {
            "CT1": {"owner": "alice"},
            "FAR": {"owner": "bob", "addresses": ["192.0.2.0/24"]},
        }
        env = {
            "TOMOSERVE_PEERS": json.dumps(peers),
            "TOMOSERVE_PRESETS": json.dumps(presets),
            "TOMOSERVE_LISTENER": json.dumps({"callers": callers}),
            "TOMOSERVE_DICOMWEB_ORIGINS": '["HTTPS://Viewer.example:443/"]',
            "TOMOSERVE_QUOTAS__CAROL": 1000,
            "TOMOSERVE_LEASE_S": 4,
            "TOMOSERVE_LIMITS__FILES": 20,
            "TOMOSERVE_LIMITS__UPLOAD_BYTES": 3_000_000,
            **dict.fromkeys(("http_proxy", "HTTP_PROXY", "ALL_PROXY"), elsewhere.url),
            **dict.fromkeys(("no_proxy", "NO_PROXY"), ""),
        }
        with (
            start_service(folder, env=env) as running,
            Caller(running.url, keys["alice"]) as alice,
            Caller(running.url, keys["bob"]) as bob,
        ):
            yield SimpleNamespace(
                running=running,
                keys=keys,
                alice=alice,
                bob=bob,
                pacs=pacs,
                elsewhere=elsewhere,
                quick=QUICK,
            )
        assert not elsewhere.seen, "a proxy or a redirect was followed"
    written = [running.log, *folder.glob("audit/*")]
    for secret in ("secretname", "secret-17", "hunter2"):
        assert not any(secret in path.read_text().lower() for path in written)


@pytest.fixture
def alice(site):
    return site.alice


@pytest.fixture
def pacs(site):
    site.pacs.seen.clear()
    site.pacs.answers.clear()
    return site.pacs


@pytest.fixture
def let_time_pass(site):
    """Ends the quiet time of every series now arriving, and waits until they have settled."""
    return lambda: settle(site.running)
