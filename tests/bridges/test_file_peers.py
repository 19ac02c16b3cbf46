"""Folders and buckets as peers of a running service."""

import io as memory
import json
import os
import time
from contextlib import contextmanager
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import tifffile

import tomoserve
from testkit.bridges import Caller, audit_entries
from testkit.object_store import BUCKET, KEYS, object_store
from testkit.peers import web_peer
from testkit.service import RunningService, wait_for
from tomoserve import io
from tomoserve.service.bridges.config import S3Peer
from tomoserve.service.bridges.links.errors import PathTaken, PeerError
from tomoserve.service.jobs.upkeep import Periodic
from tomoserve_worker.bridges import s3

FBP = {"method": {"name": "fbp"}, "geometry": {"axis_column": 15.5}}
_ACROSS = np.arange(32) - 15.5 - 4 * np.cos(np.linspace(0, np.pi, 24, endpoint=False))[:, None]
SCAN = np.float32(np.sqrt(np.clip(64 - _ACROSS**2, 0, None))[:, None] * [[0.02], [0.04]])
QUIET_S = 2


@pytest.fixture(scope="module")
def expected():
    return np.asarray(tomoserve.run(SCAN, FBP).volume.voxels)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("beamline")
    (root := folder / "share").joinpath("new").mkdir(parents=True)
    np.save(root / "a.npy", SCAN)
    with object_store() as store, web_peer() as elsewhere:
        bucket = {"kind": "s3", "url": store.url, "bucket": BUCKET, "prefix": "ct", **KEYS}
        peers = {
            "share": {"kind": "folder", "root_dir": str(root)},
            "bucket": bucket | {"max_backoff_s": 0.1},
            "locked": bucket | {"secret_key": "wrong"},
        }
        job = FBP | {"deliver": ["share"], "deliver_path": "{name}.tif"}
        watch = {"peer": "share", "path": "new"}
        env = {
            "TOMOSERVE_PEERS": json.dumps(peers),
            "TOMOSERVE_PRESETS": json.dumps(
                {"auto": {"job": job, "watch": watch, "quiet_s": QUIET_S}}
            ),
            **dict.fromkeys(("AWS_ENDPOINT_URL", "http_proxy", "ALL_PROXY"), elsewhere.url),
            **dict.fromkeys(("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), "not ours"),
        }
        site = SimpleNamespace(root=root, store=store, bucket=S3Peer(**bucket), running=None)

        def start():
            site.running = RunningService(folder / "data", env=env)
            site.caller = Caller(site.running.url)

        site.start = start
        start()
        yield site
        site.running.stop()
        assert not elsewhere.seen
    for path in (site.running.log, *folder.glob("data/audit/*")):
        assert "secret" not in path.read_text().lower()


def pull(site, peer, path, **fields):
    return site.caller.submit(FBP | {"pull": {"scan": {"peer": peer, "path": path}}} | fields)


def failure(site, peer, path):
    return site.caller.job(pull(site, peer, path))["error"]["detail"]


def voxels(path):
    return np.asarray(io.read(path, "volume").voxels)


@pytest.mark.slow
def test_a_scan_copied_slowly_is_reconstructed_once_in_place_also_across_a_restart(site, expected):
    def copy(name, views):
        for view in views:
            (folder := site.root / "new" / name).mkdir(exist_ok=True)
            tifffile.imwrite(folder / f"p{view}.tif", SCAN[view])
            os.utime(folder / f"p{view}.tif", (0, 0))  # as cp -p leaves it
            time.sleep(QUIET_S / 16)

    def delivered(name):
        (job,) = wait_for(lambda: site.caller.jobs(f"auto: {name}"))
        assert site.caller.delivered(job["id"])["deliveries"][0]["path"] == f"results/{name}.tif"
        assert np.array_equal(voxels(site.root / "results" / f"{name}.tif"), expected)
        return job["id"]

    copy("secret 0.5mm", range(24))
    first = delivered("secret 0.5mm")
    dataset = site.caller.job(first)["job"]["inputs"]["scan"]
    assert site.caller.get(f"/v1/datasets/{dataset}").json()["files"] == 24
    assert site.caller.get(f"/v1/datasets/{dataset}/preview.png").status_code == 200
    assert not list(site.running.data_dir.glob("datasets/*/*"))
    site.caller.delete(f"/v1/jobs/{first}").raise_for_status()
    site.caller.delete(f"/v1/datasets/{dataset}").raise_for_status()
    assert len(list(site.root.glob("new/secret 0.5mm/*"))) == 24

    site.running.stop()
    (site.root / "new/secret 0.5mm/.DS_Store").touch()
    copy("two", range(4))
    (busy := site.root / "new/two/.p4.tif.rsync").touch()
    with keep_growing(busy):
        site.start()
        time.sleep(1.5 * QUIET_S)
    copy("two", range(4, 24))
    delivered("two")
    assert len(site.caller.jobs("auto")) == 1
    assert sum(entry["action"] == "preset" for entry in audit_entries(site.running)) == 2


@contextmanager
def keep_growing(path):
    growing = Periodic("growing", QUIET_S / 16, lambda: os.truncate(path, path.stat().st_size + 1))
    try:
        yield
    finally:
        growing.stop(10)
        path.unlink()


@pytest.mark.parametrize("path", ["../a.npy", "x/../../a", "/a.npy", "..\\a", "s3://b/a", "a\0"])
def test_a_path_that_climbs_or_is_an_address_is_refused_at_once(site, path):
    for peer in ("share", "bucket"):
        for fields in ({"pull": {"scan": {"peer": peer, "path": path}}}, {"deliver_path": path}):
            answer = site.caller.post("/v1/jobs", json=FBP | fields)
            assert (answer.status_code, answer.json()["field"][-4:]) == (422, "path")


def test_links_cannot_leave_the_folder(site, tmp_path):
    root = site.root
    np.save(tmp_path / "private.npy", SCAN)
    with h5py.File(tmp_path / "private.h5", "w") as file:
        file["data"] = SCAN
    (root / "out").symlink_to(tmp_path)
    (root / "out.npy").symlink_to(tmp_path / "private.npy")
    (root / "holder").mkdir()
    (root / "holder/deep").symlink_to(tmp_path)
    for path in ("out", "out/private.npy", "out/absent", "out.npy", "holder"):
        assert "symbolic link" in failure(site, "share", path)
    with h5py.File(root / "master.h5", "w") as file:
        file["data"] = h5py.ExternalLink("out/private.h5", "data")
    assert "outside" in failure(site, "share", "master.h5")
    assert "nothing at that path" in failure(site, "share", "absent")

    (root / "results").mkdir(exist_ok=True)
    (root / "results/away").symlink_to(tmp_path)
    (root / "latest").symlink_to("a.npy")
    id = pull(site, "share", "latest", deliver=["share"], deliver_path="away/r.h5")
    job = site.caller.job(id, lambda job: job["deliveries"][0]["error"])
    assert "symbolic link" in job["deliveries"][0]["error"]
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["private"] * 2


def test_an_input_that_has_changed_is_not_taken_for_the_same(site):
    with h5py.File(site.root / "frames.h5", "w") as file:
        file["data"] = SCAN
    with h5py.File(site.root / "linked.h5", "w") as file:
        file["data"] = h5py.ExternalLink("frames.h5", "data")
    job = site.caller.job(pull(site, "share", "linked.h5"))
    assert job["state"] == "succeeded"
    os.utime(site.root / "frames.h5", (0, 0))
    again = site.caller.post("/v1/jobs", json=FBP | {"inputs": job["job"]["inputs"]})
    assert "has changed" in again.json()["detail"]


def test_an_input_that_changes_under_its_job_fails_it(site):
    np.save(path := site.root / "growing.npy", SCAN)
    id = pull(site, "share", "growing.npy", method={"name": "sirt", "iterations": 3000})
    site.caller.job(id, lambda job: job["job"].get("inputs"))
    np.save(path.with_stem("next"), 2 * SCAN)
    path.with_stem("next").replace(path)
    assert "has changed" in site.caller.job(id)["error"]["detail"]


@pytest.mark.parametrize("peer", ["share", "bucket"])
def test_a_delivery_can_be_repeated_and_replaces_nothing(site, expected, peer, tmp_path):
    to = {"deliver": [peer], "deliver_path": "kept\\{name} ü+/"}
    id = pull(site, "share", "./a.npy", **to)
    site.caller.delivered(id)
    site.caller.post(f"/v1/jobs/{id}/deliveries", json={"peer": peer}).raise_for_status()
    assert site.caller.delivered(id)["deliveries"][0]["state"] == "delivered"
    other = site.caller.delivered(pull(site, "share", "a.npy", **to, grid={"shape": [2, 8, 8]}))
    assert "nothing is overwritten" in other["deliveries"][0]["error"]

    back = {"volume": {"peer": peer, "path": "results/kept/a ü+"}}
    job = site.caller.job(site.caller.submit({"method": {"name": "project"}, "pull": back}))
    seen = site.caller.get(f"/v1/datasets/{job['job']['inputs']['volume']}/slice?index=1")
    assert seen.content[-expected[1].nbytes :] == expected[1].tobytes()
    assert not list(site.root.rglob(".tomoserve*"))
    wait_for(lambda: not list(site.running.data_dir.glob(f"jobs/{id}/exports/delivery-*")))


def test_a_job_pulls_from_and_delivers_to_a_bucket_that_fails_partway(site, expected, tmp_path):
    np.save(content := memory.BytesIO(), SCAN)
    site.store.put("ct/in/secret a+b%20ü.npy", content.getvalue())
    site.store.put("ct/in/secret a+b%20ü.npy.old", b"another object")
    site.store.seen.clear()
    download = r"GET /scans/ct/in"
    site.store.faults += [(download, "cut"), (download, 503), ("PUT", 500), ("PUT", "cut")]
    job = site.caller.delivered(pull(site, "bucket", "in/secret a+b%20ü.npy", deliver=["bucket"]))
    (delivery,) = job["deliveries"]
    assert (delivery["state"], site.store.faults) == ("delivered", [])
    assert delivery["path"] == f"results/secret a+b%20ü_{job['id']}.h5"
    (tmp_path / "result.h5").write_bytes(site.store.get(f"ct/{delivery['path']}"))
    assert np.array_equal(voxels(tmp_path / "result.h5"), expected)
    resumed = f"bytes={len(content.getvalue()) // 2}-"
    assert [part for line, part in site.store.seen if download in line] == [None, resumed, resumed]


def test_a_bucket_says_what_is_wrong(site):
    site.store.put("ct/odd/../../a.npy", b"x")
    assert "no file's name" in failure(site, "bucket", "odd")
    assert "nothing at that path" in failure(site, "bucket", "od")
    assert "check its credentials" in failure(site, "locked", "odd")


@pytest.mark.parametrize("fault", [(".*partNumber=2", 500), ("POST .*uploadId", 200)])
def test_a_large_result_goes_in_parts_and_leaves_none_behind(site, tmp_path, monkeypatch, fault):
    monkeypatch.setattr(s3, "PART_BYTES", 5 << 20)
    (file := tmp_path / "large").write_bytes(np.random.default_rng(0).bytes((5 << 20) + 9))
    site.store.faults.append(fault)
    with s3.open_bucket(site.bucket) as bucket:
        with pytest.raises(PeerError):
            bucket.write(key := f"large/{fault[1]}", file, lambda: None)
        assert not site.store.unfinished_uploads
        assert not list(bucket.objects(key))
        for _ in range(2):
            bucket.write(key, file, lambda: None)
        assert site.store.get(f"ct/{key}") == file.read_bytes()
        file.write_bytes(b"other")
        with pytest.raises(PathTaken):
            bucket.write(key, file, lambda: None)


def test_a_listing_goes_on_past_its_first_page(site, monkeypatch):
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "2")
    for name in ("", *"abcde"):
        site.store.put(f"ct/many/{name}", b"x")
    site.store.seen.clear()
    with s3.open_bucket(site.bucket) as bucket:
        assert [one.path for one in bucket.objects("many")] == [f"many/{n}" for n in "abcde"]
    assert len(site.store.seen) == 3
