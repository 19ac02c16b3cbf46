"""The service on a small file system of its own, which really fills up."""

import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from testkit.rest import connect
from testkit.service import start_service, wait_for
from tomoserve import Client

SCAN = np.random.default_rng(0).random((60, 1, 64), np.float32)


@pytest.fixture
def small_disk(tmp_path):
    """A launcher that mounts 16 MB on the data folder, for its command alone."""
    (folder := tmp_path / "data").mkdir()
    script = 'mount -t tmpfs -o size=16m tmpfs "$0" && exec "$@"'
    launcher = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, folder]
    with suppress(FileNotFoundError):
        if subprocess.run([*launcher, "true"], capture_output=True).returncode == 0:
            return folder, launcher
    pytest.skip("needs mount namespaces")


@pytest.mark.slow
def test_a_full_disk_gives_507_and_the_service_recovers(small_disk):
    folder, launcher = small_disk
    env = {"TOMOSERVE_RESERVE_MB": 2, "TOMOSERVE_LEASE_S": 4}
    with (
        start_service(folder, env=env, launcher=launcher) as service,
        Client(service.url) as client,
        connect(service.url) as api,
    ):
        job = {
            "method": {"name": "sirt", "iterations": 400},
            "inputs": {"scan": client.upload(SCAN)},
        }
        running = client.submit(job)
        next(event for event in client.events(running) if event.type == "metrics")

        filler = Path(f"/proc/{service.process.pid}/root{folder}/filler")
        with pytest.raises(OSError, match="No space"):
            filler.write_bytes(bytes(16 << 20))

        def statuses():
            return [
                api.post("/v1/jobs", json=job).status_code,
                api.post("/v1/datasets", files={"files": b"1,2"}).status_code,
                api.get("/readyz").status_code,
                api.get(f"/v1/jobs/{running}").status_code,
            ]

        def refuses():
            found = statuses()
            assert 500 not in found
            return found == [507, 507, 503, 200]

        wait_for(refuses, 60, period_s=0.2)
        filler.unlink()
        assert client.wait(running)["state"] == "succeeded"
        wait_for(lambda: api.get("/readyz").is_success)
        assert client.wait(client.submit(job | {"method": {"name": "fbp"}}))["state"] == "succeeded"
