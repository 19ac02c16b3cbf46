from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from testkit.cluster import OWNER, add_array, add_job
from tests.service.playing import announce, claim, queued
from tomoserve.errors import InputError, LimitError
from tomoserve.methods.registry import METHODS
from tomoserve.service.errors import QueueFull, StorageFull, Unavailable
from tomoserve.service.jobs.workers import Lane


def test_a_job_is_queued_with_its_record_and_kept_as_submitted(backend, scan):
    stated = {"label": "Zahn ä", "geometry": {"pixel_mm": 0.1 + 0.2}}
    job = add_job(backend, scan, stated)
    assert (job.state, job.queue_position, job.label, queued(backend)) == (
        "queued",
        1,
        "Zahn ä",
        1,
    )
    assert job.job == {"method": {"name": "fbp"}, "inputs": {"scan": scan}, **stated}


def test_one_key_gives_one_job_however_many_ask_at_once(backend, scan):
    with ThreadPoolExecutor(6) as pool:
        jobs = list(pool.map(lambda _: add_job(backend, scan, idempotency_key="k"), range(6)))
    assert len({job.id for job in jobs}) == queued(backend) == 1


def test_a_key_is_answered_after_its_input_is_gone_and_freed_with_its_job(backend, scan):
    first = add_job(backend, scan, idempotency_key="k")
    backend.jobs.cancel(first.id, OWNER)
    backend.datasets.delete(scan, OWNER)
    assert add_job(backend, scan, idempotency_key="k").id == first.id
    backend.jobs.delete(first.id, OWNER)
    other = add_array(backend, np.ones((12, 2, 16)))
    assert add_job(backend, other, idempotency_key="k").id != first.id


def test_a_key_belongs_to_one_job_of_one_owner(backend, scan):
    first = add_job(backend, scan, idempotency_key="k")
    with pytest.raises(InputError, match="another job"):
        add_job(backend, scan, {"label": "other"}, idempotency_key="k")
    theirs = add_array(backend, np.ones((12, 2, 16)), "lab")
    assert add_job(backend, theirs, owner="lab", idempotency_key="k").id != first.id


@pytest.mark.parametrize("reference", ["{scan}", "{scan}/x", "../datasets/{scan}", "job_0", "ds_"])
def test_only_the_owners_ids_are_inputs(backend, scan, reference):
    with pytest.raises(InputError, match=r"no (dataset|job) with that id") as refusal:
        add_job(backend, reference.format(scan=scan), owner="lab")
    assert refusal.value.field == "inputs.scan"


def test_an_unfinished_job_is_no_input(backend, scan):
    with pytest.raises(InputError, match="Only a succeeded job"):
        add_job(backend, add_job(backend, scan).id)


def test_the_jobs_own_checks_run_at_submission(backend, scan):
    with pytest.raises(InputError, match="3 angles"):
        add_job(backend, scan, {"geometry": {"angles_deg": [0, 60, 120]}})
    assert backend.jobs.list(OWNER).items == []


def test_cuda_is_for_gpu_workers_only(backend, scan):
    with pytest.raises(Unavailable, match="No worker has started"):
        add_job(backend, scan, {"device": "cuda"})
    announce(backend)
    with pytest.raises(InputError, match="No worker has a GPU"):
        add_job(backend, scan, {"device": "cuda"})
    announce(backend, "gpu", "cuda:0")
    job = add_job(backend, scan, {"device": "cuda"})
    assert claim(backend, lane="any") is None
    assert claim(backend, lane="cuda").job.id == job.id


def test_a_method_is_available_once_a_worker_has_its_modules(backend):
    assert backend.workers.why_unavailable(METHODS["sr"]) == "No worker has started yet."
    announce(backend)
    assert "tomoserve[sr]" in backend.workers.why_unavailable(METHODS["sr"])
    assert backend.workers.why_unavailable(METHODS["fbp"]) is None
    announce(backend, modules=("torch",))
    assert backend.workers.why_unavailable(METHODS["sr"]) is None
    assert Lane(True, frozenset(METHODS["sr"].requires)).name == "cuda+torch"


def test_memory_is_checked_against_the_largest_worker(backend, scan):
    large = {"grid": {"shape": [2, 1024, 1024]}}
    announce(backend, memory_bytes=1 << 20)
    with pytest.raises(LimitError, match="a worker has 1 MB"):
        add_job(backend, scan, large)
    announce(backend, "large", state="gone")  # It is only restarting.
    assert add_job(backend, scan, large).state == "queued"


def test_the_queue_is_limited_for_each_owner(cluster, scan):
    backend = cluster.backend_with(limits={"queue_length": 1})
    first = add_job(backend, scan)
    with pytest.raises(QueueFull):
        add_job(backend, scan)
    add_job(backend, add_array(backend, np.ones((12, 2, 16)), "lab"), owner="lab")
    backend.jobs.cancel(first.id, OWNER)
    assert add_job(backend, scan).state == "queued"


def test_a_full_disk_refuses_jobs_and_uploads(cluster, scan):
    full = cluster.backend_with(reserve_mb=1 << 40)
    with pytest.raises(StorageFull):
        add_job(full, scan)
    with pytest.raises(StorageFull):
        full.datasets.begin()


def test_a_full_broker_refuses_a_job_whole(backend, scan):
    backend.broker.redis.config_set("maxmemory", 1)
    try:
        with pytest.raises(StorageFull, match="broker"):
            add_job(backend, scan)
        assert backend.jobs.list(OWNER).items == []
    finally:
        backend.broker.redis.config_set("maxmemory", 0)
    assert add_job(backend, scan).queue_position == 1


def test_an_accepted_job_outlives_a_killed_broker(cluster, backend, scan):
    job = add_job(backend, scan)
    cluster.kill_broker()
    try:
        with pytest.raises(Unavailable):
            add_job(backend, scan)
    finally:
        cluster.start_broker()
    assert queued(backend) == 1
    assert claim(backend).job.id == job.id
