"""The order in which Celery hands out steps, and tasks that are lost, late or doubled."""

from dataclasses import replace

import pytest

from testkit.cluster import OWNER, add_job
from tests.service.playing import (
    MEMORY_BYTES,
    announce,
    claim,
    complete,
    fetch,
    publish,
    queued,
    reconcile_later,
    run_through,
)
from tomoserve.service.jobs.leases import Lease
from tomoserve.service.jobs.queues import Dispatcher, shared_queues
from tomoserve.service.jobs.statistics import read_statistics
from tomoserve.service.jobs.upkeep import reconcile, succeed_worker
from tomoserve.service.jobs.workers import Lane

SMALL, MEDIUM, LARGE = 1 << 20, 2 << 20, 1 << 30


@pytest.fixture
def backend(cluster):
    return cluster.backend_with(lease_s=600)


@pytest.fixture
def unsent(monkeypatch):
    """Calls a function as a process would that dies between the record and the sending."""

    def call(function, *arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(Dispatcher, "send", lambda *_: None)
            return function(*arguments, **options)

    return call


def state(backend, job):
    return backend.jobs.get(job.id, OWNER).state


def test_each_step_is_a_named_task_with_the_jobs_id(backend, scan):
    job, seen = add_job(backend, scan), []
    while task := fetch(backend):
        seen.append(task.signature())
        publish(Lease.claim(backend, task, "w", MEMORY_BYTES), parts=2)
    assert seen == [
        ("tomoserve.prepare", (job.id,)),
        ("tomoserve.compute", (job.id, 0)),
        ("tomoserve.compute", (job.id, 1)),
        ("tomoserve.finish", (job.id,)),
    ]


def test_a_job_of_one_slab_ends_before_the_next_begins(backend, scan):
    jobs, order = [add_job(backend, scan).id for _ in range(2)], []
    while lease := claim(backend):
        order.append((lease.job.id, lease.step))
        publish(lease)
    assert order == [(id, step) for id in jobs for step in ("prepare", "0", "finish")]


def test_workers_read_the_queue_of_every_size_of_job(backend, scan):
    used = set()
    for parts in (1, 4, 5, 16, 17, 64, 65):
        add_job(backend, scan)
        publish(claim(backend), parts)
        assert queued(backend) == parts
        while task := fetch(backend):
            used.add(task.queue)
    assert used == set(shared_queues("any"))


@pytest.mark.parametrize("parts", [1, 3, 12])
def test_a_small_job_passes_large_ones(backend, scan, parts):
    for _ in range(2):
        add_job(backend, scan)
    while (lease := claim(backend)).step != "5":
        complete(lease, parts=100)
    small, slabs_of_others = add_job(backend, scan), 0
    while state(backend, small) != "succeeded":
        lease = claim(backend)
        slabs_of_others += lease.job.id != small.id
        publish(lease, parts)
    assert slabs_of_others <= parts + 1


def test_a_stream_of_small_jobs_does_not_starve_a_large_one(backend, scan):
    large = add_job(backend, scan)
    complete(claim(backend), parts=6)
    for _ in range(12):
        add_job(backend, scan)
        run_through(claim(backend))
    assert state(backend, large) == "succeeded"


def test_a_worker_passes_on_what_it_has_no_room_for(backend, scan):
    for size in (SMALL, MEDIUM, LARGE):
        announce(backend, str(size), memory_bytes=size)
    large = add_job(backend, scan, {"grid": {"shape": [2, 512, 512]}})
    small = add_job(backend, scan)
    assert claim(backend, memory_bytes=SMALL).job.id == small.id
    assert claim(backend, memory_bytes=SMALL) is claim(backend, memory_bytes=MEDIUM) is None
    reconcile_later(backend)
    assert (state(backend, large), queued(backend, memory_bytes=LARGE)) == ("queued", 1)
    assert claim(backend, memory_bytes=LARGE).job.id == large.id


def test_a_slab_that_outgrows_its_planner_finds_a_larger_worker_though_one_has_gone(backend, scan):
    announce(backend, "first", memory_bytes=LARGE)
    add_job(backend, scan)
    claim(backend, memory_bytes=SMALL).complete(parts=1, memory=str(MEDIUM))
    assert claim(backend, memory_bytes=SMALL) is None
    announce(backend, "first", memory_bytes=LARGE, state="gone")
    announce(backend, "second", memory_bytes=MEDIUM)
    reconcile(backend)
    assert claim(backend, memory_bytes=MEDIUM).step == "0"
    assert queued(backend, memory_bytes=LARGE) == 0


def test_a_job_ends_though_every_sender_dies_before_it_sends(backend, scan, unsent):
    job = unsent(add_job, backend, scan)

    def next_lease():
        assert queued(backend) == 0
        reconcile_later(backend)
        return claim(backend)

    unsent(next_lease().release, blameless=True)
    unsent(publish, next_lease())
    unsent(next_lease().start_over, "The files vanish.")
    next_lease()
    unsent(succeed_worker, backend, "w")
    unsent(reconcile_later, backend)
    for step in ("prepare", "0", "finish"):
        lease = next_lease()
        assert lease.step == step
        unsent(publish, lease)
    assert state(backend, job) == "succeeded"


def test_a_job_is_accepted_though_its_task_cannot_be_sent(cluster, backend, scan, monkeypatch):
    send = Dispatcher.send
    with monkeypatch.context() as patch:
        patch.setattr(Dispatcher, "send", lambda *both: (cluster.kill_broker(), send(*both)))
        try:
            job = add_job(backend, scan)
        finally:
            cluster.start_broker()
    assert queued(backend) == 0
    reconcile_later(backend)
    assert claim(backend).job.id == job.id


def test_a_task_that_died_with_its_worker_keeps_its_turn(backend, scan):
    first, *_ = (add_job(backend, scan) for _ in range(4))
    fetch(backend)
    run_through(claim(backend))
    reconcile(backend)
    reconcile(backend)
    assert queued(backend) == 2  # Its worker may yet claim it.
    reconcile_later(backend)
    assert queued(backend) == 3
    assert claim(backend).job.id == first.id


def test_a_task_that_was_never_sent_is_found_in_a_queue_that_never_empties(backend, scan, unsent):
    for _ in range(3):
        add_job(backend, scan)
    job = unsent(add_job, backend, scan)
    for _ in range(6):
        add_job(backend, scan)
        reconcile_later(backend)
        run_through(claim(backend))
    assert state(backend, job) == "succeeded"


def test_purged_queues_are_filled_again_in_order_and_once(backend, scan):
    jobs = [add_job(backend, scan) for _ in range(4)]
    backend.jobs.cancel(jobs.pop(1).id, OWNER)
    assert backend.jobs.get(jobs[1].id, OWNER).queue_position == 2
    assert read_statistics(backend.broker).waiting_steps == {"any": 3}
    assert backend.broker.redis.zcard(Lane().backlog) == 3
    with backend.dispatcher.app.connection() as link:
        assert link.default_channel.queue_purge(shared_queues("any")[0]) == 4
    for _ in range(3):
        reconcile_later(backend)
    assert queued(backend) == 3
    assert [claim(backend).job.id for _ in jobs] == [job.id for job in jobs]


def test_a_task_that_comes_twice_or_too_late_gets_nothing(backend, scan):
    _, cancelled, deleted = (add_job(backend, scan) for _ in range(3))
    task = fetch(backend)
    lease = Lease.claim(backend, task, "w", MEMORY_BYTES)
    assert Lease.claim(backend, task, "another", MEMORY_BYTES) is None
    assert Lease.claim(backend, replace(task, step="finish"), "another", MEMORY_BYTES) is None
    # The same claim again, after a reply was lost.
    assert Lease.claim(backend, task, "w", MEMORY_BYTES, lease.token).attempt == 1
    backend.jobs.cancel(cancelled.id, OWNER)
    backend.jobs.delete(deleted.id, OWNER)
    assert claim(backend) is None
    assert state(backend, cancelled) == "cancelled"


def test_what_an_api_of_format_1_has_queued_is_adopted_in_order(backend, scan, unsent):
    """As during an upgrade. test_stored.py opens a whole folder of that format."""
    redis = backend.broker.redis
    started = add_job(backend, scan)
    unsent(publish, claim(backend), parts=3)
    first, second = (unsent(add_job, backend, scan) for _ in range(2))
    redis.delete(*redis.keys("tomoserve:waiting*"), *redis.keys("tomoserve:sent*"))
    redis.hset("tomoserve:lanes", "any", 5)
    redis.zadd("tomoserve:lane:any:oldest", {started.id: 1})
    redis.zadd("tomoserve:lane:any:new", {first.id: 2, second.id: 3})
    for job, steps in ((started, "012"), (first, ["prepare"]), (second, ["prepare"])):
        redis.rpush(f"tomoserve:{job.id}:pending", *steps)
    for _ in range(2):
        reconcile_later(backend)
    assert queued(backend) == 5
    assert [backend.jobs.get(job.id, OWNER).queue_position for job in (first, second)] == [1, 2]
    while lease := claim(backend):
        publish(lease)
    assert {state(backend, job) for job in (started, first, second)} == {"succeeded"}
