"""Real workers on the real broker. The tests share a cluster, which grows as they need."""

import os
import signal
from contextlib import closing

import numpy as np
import psutil
import pytest

import tomoserve
from testkit.cluster import OWNER, Cluster, add_array, add_job, events_of
from testkit.service import wait_for
from tomoserve.geometry import ConeBeam
from tomoserve.phantoms import shepp_logan
from tomoserve.resolve import describe_geometry
from tomoserve.service.errors import Conflict

SCAN = {"geometry": {"axis_column": 31.5}, "preprocess": {"signal": "line_integrals"}}


def osem(iterations):
    return SCAN | {"method": {"name": "osem", "subsets": 2, "iterations": iterations}}


@pytest.fixture(scope="module")
def _shared(tmp_path_factory):
    settings = {"lease_s": 3, "checkpoint_s": 0.1, "attempts": 20, "drain_s": 0, "memory_mb": 2}
    with closing(Cluster(tmp_path_factory.mktemp("cluster"), **settings)) as cluster:
        yield cluster


@pytest.fixture
def cluster(_shared):
    _shared.resize(1)
    return _shared


@pytest.fixture(scope="module")
def slabbed(_shared, stack):
    """A scan that the workers' 2 MB cut into several slabs."""
    return add_array(_shared.backend, stack)


@pytest.fixture(scope="module")
def long_job(_shared, stack):
    """A function that submits a job of one part, and that job's undisturbed result."""
    scan, job = stack[:, 12:13], osem(60)
    id = add_array(_shared.backend, scan)
    return lambda: add_job(_shared.backend, id, job), tomoserve.run(scan, job).array


def messages(cluster, job):
    return [line["message"].partition(":")[0] for line in cluster.logged(job.id)]


def assert_resumed(cluster, job, expected):
    np.testing.assert_array_equal(cluster.result(job.id), expected)
    streamed = [event["iteration"] for event in events_of(cluster.backend, job.id, "metrics")]
    assert streamed.count(1) <= 1
    rows = cluster.backend.results.metrics(cluster.ended(job.id))
    assert [row["iteration"] for row in rows] == list(range(1, 61))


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


def test_a_job_whose_extended_grid_fits_no_worker_fails_before_it_computes(cluster):
    backend, u = cluster.backend, np.linspace(-0.5, 0.5, 200)
    overfilled = add_array(backend, np.tile(np.sqrt(1 - u**2), (20, 1)))
    spec = osem(1) | {"geometry": {"axis_column": 99.5}}
    refused = cluster.ended(add_job(backend, overfilled, spec).id)
    assert (refused.error.field, refused.parts) == ("method.extend_grid", 0)
    spec["method"]["extend_grid"] = False
    assert cluster.result(add_job(backend, overfilled, spec).id).shape == (1, 200, 200)


def test_a_killed_process_costs_neither_finished_slabs_nor_iterations(cluster, slabbed, stack):
    backend = cluster.backend
    with cluster.holding(1):
        job = add_job(backend, slabbed, osem(20))
        cluster.holder(job.id, 1).kill()
        running = backend.jobs.get(job.id, OWNER)
        assert running.state == "running"
        early, slabs = np.array(backend.results.slab(running, 0)), backend.results.slabs(running)

    result = cluster.result(job.id)
    np.testing.assert_array_equal(result[slabs.index(0)], early)
    np.testing.assert_allclose(
        result, tomoserve.run(stack, osem(20)).array, atol=1e-5 * result.max()
    )
    finished = [event["index"] for event in events_of(backend, job.id, "slab")]
    assert finished == list(range(len(slabs.parts)))


def test_a_job_whose_working_files_are_lost_starts_over(cluster, slabbed, stack):
    backend = cluster.backend
    with cluster.holding():
        job = add_job(backend, slabbed, osem(20))
        plan = wait_for(lambda: backend.jobs.get(job.id, OWNER).plan_token)
        backend.store.job(job.id).plan(plan).unlink()
    expected = tomoserve.run(stack, osem(20)).array
    np.testing.assert_allclose(cluster.result(job.id), expected, atol=1e-5 * expected.max())
    assert cluster.ended(job.id).plan_token != plan


