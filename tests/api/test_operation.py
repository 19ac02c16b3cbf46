import asyncio
import os
import time

import pytest
from prometheus_client.parser import text_string_to_metric_families

from testkit.rest import body, disc_scan, finish, npy, problem
from tests.api.in_process import api_with
from tomoserve.methods.registry import METHODS
from tomoserve_api.offload import isolated
from tomoserve_api.problems import Problem


def samples(client):
    families = text_string_to_metric_families(client.get("/metrics").text)
    return {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}


def test_metrics_count_jobs_waits_workers_and_requests(client, finished):
    found = samples(client)
    assert found["tomoserve_broker_up",] == 1
    assert found["tomoserve_workers", "idle"] + found["tomoserve_workers", "busy"] == 1
    assert ("tomoserve_waiting_steps", "any") in found
    assert any(key[0] == "tomoserve_device_busy" and "cpu" in key for key in found)
    for key in (
        ("tomoserve_jobs", "succeeded"),
        ("tomoserve_job_wait_seconds_count", "fbp"),
        ("tomoserve_job_run_seconds_count", "fbp"),
        ("tomoserve_http_requests_total", "GET", "/v1/jobs/{id}", "200"),
    ):
        assert found[key] >= 1


def test_without_its_broker_the_api_lives_and_says_503(tmp_path):
    with api_with(data_dir=tmp_path, redis_url=f"unix://{tmp_path}/none") as api:
        body(api.get("/healthz"))
        problem(api.get("/readyz?exclude=workers"), 503)
        assert [api.head(probe).status_code for probe in ("/healthz", "/readyz")] == [200, 503]
        refused = api.get("/v1/jobs")
        assert "broker" in problem(refused, 503)["detail"]
        assert refused.headers["retry-after"]
        assert samples(api)["tomoserve_broker_up",] == 0


def test_with_a_full_disk_uploads_get_507_and_results_can_still_be_fetched(service, finished):
    with api_with(data_dir=service.data_dir, reserve_mb=1 << 40) as api:
        problem(api.post("/v1/datasets", files={"files": npy(disc_scan())}), 507)
        assert "disk" in problem(api.get("/readyz"), 503)["detail"]
        body(api.get("/readyz?exclude=disk"))
        assert api.get(f"/v1/jobs/{finished['id']}/result").status_code == 200


def test_without_a_live_worker_the_service_is_not_ready(service, tmp_path):
    empty = service.backend.broker.url.partition("?")[0] + "?db=1"
    with api_with(data_dir=tmp_path, redis_url=empty) as api:
        assert "worker" in problem(api.get("/readyz"), 503)["detail"]
        body(api.get("/readyz?exclude=workers"))


def test_a_reader_that_crashes_fails_only_its_own_request():
    async def crash_then_work():
        with pytest.raises(Problem, match="crashed"):
            await isolated("read", os._exit, 1)
        return await isolated("read", os.getppid)

    assert asyncio.run(crash_then_work()) == os.getpid()


def test_slow_reading_of_large_uploads_holds_up_no_submission():
    async def submit_beside_slow_readers():
        slow = [asyncio.create_task(isolated("read", time.sleep, 200)) for _ in range(4)]
        await isolated("submit", os.getpid)
        unfinished = sum(not task.done() for task in slow)
        for task in slow:
            task.cancel()
        await asyncio.gather(*slow, return_exceptions=True)
        return unfinished

    assert asyncio.run(submit_beside_slow_readers()) == 4


def test_methods_workers_and_samples_give_the_page_what_it_needs(client):
    offered = body(client.get("/v1/methods"))
    assert [item["name"] for item in offered["items"]] == list(METHODS)
    assert offered["items"][0]["roles"][0]["kind"] == "scan"
    assert offered["schema"]["required"] == ["method"]
    assert [worker["device"] for worker in body(client.get("/v1/workers"))["items"]] == ["cpu"]
    assert "fbp" in [item["name"] for item in body(client.get("/v1/samples"))["items"]]
    sample = body(client.post("/v1/samples/fbp"), 201)
    assert sample["datasets"][0]["kind"] == "scan"
    finish(client, body(client.post("/v1/jobs", json=sample["job"]), 202)["id"])
    problem(client.post("/v1/samples/none"), 404)


@pytest.mark.parametrize("path", ["/", "/docs", "/static/js/main.js", "/v1/jobs", "/nowhere"])
def test_every_answer_carries_a_strict_policy(client, path):
    response = client.get(path)
    assert response.status_code == (404 if path == "/nowhere" else 200)
    policy = response.headers["content-security-policy"]
    assert policy.startswith("default-src 'none'")
    assert "unsafe" not in policy


def test_a_wrong_method_is_told_every_right_one(client):
    response = client.put("/v1/jobs")
    problem(response, 405)
    assert set(response.headers["allow"].split(", ")) >= {"GET", "POST"}
