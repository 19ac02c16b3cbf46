"""The real service for tests and benchmarks: `tomoserve serve` as a process, on a free port."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path

import psutil
import pytest

from tomoserve.service.core import Service
from tomoserve.service.settings import load_settings

DEFAULTS = {"TOMOSERVE_DEVICE": "cpu", "TOMOSERVE_THREADS": "1"}


def wait_for(condition, timeout_s=120, period_s=0.02):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"still waiting for {condition} after {timeout_s} s")
        time.sleep(period_s)
    return value


def whole_lines(log):
    """The lines of a log, without the one that is still being written."""
    return log.read_bytes().rpartition(b"\n")[0].decode().splitlines()


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class RunningService:
    """`url`, `data_dir`, and `log`: the file that takes every process's standard error."""

    def __init__(self, data_dir, workers=1, env=None, port=0, launcher=()):
        self.data_dir = Path(data_dir)
        self.data_dir.mkdir(parents=True, exist_ok=True)
        self.log = self.data_dir.with_name(f"{self.data_dir.name}.log")
        self.env = os.environ | DEFAULTS | {name: str(value) for name, value in (env or {}).items()}
        command = [sys.executable, "-m", "tomoserve", "serve", "--data-dir", self.data_dir]
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                [*launcher, *command, "--port", str(port), "--workers", str(workers)],
                env=self.env,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
            )
        try:
            line = self.process.stdout.readline()
            if "http://" not in line:
                raise RuntimeError(f"the service did not start:\n{self.log.read_text()[-4000:]}")
        except BaseException:
            self.stop()
            raise
        self.url = line.split()[-1]

    @cached_property
    def backend(self):
        """A `Service` on the same broker and data folder."""
        url = (self.data_dir / "broker" / "address").read_text()
        return Service(load_settings(data_dir=self.data_dir, redis_url=url))

    def processes(self, role):
        """The live processes that are the `broker`, the `api`, the `worker` or its `pool`."""
        found = []
        for child in psutil.Process(self.process.pid).children():
            with suppress(psutil.NoSuchProcess):
                words = " ".join(child.cmdline())
                if role == "pool" and "tomoserve_worker" in words:
                    found += [one for one in child.children() if "spawn_main" in str(one.cmdline())]
                elif ("valkey-server" if role == "broker" else f"tomoserve_{role}") in words:
                    found.append(child)
        return [process for process in found if is_alive(process)]

    def stop(self, number=signal.SIGINT):
        """Send the signal, and return the exit status."""
        self.process.send_signal(number)
        try:
            return self.process.wait(90)
        finally:
            self.process.kill()
            self.process.stdout.close()


@contextmanager
def start_service(data_dir, *, workers=1, env=None, port=0, launcher=()):
    """Run the service on `data_dir`, with `env` added, through a `launcher` that execs it."""
    running = RunningService(data_dir, workers, env, port, launcher)
    try:
        yield running
    finally:
        running.stop()


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """One service without keys for the whole session. Leave it as you found it."""
    with start_service(tmp_path_factory.mktemp("service") / "data") as running:
        yield running
