import random
from contextlib import suppress

import pytest

from testkit.cluster import OWNER, add_job, events_of
from testkit.service import wait_for
from tests.service.playing import claim, complete, lapse, run_through, tickets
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


def test_a_job_of_one_part_stays_on_its_worker(backend, scan):
    job = add_job(backend, scan)
    lease, steps = claim(backend), []
    while lease:
        steps.append(lease.step)
        assert claim(backend, "another") is None
        lease = complete(lease)
    assert steps == ["prepare", "0", "finish"]
    assert states(backend, job) == ["queued", "running", "succeeded"]


def test_whoever_completes_the_last_part_finishes(backend, scan):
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
    run_through(heir)
    record = backend.jobs.get(job.id, OWNER)
    assert (record.result_token, record.warnings) == (heir.token, [])


def test_finished_parts_are_not_redone(backend, scan):
    add_job(backend, scan)
    complete(claim(backend), parts=3)
    complete(claim(backend))
    lapse(backend, claim(backend))
    take_back(backend)
    assert [claim(backend).step, claim(backend).step, claim(backend)] == ["1", "2", None]


def test_completing_twice_after_a_lost_reply_counts_once(backend, scan):
    job = add_job(backend, scan)
    lease = claim(backend)
    while lease:
        following, again = complete(lease), complete(lease)
        assert (following and following.step) == (again and again.step)
        lease = following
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


def test_lost_tickets_are_issued_again_and_spare_ones_withdrawn(backend, scan):
    jobs = [add_job(backend, scan) for _ in range(3)]
    backend.broker.redis.delete("tomoserve:queue:any")
    reconcile(backend)
    assert tickets(backend) == 3
    backend.jobs.cancel(jobs[1].id, OWNER)
    assert tickets(backend) == 2
    assert backend.jobs.get(jobs[2].id, OWNER).queue_position == 2


@pytest.mark.parametrize("parts", [1, 3])
def test_a_small_job_passes_large_ones(backend, scan, parts):
    for _ in range(2):
        add_job(backend, scan)
    while (lease := claim(backend)).step != "5":
        complete(lease, parts=100)
    small, claims = add_job(backend, scan), 0
    while not backend.jobs.get(small.id, OWNER).ended:
        run_through(claim(backend), parts)
        claims += 1
    assert claims <= 3 * parts


def test_a_stream_of_small_jobs_does_not_starve_a_large_one(backend, scan):
    large = add_job(backend, scan)
    complete(claim(backend), parts=6)
    for _ in range(12):
        add_job(backend, scan)
        run_through(claim(backend))
    assert backend.jobs.get(large.id, OWNER).state == "succeeded"


def test_a_worker_leaves_what_it_has_no_room_for(backend, scan):
    large = add_job(backend, scan, {"grid": {"shape": [2, 512, 512]}})
    small = add_job(backend, scan)
    assert claim(backend, memory_bytes=1 << 20).job.id == small.id
    assert claim(backend, memory_bytes=1 << 20) is None
    assert claim(backend).job.id == large.id


def test_a_part_that_outgrows_its_planner_goes_to_a_larger_worker(backend, scan):
    add_job(backend, scan)
    assert claim(backend).complete(parts=1, memory=str(2 << 20), elsewhere=True) is None
    assert claim(backend, memory_bytes=1 << 20) is None
    assert claim(backend, memory_bytes=2 << 20).step == "0"


@pytest.mark.parametrize("seed", range(3))
def test_any_order_of_mishaps_ends_each_job_once_and_leaks_nothing(backend, scan, seed):
    chance, held = random.Random(seed), []
    jobs = [add_job(backend, scan) for _ in range(10)]
    while any(read_statistics(backend.broker).jobs[state] for state in ("queued", "running")):
        held += filter(None, [claim(backend)])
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
    reconcile(backend)
    redis = backend.broker.redis
    assert (tickets(backend), redis.zcard("tomoserve:leases")) == (0, 0)
    backend.datasets.delete(scan, OWNER)
    for job in jobs:
        backend.jobs.delete(job.id, OWNER)
    assert redis.keys("*job_*") + redis.keys("*ds_*") + redis.keys("*index*") == []
