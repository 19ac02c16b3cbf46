"""A plugin that only some of a service's processes have."""

import os
import subprocess

import httpx
import numpy as np
import pytest

from testkit.command import COMMAND
from testkit.examples import projections
from testkit.service import start_service, wait_for
from tomoserve import Client, InputError

METHOD = {"method": {"name": "landweber", "iterations": 2}}
STEP = {"method": {"name": "fbp"}, "preprocess": {"median": {"size": 2}}}


@pytest.mark.slow
def test_only_workers_with_the_plugin_get_its_jobs_which_outlast_it(tmp_path, with_plugins):
    with (
        start_service(tmp_path / "data", workers=0, env=with_plugins) as service,
        Client(service.url) as client,
    ):
        place = {"TOMOSERVE_DATA_DIR": str(service.data_dir), "TOMOSERVE_WORKERS": "1"}
        place["TOMOSERVE_REDIS_URL"] = service.backend.broker.url
        bare = service.env | place | {"PYTHONPATH": os.environ.get("PYTHONPATH", "")}
        inputs = {"inputs": {"scan": client.upload(projections(rows=2))}}
        workers = [subprocess.Popen([*COMMAND, "worker"], env=bare)]
        try:
            wait_for(service.backend.workers.list)
            for job, field in ((METHOD, "method.name"), (STEP, "preprocess.median")):
                with pytest.raises(InputError, match="package tomoserve-example") as refused:
                    client.submit(job | inputs)
                assert refused.value.field == field

            workers.append(subprocess.Popen([*COMMAND, "worker"], env=bare | with_plugins))
            wait_for(lambda: len(service.backend.workers.list()) == 2)
            # The bare worker is idle throughout, and would fail any step that it were given.
            ids = [client.submit(job | inputs) for job in (METHOD, STEP, STEP | METHOD) * 2]
            reports = [client.report(id) for id in ids]
        finally:
            for worker in workers:
                worker.terminate()
            for worker in workers:
                worker.wait(60)

    with start_service(tmp_path / "data", workers=0) as service, Client(service.url) as client:
        listed = httpx.get(f"{service.url}/v1/jobs", trust_env=False).json()["items"]
        assert {job["id"] for job in listed} == set(ids)
        assert client.status(ids[2])["job"]["method"]["name"] == "landweber"
        assert client.report(ids[2]) == reports[2]
        client.download(ids[2], tmp_path / "result.npy")
        assert np.load(tmp_path / "result.npy").max() > 0
