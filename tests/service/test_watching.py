from contextlib import closing

from testkit.service import wait_for
from tomoserve_worker.bridges.watching import Watcher


def test_two_workers_start_each_complete_scan_once(cluster, tmp_path):
    watch = {"peer": "share", "pattern": "SCAN*", "wait_for": "*.log"}
    settings = {
        "peers": {"share": {"kind": "folder", "root_dir": tmp_path, "results": "scan results"}},
        "presets": {"p": {"job": {"method": {"name": "fbp"}}, "watch": watch, "quiet_s": 0}},
    }
    for name in ("scan1", "scan2", "scan3.part", "scan results", "notes"):
        (tmp_path / name).mkdir()
        (tmp_path / name / ("p0.tif" if name == "scan2" else "end.LOG")).touch()
    (tmp_path / "scan4").symlink_to("scan1")
    with closing(cluster.backend_with(**settings)) as backend:
        watchers = [Watcher(backend, "p", backend.settings.presets["p"].watch) for _ in range(2)]

        def started():
            for watcher in 2 * watchers:
                watcher.look()
            return [job.label for job in backend.jobs.list("local").items]

        assert started() == started() == ["p: scan1"]
        (tmp_path / "scan2/end.log").touch()
        assert wait_for(lambda: started()[:-1]) == ["p: scan2"]
        (tmp_path / "scan1/late.tif").touch()
        assert wait_for(lambda: started()[:-2]) == ["p: scan1"]
