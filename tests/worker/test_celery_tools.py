"""`celery -A tomoserve_worker ...` beside a `tomoserve serve`, knowing only its data folder."""

import json
import os
import re
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import numpy as np
import pytest

from testkit.cluster import OWNER, add_array, add_job, events_of
from testkit.service import DEFAULTS, start_service, wait_for
from tomoserve.service.jobs.queues import shared_queues

CELERY = [sys.executable, "-P", "-m", "celery", "-A", "tomoserve_worker"]
ENDLESS = {"method": {"name": "sirt", "iterations": 20_000, "tolerance": 0}}
PATIENT = {"label": "Doe^Jane"}


def environment(data_dir):
    return os.environ | DEFAULTS | {"TOMOSERVE_DATA_DIR": str(data_dir)}


@contextmanager
def running(service, *arguments):
    with service.log.open("ab") as log:
        process = subprocess.Popen(
            [*CELERY, *arguments], env=environment(service.data_dir), stdout=log, stderr=log
        )
    try:
        yield process
    finally:
        process.terminate()
        process.wait(60)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """A service without workers of its own."""
    with start_service(tmp_path_factory.mktemp("tools") / "data", workers=0) as service:
        yield service


@pytest.fixture(scope="module")
def worker(served):
    with running(served, "worker", "--concurrency", "1", "--hostname", "ct1@here") as process:
        wait_for(lambda: process.poll() is not None or served.backend.workers.list())
        assert process.poll() is None, served.log.read_text()
        yield process


def ended(backend, job):
    wait_for(lambda: backend.jobs.get(job.id, OWNER).ended)
    return backend.jobs.get(job.id, OWNER)


def test_inspect_active_shows_the_running_step(served, worker, stack):
    backend = served.backend
    job = add_job(backend, add_array(backend, np.tile(stack[:, :1], 4)), ENDLESS | PATIENT)
    wait_for(lambda: events_of(backend, job.id, "metrics"))
    command = [*CELERY, "inspect", "active", "--json", "-t", "60", "-d", "ct1@here"]
    shown = subprocess.check_output(command, env=environment(served.data_dir), text=True)
    backend.jobs.cancel(job.id, OWNER)
    [task] = json.loads(shown)["ct1@here"]
    assert (task["name"], task["args"]) == ("tomoserve.compute", [job.id, 0])
    assert "Jane" not in shown


def test_no_job_runs_but_through_celery(served, worker, stack):
    backend, queue = served.backend, shared_queues("any")[0]
    control = backend.dispatcher.app.control
    asked = {"destination": ["ct1@here"], "reply": True, "timeout": 60}
    assert control.cancel_consumer(queue, **asked)
    job = add_job(backend, add_array(backend, stack))
    with pytest.raises(TimeoutError):
        wait_for(lambda: backend.jobs.get(job.id, OWNER).state != "queued", 1)
    assert control.add_consumer(queue, **asked)
    assert ended(backend, job).state == "succeeded"


def test_flower_shows_the_history_and_no_patient_detail(served, worker, stack):
    pytest.importorskip("flower")
    manual = (Path(__file__).parents[2] / "docs" / "operation.md").read_text()
    arguments = re.search(r"^celery -A tomoserve_worker (flower[^#\n]*)", manual, re.M)[1].split()
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    backend = served.backend

    def table(path, **form):
        with suppress(httpx.TransportError):
            url = f"http://127.0.0.1:{port}/{path}"
            return httpx.get(url, params=form, trust_env=False).json()["data"]

    def steps(job):
        form = {"draw": 1, "start": 0, "length": 50, "search[value]": job.id}
        form |= {"order[0][column]": 0, "columns[0][data]": "received", "order[0][dir]": "asc"}
        return [t for t in table("tasks/datatable", **form) if t["state"] in ("SUCCESS", "FAILURE")]

    with running(served, *arguments, f"--port={port}"):
        wait_for(lambda: any(one["status"] for one in table("workers", json=1) or ()))
        good = add_job(backend, add_array(backend, stack), PATIENT)
        with backend.datasets.draft() as draft:
            np.save(draft.folder / "Doe_Jane.npy", stack)
            damaged = backend.datasets.commit(draft, OWNER).id
        blocker = add_job(backend, add_array(backend, np.tile(stack[:, :1], 4)), ENDLESS)
        bad = add_job(backend, damaged, PATIENT)
        os.truncate(draft.folder / "Doe_Jane.npy", 200)
        backend.jobs.cancel(blocker.id, OWNER)
        assert "Jane" in ended(backend, bad).error.detail
        wait_for(lambda: len(steps(good)) == 3 and steps(bad))
        history, [failure] = steps(good), steps(bad)
    assert [(task["name"], task["args"], task["result"]) for task in history] == [
        ("tomoserve.prepare", f"('{good.id}',)", "'finished'"),
        ("tomoserve.compute", f"('{good.id}', 0)", "'finished'"),
        ("tomoserve.finish", f"('{good.id}',)", "'finished'"),
    ]
    assert (failure["state"], failure["exception"]) == ("FAILURE", "StepFailed('InputError')")
    assert "Jane" not in json.dumps([history, failure]) + served.log.read_text()


def test_without_a_broker_the_message_names_the_setting(tmp_path):
    done = subprocess.run([*CELERY, "status"], env=environment(tmp_path), capture_output=True)
    assert done.returncode == 1
    assert b"TOMOSERVE_REDIS_URL" in done.stderr and b"Traceback" not in done.stderr
