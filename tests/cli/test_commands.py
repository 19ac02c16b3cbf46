import json
import os
import subprocess
import sys

import numpy as np
import psutil
import pytest
from PIL import Image

from testkit.command import COMMAND, succeed, tomoserve
from testkit.service import is_alive, wait_for
from tomoserve import io, selftest
from tomoserve.errors import DeviceError
from tomoserve.methods.registry import METHODS
from tomoserve.service.access.keys import Keys


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"]
    ran = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in ran.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "pydantic", "rich.console", "httpx", "redis", "scipy"}


def test_the_help_of_run_names_every_method():
    assert all(name in succeed("run", "--help").out for name in METHODS)


@pytest.mark.parametrize("name", ["api", "worker", "listen"])
def test_a_part_of_the_service_replaces_the_process(name, monkeypatch):
    calls = []
    monkeypatch.setattr(os, "execv", lambda _, words: calls.append(words))
    succeed(name, "--help", "--port", "1")
    assert calls[0][-4].startswith("tomoserve_")
    assert calls[0][-3:] == ["--help", "--port", "1"]


def test_inspect_tells_what_is_stated_from_what_is_assumed(folder):
    stated = json.loads(succeed("inspect", "scan.h5", "--json").out)
    assert stated["read"]["shape"] == [60, 3, 64]
    assert stated["job"]["grid"]["voxel_mm"] == 0.5
    assert not stated["warnings"]
    bare = succeed("inspect", "sinogram.npy").out
    assert "The pixel size is not stated" in bare
    assert "180 (from the data" in bare
    assert "180 (stated" in succeed("inspect", "sinogram.npy", "--angles", "angles.txt").out
    assert stated["findings"]["misfit"] < 0.05


def test_inspect_still_shows_a_file_that_a_job_would_refuse(folder):
    out = succeed("inspect", "sinogram.npy", "--set", "geometry.angles_deg=[1,2]").out
    assert "[60, 1, 64]" in out
    assert "A job would be refused. There are 2 angles" in out


def test_convert_keeps_values_and_spacing(folder):
    succeed("convert", *sorted((folder / "ct-series").iterdir()), "-o", "ct.nii.gz")
    before, after = io.read("ct-series"), io.read("ct.nii.gz")
    np.testing.assert_array_equal(after.array, before.array)
    assert after.spacing_mm == pytest.approx(before.spacing_mm)
    assert "overwrite an input" in tomoserve("convert", "scan.h5", "-o", "scan.h5").err


def test_keys_are_created_listed_and_revoked(tmp_path):
    place = ["--data-dir", tmp_path]
    secret = succeed("keys", "create", "physics", *place).out.strip()
    key = Keys(tmp_path).verify(secret)
    listed = succeed("keys", "list", *place).out
    assert listed.split()[:2] == [key.id, "physics"]
    assert secret not in listed
    succeed("keys", "revoke", key.id, *place)
    assert Keys(tmp_path).verify(secret) is None
    assert tomoserve("keys", "revoke", "nothing", *place).status == 1


def test_doctor_fails_where_a_self_test_does(monkeypatch):
    assert "self-test passed" in succeed("doctor").out

    def broken(name):
        raise DeviceError("forward differs")

    monkeypatch.setattr(selftest, "self_test", broken)
    ended = tomoserve("doctor")
    assert ended.status == 1
    assert "forward differs" in ended.out


@pytest.mark.slow
def test_demo_leaves_a_picture_and_nothing_else(tmp_path):
    (scratch := tmp_path / "tmp").mkdir()
    env = os.environ | {"TMPDIR": str(scratch), "TOMOSERVE_REDIS_URL": "not for the demo"}
    ran = subprocess.run([*COMMAND, "demo"], cwd=tmp_path, env=env, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    assert "residual" in ran.stderr
    halves = np.hsplit(np.asarray(Image.open(tmp_path / "tomoserve-demo.png"), float), 2)
    before, after = (np.abs(np.diff(half)).mean() for half in halves)
    assert halves[1].std() > 30 and after < before / 2
    assert not list(scratch.iterdir())
    left = [
        one
        for one in psutil.process_iter(["environ"])
        if (one.info["environ"] or {}).get("TMPDIR") == str(scratch)
    ]
    # A grandchild that has been sent SIGKILL is listed until the kernel next schedules it.
    wait_for(lambda: not any(map(is_alive, left)), timeout_s=10)
