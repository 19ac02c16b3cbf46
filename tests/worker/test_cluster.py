"""Real workers on the real broker. The tests share a cluster, and leave it with one worker."""

import os
import signal
from contextlib import contextmanager

import numpy as np
import psutil
import pytest

import tomoserve
from tests.support.cluster import OWNER, Cluster, add_array, add_job, events_of
from tests.support.service import is_alive, wait_for
from tomoserve.geometry import ConeBeam
from tomoserve.phantoms import shepp_logan
from tomoserve.service.errors import Conflict
from tomoserve.spec.resolve import describe_geometry

SCAN = {"geometry": {"axis_column": 31.5}, "preprocess": {"signal": "line_integrals"}}


def osem(iterations):
    return SCAN | {"method": {"name": "osem", "subsets": 2, "iterations": iterations}}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"), lease_s=3, checkpoint_s=0.1, attempts=9)
    try:
        cluster.first = cluster.start_worker(memory_mb=2)
        yield cluster
    finally:
        cluster.close()


@pytest.fixture(scope="module")
def slabbed(cluster, stack):
    """A scan that the workers' 2 MB cut into several slabs."""
    return add_array(cluster.backend, stack)


@pytest.fixture(scope="module")
def long_job(cluster, stack):
    """A function that submits a job of one part, and that job's undisturbed result."""
    scan, job = stack[:, 12:13], osem(600)
    id = add_array(cluster.backend, scan)
    return lambda: add_job(cluster.backend, id, job), tomoserve.run(scan, job).array


@contextmanager
def another_worker(cluster, **settings):
    node = cluster.start_worker(**{"memory_mb": 2} | settings)
    try:
        yield node
    finally:
        node.terminate()
        node.wait(60)


def pool_process(cluster, node):
    """The node's one live pool process."""

    def find():
        found = (psutil.Process(worker.pid) for worker in cluster.registered(node))
        return next(filter(is_alive, found), None)

    return wait_for(find)


def at_checkpoint(cluster, job):
    wait_for(cluster.backend.store.job(job.id).checkpoint("0").exists, period_s=0.005)


def assert_resumed(cluster, job, expected):
    np.testing.assert_array_equal(cluster.result(job.id), expected)
    streamed = [event["iteration"] for event in events_of(cluster.backend, job.id, "metrics")]
    assert streamed.count(1) <= 1
    rows = cluster.backend.results.metrics(cluster.ended(job.id))
    assert [row["iteration"] for row in rows] == list(range(1, 601))


def test_the_result_is_that_of_run_and_can_be_the_next_input(cluster, slabbed, stack):
    backend, local = cluster.backend, tomoserve.run(stack, osem(3))
    job = add_job(backend, slabbed, osem(3))
    np.testing.assert_allclose(cluster.result(job.id), local.array, atol=1e-5 * local.array.max())
    job = cluster.ended(job.id)
    report = backend.results.report(job)
    assert job.parts == report["parts"] > 1
    assert report["job"]["grid"] == local.report["job"]["grid"]
    assert report["warnings"] == job.warnings == local.report["warnings"]
    assert backend.results.preview(job).startswith(b"\x89PNG")

    # One curve: in the record, and as the last word of the stream on each iteration.
    streamed = {e["iteration"]: e["values"] for e in events_of(backend, job.id, "metrics")}
    for ours, theirs in zip(backend.results.metrics(job), local.metrics, strict=True):
        for name in ("objective", "residual"):
            assert ours[name] == pytest.approx(theirs[name], rel=1e-5)
            assert streamed[ours["iteration"]][name] == pytest.approx(theirs[name], rel=1e-5)

    spec = {"method": {"name": "project"}, "inputs": {"volume": job.id}}
    again = cluster.ended(add_job(backend, None, spec).id)
    assert (again.error, again.result.kind) == (None, "scan")


def test_fdk_in_slabs_is_fdk_whole(cluster):
    geometry = ConeBeam(
        angles_deg=range(0, 360, 4),
        rows=64,
        columns=64,
        pixel_mm=2.0,
        source_to_axis_mm=300,
        source_to_detector_mm=600,
    )
    scan = shepp_logan(56, 0.02, solid=True).project(geometry)
    spec = SCAN | {"method": {"name": "fbp"}, "geometry": describe_geometry(geometry).model_dump()}
    job, whole = (
        add_job(cluster.backend, add_array(cluster.backend, scan), spec),
        tomoserve.run(scan, spec),
    )
    np.testing.assert_allclose(cluster.result(job.id), whole.array, atol=1e-5 * whole.array.max())
    assert cluster.ended(job.id).parts > whole.report["parts"]


