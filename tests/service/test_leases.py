import random
from contextlib import suppress

import pytest

from testkit.cluster import OWNER, add_job, events_of
from testkit.service import wait_for
from tests.service.playing import (
    claim,
    complete,
    fetch,
    lapse,
    publish,
    queued,
    reconcile_later,
)
from tomoserve.service.jobs.leases import LeaseLost
from tomoserve.service.jobs.statistics import read_statistics
from tomoserve.service.jobs.upkeep import reconcile, succeed_worker


@pytest.fixture
def backend(cluster):
    """Its grace after a gap in upkeep is long enough not to be met by accident."""
    return cluster.backend_with(attempts=3, lease_s=600)


def take_back(backend):
    backend.broker.redis.delete("tomoserve:reconciled")
    reconcile(backend)


def states(backend, job):
    return [event["state"] for event in events_of(backend, job.id, "state")]


def test_a_step_has_one_holder(backend, scan):
    job = add_job(backend, scan)
    lease, steps = claim(backend), []
    while lease:
        steps.append(lease.step)
        reconcile_later(backend)
        assert claim(backend, "another") is None
        lease = complete(lease)
    assert steps == ["prepare", "0", "finish"]
    assert states(backend, job) == ["queued", "running", "succeeded"]


def test_finish_follows_whichever_part_is_last(backend, scan):
    job = add_job(backend, scan)
    assert complete(claim(backend), parts=2) is None
    first, second = claim(backend, "a"), claim(backend, "b")
    assert complete(second) is None
    assert backend.jobs.get(job.id, OWNER).progress == 0.5
    assert complete(first).step == "finish"


def test_a_woken_worker_can_publish_nothing(backend, scan):
    job = add_job(backend, scan)
    frozen = claim(backend, "frozen")
    lapse(backend, frozen)
    take_back(backend)
    heir = claim(backend, "heir")
    assert heir.attempt == 2
    for act in (
        lambda: complete(frozen),
        lambda: frozen.fail("no"),
        lambda: frozen.report(warnings=["no"]),
        lambda: frozen.release(blameless=True),
        lambda: frozen.pool_metrics({1: {"objective": 1.0}}),
    ):
        with pytest.raises(LeaseLost):
            act()
    complete(finish := complete(complete(heir)))
    record = backend.jobs.get(job.id, OWNER)
    assert (record.result_token, record.warnings) == (finish.token, [])


def test_finished_parts_are_not_redone(backend, scan):
    add_job(backend, scan)
    complete(claim(backend), parts=3)
    complete(claim(backend))
    lapse(backend, claim(backend))
    take_back(backend)
    assert [claim(backend).step, claim(backend).step, claim(backend)] == ["1", "2", None]


def test_completing_twice_after_a_lost_reply_counts_once(backend, scan):
    job = add_job(backend, scan)
    while lease := claim(backend):
        publish(lease)
        publish(lease)
        assert queued(backend) == (lease.step != "finish")
    assert backend.jobs.get(job.id, OWNER).parts_done == 1
    assert states(backend, job).count("succeeded") == 1


def test_a_step_that_keeps_killing_its_worker_fails_the_job(backend, scan):
    job = add_job(backend, scan)
    for _ in range(3):
        claim(backend, "victim")
        succeed_worker(backend, "victim")
    assert "lost its worker 3 times" in backend.jobs.get(job.id, OWNER).error.detail
    assert claim(backend) is None


@pytest.mark.parametrize("excuse", ["handed back", "checkpointed"])
def test_attempts_that_were_not_the_steps_fault_do_not_count(backend, scan, excuse):
    job = add_job(backend, scan)
    for _ in range(6):
        lease = claim(backend)
        if excuse == "handed back":
            lease.release(blameless=True)
        else:
            lease.report(checkpointed=True)
            succeed_worker(backend, "w")
    assert backend.jobs.get(job.id, OWNER).state == "running"


def test_retries_that_run_out_give_their_own_reason(backend, scan):
    job = add_job(backend, scan)
    for _ in range(3):
        lease = claim(backend)
        lease.release(blameless=False, delay_s=60, stage="waiting", reason="The PACS is away.")
        assert claim(backend) is None
        lapse(backend, lease)
        take_back(backend)
    assert backend.jobs.get(job.id, OWNER).error.detail == "The PACS is away."


def test_waiting_for_room_ends_when_patience_does(backend, scan):
    job = add_job(backend, scan)

    def gives_up():
        claim(backend).release(blameless=True, reason="No room.", patience_s=0.02)
        return backend.jobs.get(job.id, OWNER).error

    assert wait_for(gives_up).detail == "No room."


def test_starting_over_revokes_every_part_and_is_not_done_for_ever(backend, scan):
    job = add_job(backend, scan)
    for _ in range(3):
        complete(claim(backend), parts=3)
        complete(claim(backend))
        finder, other = claim(backend), claim(backend)
        finder.start_over("The files vanish.")
        with pytest.raises(LeaseLost):
            complete(other)
    assert backend.jobs.get(job.id, OWNER).error.detail == "The files vanish."


def test_leases_get_a_grace_after_the_broker_was_away(backend, scan):
    add_job(backend, scan)
    lease = claim(backend)
    lapse(backend, lease)
    backend.broker.redis.set("tomoserve:reconciled", 1)
    reconcile(backend)
    assert complete(lease).step == "0"


@pytest.mark.parametrize("seed", range(3))
def test_any_order_of_mishaps_ends_each_job_once_and_leaks_nothing(backend, scan, seed):
    chance, held = random.Random(seed), []
    jobs = [add_job(backend, scan) for _ in range(10)]
    while any(read_statistics(backend.broker).jobs[state] for state in ("queued", "running")):
        if chance.random() < 0.1:
            fetch(backend)  # by a worker that dies at once
        if chance.random() < 0.2:
            reconcile_later(backend)
        held += filter(None, [claim(backend)])
        if not held:
            continue
        lease, luck = chance.choice(held), chance.random()
        with suppress(LeaseLost):
            if luck < 0.15:
                lapse(backend, lease)
                take_back(backend)
            elif luck < 0.2:
                lease.release(blameless=True)
            elif luck < 0.22:
                backend.jobs.cancel(lease.job.id, OWNER)
            elif luck < 0.9:
                held.remove(lease)
                held += filter(None, [complete(lease, parts=chance.randint(1, 4))])
    for job in jobs:
        assert sum(state not in ("queued", "running") for state in states(backend, job)) == 1
    assert claim(backend) is None
    for _ in range(2):
        reconcile_later(backend)
    redis = backend.broker.redis
    assert (queued(backend), redis.zcard("tomoserve:leases")) == (0, 0)
    assert redis.keys("*:sent*") + redis.keys("*:absent") + redis.keys("*:waiting:*") == []
    backend.datasets.delete(scan, OWNER)
    for job in jobs:
        backend.jobs.delete(job.id, OWNER)
    assert redis.keys("*job_*") + redis.keys("*ds_*") + redis.keys("*index*") == []
