import subprocess
import sys

import pytest
from kombu import Connection

from tomoserve.errors import DeviceError
from tomoserve.service.jobs.queues import celery_url
from tomoserve.service.settings import load_settings
from tomoserve_worker.app import build_app
from tomoserve_worker.devices import probe, slots
from tomoserve_worker.devices.lending import DeviceLocks, lock_path


@pytest.fixture
def host(monkeypatch):
    """A function that plans a node on 16 cores and on GPUs with the given faults."""

    def plan(faults=(), **settings):
        gpus = [{"device": f"cuda:{n}", "fault": fault} for n, fault in enumerate(faults)]
        monkeypatch.setattr(slots, "find_spec", lambda name: True)
        monkeypatch.setattr(slots, "_probe", lambda: gpus)
        return slots.plan_node(load_settings(**{"device": "auto"} | settings))

    monkeypatch.delenv("TOMOSERVE_THREADS", raising=False)
    monkeypatch.setattr(slots, "usable_cores", lambda: 16)
    monkeypatch.setattr(slots, "host_memory", lambda: 100 << 30)
    return plan


@pytest.mark.parametrize(("workers", "count", "threads"), [(None, 4, 4), (3, 3, 5), (20, 20, 1)])
def test_cpu_processes_share_cores_and_memory(host, workers, count, threads):
    node = host(workers=workers)
    assert (len(node.slots), node.threads) == (count, threads)
    assert node.memory_bytes * count <= 70 << 30
    assert [lane.name for lane in node.lanes()] == ["any", "any+torch"]


def test_each_sound_gpu_gets_a_process(host):
    node = host(["", "It disagrees with the CPU.", ""])
    assert [slot.device for slot in node.slots] == ["cuda:0", "cuda:2"]
    assert {"any", "cuda"} <= {lane.name for lane in node.lanes()}
    assert host([""], device="cpu").slots[0].device == "cpu"


def test_there_is_no_silent_fallback_to_the_cpu(host):
    with pytest.raises(DeviceError, match="disagrees"):
        host(["It disagrees with the CPU."])
    with pytest.raises(DeviceError, match="no GPU is usable"):
        host(device="cuda")


def test_the_probe_reports_a_failed_self_test(monkeypatch):
    def self_test(device):
        if device == "cuda:1":
            raise DeviceError("mismatch")

    described = [{"device": name, "description": ""} for name in ("cpu", "cuda:0", "cuda:1")]
    monkeypatch.setattr(probe.devices, "gpu_count", lambda: 2)
    monkeypatch.setattr(probe.devices, "describe", lambda: described)
    monkeypatch.setattr(probe.selftest, "self_test", self_test)
    assert [gpu["fault"] for gpu in probe.probe_gpus()] == ["", "mismatch"]


def test_only_idle_gpus_are_lent(host):
    node = host(["", "", ""])
    locks = DeviceLocks(node, 0)
    holder = (
        "import fcntl,sys; f=open(sys.argv[1],'a'); fcntl.lockf(f,fcntl.LOCK_EX,1,1); input('\\n')"
    )
    command = [sys.executable, "-c", holder, lock_path(node)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as busy:
        busy.stdout.readline()
        with locks.own(), locks.borrow() as spare:
            assert spare == ("cuda:2",)
        busy.kill()
    with locks.own(), locks.borrow() as spare:
        assert spare == ("cuda:1", "cuda:2")
    lock_path(node).unlink()
    with DeviceLocks(host(["", ""], workers=4), 0).borrow() as spare:
        assert spare == ()


def test_celery_accepts_only_json():
    assert build_app("redis://broker.invalid").conf.accept_content == ["json"]


def test_celery_uses_the_services_broker_and_does_not_show_its_password(monkeypatch):
    monkeypatch.setenv("CELERY_BROKER_URL", "redis://another.invalid")
    app = build_app("redis://:s3cret@broker.invalid")
    assert app.connection_for_read().hostname == "broker.invalid"
    assert app.connection_for_write().hostname == "broker.invalid"
    assert "s3cret" not in app.conf.humanize()


def test_celery_reads_a_url_as_redis_py_does():
    def parsed(url):
        return Connection(celery_url(url))

    tcp = parsed("redis://:p%40ss@broker.invalid:1?db=2")
    assert (tcp.password, tcp.port, tcp.virtual_host) == ("p@ss", 1, "2")
    assert parsed("rediss://broker.invalid").ssl["ssl_cert_reqs"].name == "CERT_REQUIRED"
    assert celery_url("unix:///run/x.sock?db=3") == "redis+socket:///run/x.sock?virtual_host=3"


def test_a_driver_without_a_usable_gpu_is_reported(host, monkeypatch):
    warnings = []
    monkeypatch.setattr(slots.log, "warning", warnings.append)
    monkeypatch.setattr(slots.shutil, "which", lambda name: f"/usr/bin/{name}")
    host([""])
    host(device="cpu")
    assert not warnings
    assert host().slots[0].device == "cpu"
    assert "will run on the CPU" in warnings[0]
