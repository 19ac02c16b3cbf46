import math

import pytest

from tomoserve import cgroups, threads
from tomoserve.projection.devices import available_bytes
from tomoserve_worker.devices.slots import host_memory

MB = 1 << 20


@pytest.fixture
def confine(tmp_path, monkeypatch):
    """A function that puts this process in the group `own`, of a tree whose `root` is mounted."""

    def lay_out(version, files, own="/", root="/"):
        mount = tmp_path / "fs"
        if version == 2:
            groups = f"0::{own}\n"
            mounts = f"30 23 0:26 {root} {mount} rw shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
        else:
            groups = f"5:cpuset:/other\n4:memory:{own}\n3:cpu,cpuacct:{own}\n0::/\n"
            mounts = "".join(
                f"33 32 0:30 {root} {mount / name} ro - cgroup cgroup rw,{name}\n"
                for name in ("cpuset", "memory", "cpu,cpuacct")
            )
        (tmp_path / "cgroup").write_text(groups)
        (tmp_path / "mountinfo").write_text(f"23 1 8:1 / / rw - ext4 /dev/sda1 rw\n{mounts}")
        for name, text in files.items():
            (mount / name).parent.mkdir(parents=True, exist_ok=True)
            (mount / name).write_text(f"{text}\n")

    monkeypatch.setattr(cgroups, "_PROC", tmp_path)
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda pid: range(64), raising=False)
    return lay_out


def v1_quota(time, group=""):
    folder = f"cpu,cpuacct/{group}"
    return {f"{folder}cpu.cfs_quota_us": time, f"{folder}cpu.cfs_period_us": 100_000}


@pytest.mark.parametrize(
    ("version", "files", "where", "cores"),
    [
        (1, v1_quota(400_000), {"own": "/docker/1f", "root": "/docker/1f"}, 4),
        (1, v1_quota(400_000), {"own": "/elsewhere", "root": "/docker/1f"}, 4),
        (1, v1_quota(50_000), {}, 1),
        (1, v1_quota(-1), {}, 64),
        (1, v1_quota(-1, "pod/one/") | v1_quota(250_000, "pod/"), {"own": "/pod/one"}, 3),
        (2, {"cpu.max": "200000 100000"}, {}, 2),
        (2, {"cpu.max": "max 100000"}, {}, 64),
        (2, {"cpu.max": "9900000 100000"}, {}, 64),
        (2, {"a/cpu.max": "300000 100000", "a/b/cpu.max": "max 100000"}, {"own": "/a/b"}, 3),
        (2, {"a/cpu.max": "300000 100000"}, {"own": "/b"}, 64),
    ],
)
def test_the_tightest_quota_sets_the_cores(confine, version, files, where, cores):
    confine(version, files, **where)
    assert threads.usable_cores.__wrapped__() == cores


@pytest.mark.parametrize(
    ("version", "files"),
    [
        (1, {"memory/unit/memory.limit_in_bytes": 100 * MB,
             "memory/unit/memory.usage_in_bytes": 90 * MB,
             "memory/unit/memory.stat": f"inactive_file 1\ntotal_inactive_file {30 * MB}",
             "memory/memory.limit_in_bytes": 9223372036854771712}),
        (2, {"unit/memory.max": 100 * MB,
             "unit/memory.current": 90 * MB,
             "unit/memory.stat": f"inactive_file {20 * MB}\nactive_file {10 * MB}",
             "memory.max": "max"}),
    ],
)  # fmt: skip
def test_workers_and_local_jobs_keep_to_the_memory_limit(confine, version, files):
    confine(version, files, own="/unit")
    assert host_memory() == 100 * MB
    assert available_bytes("cpu") == 40 * MB


@pytest.mark.usefixtures("confine")
def test_a_system_without_cgroups_has_no_limits():
    assert cgroups.cpu_quota() == cgroups.memory_limit() == cgroups.memory_left() == math.inf