def test_work_goes_on_while_the_broker_is_away(cluster, long_job):
    submit, expected = long_job
    with cluster.holding():
        cluster.holder((job := submit()).id)
        cluster.kill_broker()
    try:
        wait_for(lambda: any(cluster.backend.store.job(job.id).scratch.glob("part-0-*.json")))
    finally:
        cluster.start_broker()
    assert_resumed(cluster, job, expected)


def test_a_task_that_a_frozen_worker_has_fetched_goes_to_another(_shared, slabbed):
    _shared.resize(2)
    frozen = next(node for node in _shared.nodes if node.poll() is None)
    frozen.suspend()  # Redis still answers the fetch that it had begun.
    try:
        jobs = [add_job(_shared.backend, slabbed, SCAN) for _ in range(2)]
        assert [_shared.ended(job.id).state for job in jobs] == ["succeeded"] * 2
    finally:
        frozen.resume()


@pytest.mark.slow
def test_one_two_and_three_workers_give_the_same_result(_shared, slabbed):
    backend, results = _shared.backend, []
    for count in (1, 2, 3):
        _shared.resize(count)
        with _shared.holding():
            id = add_job(backend, slabbed, osem(20)).id
            if count > 1:  # Another worker must do a part while the first is held.
                wait_for(lambda id=id: backend.jobs.get(id, OWNER).parts_done)
        results.append(_shared.result(id))
        np.testing.assert_allclose(results[-1], results[0], atol=1e-5 * results[0].max())
    assert len({line["worker"] for line in _shared.logged(id) if "worker" in line}) > 1


def test_sigterm_hands_a_long_step_back_where_it_was(_shared, long_job):
    submit, expected = long_job
    _shared.resize(3)
    with _shared.holding():
        leaving = _shared.holder((job := submit()).id).parent()
        leaving.send_signal(signal.SIGTERM)
        wait_for(lambda: "step handed back" in messages(_shared, job))
    assert_resumed(_shared, job, expected)
    assert next(node for node in _shared.nodes if node.pid == leaving.pid).wait(60) == 0
    streamed = [event["iteration"] for event in events_of(_shared.backend, job.id, "metrics")]
    assert len(streamed) == len(set(streamed))


def test_a_frozen_worker_loses_its_step_and_cannot_undo_its_heir(_shared, long_job):
    submit, expected = long_job
    _shared.resize(2)
    with _shared.holding():
        frozen = _shared.holder((job := submit()).id)
        frozen.suspend()
        wait_for(lambda: frozen.status() == psutil.STATUS_STOPPED)
    try:
        assert_resumed(_shared, job, expected)
    finally:
        frozen.resume()
    record = _shared.ended(job.id)
    wait_for(lambda: "step abandoned" in messages(_shared, job))
    assert _shared.ended(job.id) == record
    np.testing.assert_array_equal(_shared.result(job.id), expected)


@pytest.mark.slow
def test_a_draining_worker_ends_the_job_that_it_is_at_and_begins_no_other(
    _shared, long_job, monkeypatch
):
    submit, expected = long_job
    _shared.resize(0)
    monkeypatch.setitem(_shared.settings, "drain_s", 120)
    node = _shared.start_worker()
    with _shared.holding():
        _shared.holder((job := submit()).id)
        waiting = submit()
        node.terminate()
        wait_for(lambda: _shared.registered(node)[0].state == "draining")
    assert node.wait(60) == 0
    assert _shared.backend.jobs.get(job.id, OWNER).state == "succeeded"
    np.testing.assert_array_equal(_shared.result(job.id), expected)
    assert _shared.backend.jobs.get(waiting.id, OWNER).state == "queued"
    _shared.backend.jobs.cancel(waiting.id, OWNER)
