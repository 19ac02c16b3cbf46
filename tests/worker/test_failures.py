import errno
from contextlib import closing

import numpy as np
import pytest

from testkit.cluster import OWNER, Cluster, add_array, add_job
from tests.service.playing import claim, lapse
from tomoserve.errors import InputError
from tomoserve.service.jobs.leases import LeaseLost
from tomoserve.service.jobs.upkeep import reconcile
from tomoserve_worker.steps.failures import settle


@pytest.fixture(scope="module")
def backend(tmp_path_factory):
    with closing(Cluster(tmp_path_factory.mktemp("mishaps"), attempts=2)) as cluster:
        yield cluster.backend


def after(backend, error, times):
    """The record of a job whose step raises `error` at each of up to `times` attempts."""
    job = add_job(backend, add_array(backend, np.ones((12, 16))))
    for _ in range(times):
        if lease := claim(backend):
            settle(lease, error)
            lapse(backend, lease)
            backend.broker.redis.delete("tomoserve:reconciled")
            reconcile(backend)
    record = backend.jobs.get(job.id, OWNER)
    backend.jobs.cancel(job.id, OWNER)
    return record


def test_a_full_disk_makes_the_job_wait_without_using_up_its_attempts(backend):
    job = after(backend, OSError(errno.ENOSPC, "No space left on device"), 5)
    assert (job.state, job.stage) == ("running", "waiting for disk space")


def test_a_fault_of_the_file_system_is_tried_again_and_then_named(backend):
    error = OSError(errno.ESTALE, "Stale file handle", "/data/Doe_Jane.dcm")
    assert after(backend, error, 1).state == "running"
    detail = after(backend, error, 2).error.detail
    assert "Stale file handle" in detail and "Jane" not in detail


def test_a_users_mistake_fails_at_once_with_its_field(backend):
    error = after(backend, InputError("Too steep.", "geometry.feed_mm"), 1).error
    assert (error.detail, error.field) == ("Too steep.", "geometry.feed_mm")


def test_a_bug_fails_the_job_without_showing_its_text(backend):
    detail = after(backend, KeyError("Doe^Jane"), 1).error.detail
    assert "KeyError" in detail and "Jane" not in detail


@pytest.mark.parametrize("error", [FileNotFoundError(), KeyError(), LeaseLost()], ids=repr)
def test_whatever_a_worker_meets_after_losing_its_lease_it_abandons_the_step(
    backend, caplog, error
):
    job = add_job(backend, add_array(backend, np.ones((12, 16))))
    lease = claim(backend)
    backend.jobs.cancel(job.id, OWNER)
    with caplog.at_level("INFO", "tomoserve_worker"):
        settle(lease, error)
    assert [message.partition(":")[0] for message in caplog.messages] == ["step abandoned"]
    assert backend.jobs.get(job.id, OWNER).state == "cancelled"
