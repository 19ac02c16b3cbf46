import signal
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from testkit.rest import ENDLESS, FBP, connect, disc_scan
from testkit.service import is_alive, start_service, wait_for
from tomoserve import Client

QUICK = {"TOMOSERVE_LEASE_S": 4, "TOMOSERVE_ATTEMPTS": 20}


def serve(*arguments):
    command = [sys.executable, "-m", "tomoserve", "serve", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


@pytest.mark.slow
def test_a_life_of_kills_in_an_awkward_folder(tmp_path):
    folder = tmp_path / "Meine Daten ä" / ("long name " * 15).strip()
    with start_service(folder, env=QUICK) as first, Client(first.url) as client:
        second = serve("--data-dir", folder, "--port", 0)
        assert second.returncode and "Another `tomoserve serve`" in second.stderr

        inputs = {"inputs": {"scan": client.upload(disc_scan(180, 1, 256))}}
        for role in ("broker", "api", "worker"):
            [victim] = first.processes(role)
            victim.kill()
        done = client.submit(FBP | inputs)
        client.wait(done)

        running = client.submit(ENDLESS | inputs)
        next(event for event in client.events(running) if event.type == "metrics")
        assert client.status(running)["state"] == "running"
        family = psutil.Process(first.process.pid).children(recursive=True)
        sockets = Path(first.backend.broker.url.removeprefix("unix://")).parent
        first.stop(signal.SIGKILL)
        wait_for(lambda: not any(map(is_alive, family)))
        assert not sockets.exists()

    with start_service(folder, env=QUICK) as again, connect(again.url) as api:
        assert api.get(f"/v1/jobs/{done}/result").status_code == 200
        # The killed worker is still listed with the job, until its lease has passed.
        [pool], workers = again.processes("pool"), again.backend.workers
        wait_for(lambda: (pool.pid, running) in [(one.pid, one.job) for one in workers.list()])
        family = psutil.Process(again.process.pid).children(recursive=True)
        assert again.stop(signal.SIGINT) == 0
        wait_for(lambda: not any(map(is_alive, family)))
        assert "step handed back" in again.log.read_text()


def test_a_port_in_use_is_one_clear_message(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = serve("--data-dir", tmp_path, "--port", taken.getsockname()[1])
    assert done.returncode and "--port" in done.stderr and "Traceback" not in done.stderr
