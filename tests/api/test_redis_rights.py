"""A Redis user with the documented ACL, and with less, on Redis and on Valkey."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from testkit.cluster import Cluster, add_array, add_job
from testkit.rest import body, problem
from testkit.service import wait_for
from tests.api.in_process import api_with
from tomoserve.service.errors import MissingRights
from tomoserve.service.supervisor.embedded import broker_command
from tomoserve_worker.app import build_app

MANUAL = (Path(__file__).parents[2] / "docs" / "operation.md").read_text()
ACL = re.search(r"^ACL SETUSER .*", MANUAL, re.M)[0].split()


@pytest.fixture(scope="module", params=["valkey", "redis"])
def server(request, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "redis":
            program = shutil.which("redis-server") or pytest.skip("redis-server is absent")
            patch.setattr(
                "testkit.cluster.broker_command",
                lambda socket: [program, *broker_command(socket)[1:]],
            )
        cluster = Cluster(tmp_path_factory.mktemp("rights"))
    admin = cluster.backend.broker.redis
    url = cluster.settings["redis_url"].replace("://", "://tomoserve:PASSWORD@")
    cluster.settings["redis_url"] = url

    def grant(*changes):
        admin.execute_command(*ACL[:3], "reset", *ACL[3:], *changes)

    yield SimpleNamespace(cluster=cluster, admin=admin, url=url, grant=grant)
    cluster.close()


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        (["resetchannels"], "PUBLISH tomoserve:doorbell"),
        (["-xadd"], "XADD"),
        (["resetkeys", "~tomoserve:job_*"], "DEL tomoserve:"),
        (["-@scripting"], "evalsha"),
        (["-time"], "script"),
    ],
)
def test_a_right_that_is_withdrawn_leaves_no_half_written_job(server, changes, named):
    server.grant()
    backend = server.cluster.backend_with()
    scan = add_array(backend, np.ones((12, 2, 16), np.float32))
    with api_with(**server.cluster.settings) as api:
        body(api.get("/readyz?exclude=workers"))
        before = set(server.admin.keys())
        server.grant(*changes)
        assert named in problem(api.get("/readyz?exclude=workers"), 503)["detail"]
    with pytest.raises(MissingRights):
        add_job(backend, scan)
    assert set(server.admin.keys()) == before


@pytest.mark.parametrize("changes", [["-subscribe"], ["-brpop"], ["resetkeys", "~tomoserve:*"]])
def test_rights_that_only_events_or_celery_need_count_too(server, changes):
    server.grant(*changes)
    with api_with(**server.cluster.settings) as api:
        assert "lacks rights" in problem(api.get("/readyz?exclude=workers"), 503)["detail"]


@pytest.mark.parametrize("server", ["valkey"], indirect=True)
@pytest.mark.parametrize("module", ["tomoserve_api", "tomoserve_worker", "tomoserve_api.listen"])
def test_no_process_starts_without_channels(server, module):
    server.grant("resetchannels")
    env = {
        "TOMOSERVE_REDIS_URL": server.url,
        "TOMOSERVE_DATA_DIR": str(server.cluster.settings["data_dir"]),
        "TOMOSERVE_PORT": "0",
        "TOMOSERVE_LISTENER": '{"port": 0, "callers": {"PACS": {}}}',
    }
    done = subprocess.run(
        [sys.executable, "-m", module], env=os.environ | env, capture_output=True, timeout=60
    )
    assert done.returncode == 1
    assert b"PUBLISH tomoserve:doorbell" in done.stderr
    assert b"Traceback" not in done.stderr
    assert b"PASSWORD" not in done.stderr


@pytest.mark.parametrize("server", ["valkey"], indirect=True)
def test_the_documented_acl_allows_a_job_and_celerys_control_and_events(server):
    server.grant()
    server.admin.acl_log_reset()
    cluster, backend = server.cluster, server.cluster.backend_with()
    app, heard = build_app(server.url), []
    with app, app.connection() as events:
        receiver = app.events.Receiver(events, {"*": heard.append})
        with receiver.consumer_context(wakeup=False) as (link, *_):
            _listen(link)
            cluster.start_worker()
            job = add_job(backend, add_array(backend, np.ones((12, 2, 16), np.float32)))
            assert cluster.result(job.id).shape == (2, 16, 16)
            wait_for(lambda: _listen(link) or "task-succeeded" in {one["type"] for one in heard})
        [answer] = app.control.ping(timeout=60, limit=1)
    cluster.resize(0)
    assert server.admin.acl_log() == []
    assert list(answer.values()) == [{"ok": "pong"}]


@pytest.mark.parametrize("server", ["valkey"], indirect=True)
def test_jobs_run_without_the_channels_of_celerys_tools(server):
    server.grant("resetchannels", "&tomoserve:*")
    server.admin.acl_log_reset()
    cluster, backend = server.cluster, server.cluster.backend_with()
    cluster.start_worker()
    job = add_job(backend, add_array(backend, np.ones((12, 2, 16), np.float32)))
    assert cluster.result(job.id).shape == (2, 16, 16)
    cluster.resize(0)
    assert server.admin.acl_log() == []
    assert "tools will not see this worker" in cluster.log.read_text()


def _listen(connection):
    with suppress(TimeoutError):
        connection.drain_events(timeout=0.1)


def test_every_command_of_the_operations_is_checked():
    sources = {
        file.name: file.read_text() for file in (files("tomoserve.service") / "lua").iterdir()
    }
    checked = set(re.findall(r"\{'([A-Z]+)'", sources.pop("rights.lua")))
    used = re.findall(r"call\((?:[\w.]+ and )?'([A-Z]+)'", "".join(sources.values()))
    assert set(used) - checked == {"TIME"}  # which comes before any write