def test_metrics_and_previews_stream_until_a_cancel_frees_the_worker(cluster, slabbed):
    backend = cluster.backend
    job = add_job(backend, slabbed, osem(20_000))
    wait_for(
        lambda: events_of(backend, job.id, "metrics") and events_of(backend, job.id, "preview")
    )
    running = backend.jobs.get(job.id, OWNER)
    assert (running.state, running.stage) == ("running", "iterating")
    assert backend.results.metrics(running) and backend.results.preview(running)
    with pytest.raises(Conflict):
        backend.results.slab(running, 0)
    backend.jobs.cancel(job.id, OWNER)
    assert cluster.ended(add_job(backend, slabbed, SCAN).id).state == "succeeded"
    wait_for(lambda: not backend.store.job(job.id).scratch.exists())


def test_a_damaged_input_fails_the_job_with_its_reason(cluster, slabbed, stack):
    backend, scan = cluster.backend, add_array(cluster.backend, stack)
    ahead = add_job(backend, slabbed, osem(20_000))
    wait_for(lambda: events_of(backend, ahead.id, "metrics"))
    job = add_job(backend, scan)
    os.truncate(backend.store.folder(scan) / "array.npy", 200)
    backend.jobs.cancel(ahead.id, OWNER)
    error = cluster.ended(job.id).error
    assert error.field == "inputs.scan"
    assert "array.npy" in error.detail


def test_a_killed_process_costs_neither_finished_slabs_nor_iterations(cluster, slabbed, stack):
    backend, victim = cluster.backend, pool_process(cluster, cluster.first)
    job = add_job(backend, slabbed, osem(100))
    wait_for(lambda: backend.jobs.get(job.id, OWNER).parts_done, period_s=0.005)
    victim.kill()
    running = backend.jobs.get(job.id, OWNER)
    assert running.state == "running"
    early, slabs = np.array(backend.results.slab(running, 0)), backend.results.slabs(running)

    result = cluster.result(job.id)
    np.testing.assert_array_equal(result[slabs.index(0)], early)
    np.testing.assert_allclose(
        result, tomoserve.run(stack, osem(100)).array, atol=1e-5 * result.max()
    )
    finished = [event["index"] for event in events_of(backend, job.id, "slab")]
    assert finished == list(range(len(slabs.parts)))


def test_a_frozen_worker_loses_its_step_and_cannot_undo_its_heir(cluster, long_job):
    submit, expected = long_job
    frozen, job = pool_process(cluster, cluster.first), submit()
    at_checkpoint(cluster, job)
    frozen.suspend()
    try:
        with another_worker(cluster):
            assert_resumed(cluster, job, expected)
    finally:
        frozen.resume()
    record = cluster.ended(job.id)
    wait_for(lambda: any("abandoned" in line["message"] for line in cluster.logged(job.id)))
    assert cluster.ended(job.id) == record
    np.testing.assert_array_equal(cluster.result(job.id), expected)


def test_work_goes_on_while_the_broker_is_away(cluster, long_job):
    submit, expected = long_job
    job = submit()
    at_checkpoint(cluster, job)
    cluster.kill_broker()
    try:
        wait_for(lambda: any(cluster.backend.store.job(job.id).scratch.glob("part-0-*.json")))
    finally:
        cluster.start_broker()
    assert_resumed(cluster, job, expected)


def test_sigterm_hands_a_long_step_back_with_a_checkpoint(cluster, long_job):
    submit, expected = long_job
    cluster.first.terminate()
    assert cluster.first.wait(60) == 0
    leaving = cluster.start_worker(drain_s=0, checkpoint_s=3600)
    job = submit()
    wait_for(lambda: events_of(cluster.backend, job.id, "metrics"), period_s=0.005)
    leaving.send_signal(signal.SIGTERM)
    assert leaving.wait(60) == 0
    assert cluster.backend.workers.list() == []
    assert cluster.backend.jobs.get(job.id, OWNER).state == "running"
    cluster.first = cluster.start_worker(memory_mb=2)
    assert_resumed(cluster, job, expected)


def test_one_two_and_three_workers_give_the_same_result(cluster, slabbed):
    def run():
        id = add_job(cluster.backend, slabbed, osem(40)).id
        result = cluster.result(id)
        return result, {line["worker"] for line in cluster.logged(id) if "worker" in line}

    alone, _ = run()
    with another_worker(cluster):
        two, _ = run()
        with another_worker(cluster):
            three, workers = run()
    assert len(workers) > 1
    for result in (two, three):
        np.testing.assert_allclose(result, alone, atol=1e-5 * alone.max())
