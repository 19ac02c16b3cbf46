"""Several GPUs in one host, and a worker whose GPU fails."""

import sys
import threading
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from testkit.cluster import OWNER, Cluster, add_array, add_job
from testkit.iterative import Planned, exact, job_for, setting
from tests.service.playing import fetch
from tomoserve import Projector, selftest
from tomoserve.errors import DeviceError
from tomoserve.methods.fbp import pipeline
from tomoserve.projection import devices
from tomoserve.runtime import steps
from tomoserve.runtime.contract import Context
from tomoserve_worker import process
from tomoserve_worker.devices import health
from tomoserve_worker.devices.lending import lock_path
from tomoserve_worker.devices.slots import Node, Slot

CONE = setting("cone", slices=4, views=8, side=16)


class Restarted(BaseException):
    pass


@pytest.fixture
def restarts(monkeypatch):
    def restart():
        raise Restarted

    monkeypatch.setattr(health, "restart", restart)


@pytest.fixture
def pool(fake_cuda, restarts, tmp_path, monkeypatch):
    """A service, and a function that starts the pool process of the second of two GPUs here."""
    node = Node(
        name=tmp_path.name,
        slots=[Slot(device=f"cuda:{n}") for n in (0, 1)],
        threads=1,
        memory_bytes=1 << 30,
    )
    started, tested = [], []

    def start():
        started.append(process.WorkerProcess(node, 1))
        return started[-1]

    with closing(Cluster(tmp_path)) as cluster:
        monkeypatch.setattr(process, "load_settings", lambda: cluster.backend.settings)
        for owner, name in (
            (process, "set_up_logging"),
            (process.os, "nice"),
            (process.signal, "signal"),
        ):
            monkeypatch.setattr(owner, name, lambda *_: None)
        monkeypatch.setattr(selftest, "self_test", tested.append)
        yield cluster.backend, start, tested
        for each in started:
            each.retire()
    lock_path(node).unlink()


def work(backend, worker):
    while task := fetch(backend):
        worker.run(task)


def test_a_worker_keeps_to_its_gpu_and_starts_afresh_when_that_fails(pool, fake_cuda, monkeypatch):
    (backend, start, tested), machine = pool, fake_cuda.machine

    def illegal_address(*args, **kwargs):
        machine.cards[1].broken = True
        fake_cuda.zeros(1)

    worker, job = start(), add_job(backend, add_array(backend, np.ones((12, 16))))
    with monkeypatch.context() as patch, pytest.raises(Restarted):
        patch.setattr(pipeline, "fbp", illegal_address)
        work(backend, worker)
    assert backend.jobs.get(job.id, OWNER).state == "running"
    machine.cards[1].broken = False  # The new process has a new context.
    work(backend, start())
    assert backend.jobs.get(job.id, OWNER).state == "succeeded"
    assert tested == ["cuda:1"] * 2 and machine.contexts == {1}


def test_a_borrowed_gpu_is_emptied_when_the_job_fails(pool, fake_cuda, monkeypatch):
    (backend, start, _), machine = pool, fake_cuda.machine
    monkeypatch.setattr("tomoserve.methods.common.iterative.iterate._metrics", None)
    job = job_for({"name": "sirt"}, *CONE, preprocess={"signal": "line_integrals"})
    worker = start()
    add_job(backend, add_array(backend, exact(CONE[0]).projections), job)
    with pytest.raises(process.StepFailed):
        work(backend, worker)
    assert [(card.peak > 0, card.pooled) for card in machine.cards] == [(True, 0)] * 2


def test_a_gpu_that_fails_its_self_test_takes_no_work(fake_cuda, restarts, monkeypatch):
    def self_test(device):
        raise DeviceError("mismatch")

    monkeypatch.setattr(selftest, "self_test", self_test)
    (stopping := threading.Event()).set()
    with pytest.raises(Restarted):
        health.take_up("cuda:1", stopping)


def test_two_gpus_give_the_result_of_one(two_gpus):
    job = job_for({"name": "osem", "iterations": 2}, *CONE)
    planned = Planned(job, two_gpus[1], scan=exact(CONE[0]))
    context = Context(folder=Path(), device=two_gpus[1], spare_devices=(two_gpus[0],))
    shared = steps.compute(planned.plan, planned.inputs, (0, 4), context).array
    np.testing.assert_allclose(shared, planned.compute(), atol=1e-6)


def test_the_kernels_of_two_gpus_can_overlap(fake_cuda):
    projector, machine = Projector(*CONE, ["cuda:0", "cuda:1"]), fake_cuda.machine
    volume, rays = (projector.asarray(np.ones(each.shape, np.float32)) for each in CONE[::-1])
    for project, source in ((projector.forward, volume), (projector.adjoint, rays)):
        machine.log.clear()
        project(source)
        first, second = ([c for c in machine.calls("kernel") if c.device == n] for n in (0, 1))
        assert first and second
        assert all(a.may_overlap(b) for a in first for b in second)


def test_pytorchs_cache_is_emptied_too(fake_cuda, monkeypatch):
    emptied = []
    cuda = SimpleNamespace(is_initialized=lambda: True, empty_cache=lambda: emptied.append(True))
    monkeypatch.setitem(sys.modules, "torch", SimpleNamespace(cuda=cuda))
    devices.release("cuda:0")
    assert emptied
