import base64
import hmac
import json
import threading

import pytest

from testkit.bridges import audit_entries
from testkit.dicom import ct_series, jaw, ramp
from testkit.peers import file_bytes, related
from testkit.service import wait_for


@pytest.fixture(scope="module")
def job(site):
    return site.quick | {"inputs": {"volume": site.alice.dataset(ct_series(jaw()))}}


def test_peers_are_listed_by_name_only_and_to_their_owners(alice, site):
    assert alice.get("/v1/peers").json()["items"][0] == {
        "name": "pacs",
        "kind": "dicomweb",
        "pull": True,
        "search": True,
    }
    assert [peer["name"] for peer in site.bob.get("/v1/peers").json()["items"]] == [
        "archive",
        "gone",
        "hook",
    ]


def test_a_job_names_only_peers_that_it_may_use(alice, site, job):
    series = {"study_uid": "1.2", "series_uid": "1.3"}
    for caller, stated, field in (
        (alice, job | {"deliver": [site.elsewhere.url]}, "deliver.0"),
        (alice, job | {"deliver": ["nobody"]}, "deliver"),
        (alice, job | {"method": {"name": "project"}, "deliver": ["pacs"]}, "deliver"),
        (
            site.bob,
            site.quick | {"pull": {"volume": series | {"peer": "pacs"}}},
            "pull.volume.peer",
        ),
        (alice, site.quick | {"pull": {"volume": series | {"peer": "hook"}}}, "pull.volume.peer"),
        (
            alice,
            {"method": {"name": "fbp"}, "pull": {"scan": series | {"peer": "pacs"}}},
            "pull.scan",
        ),
    ):
        answer = caller.post("/v1/jobs", json=stated)
        assert (answer.status_code, answer.json()["field"]) == (422, field)


def test_a_delivery_is_retried_with_the_same_bytes_and_follows_no_redirect(alice, site, pacs, job):
    partly = json.dumps({"00081198": {"vr": "SQ", "Value": [{}]}}).encode()
    pacs.answers += [
        (503, {}, b"Secretname"),
        (307, {"Location": site.elsewhere.url}, b""),
        (202, {}, partly),
        (200, {"Content-Type": "text/html"}, b"<p>Sign in"),
    ]
    id = alice.submit(job | {"deliver": ["pacs"]})
    (delivery,) = alice.delivered(id)["deliveries"]
    assert (delivery["state"], delivery["attempts"], delivery["error"]) == ("delivered", 5, None)
    assert [request.files for request in pacs.seen] == [pacs.seen[0].files] * 5
    assert (pacs.seen[0].path, len(pacs.seen[0].images)) == ("/web/studies", 3)
    assert (
        pacs.seen[0].headers["authorization"] == f"Basic {base64.b64encode(b'me:hunter2').decode()}"
    )
    assert not site.elsewhere.seen
    done = {"owner": "alice", "action": "deliver", "job": id, "state": "delivered"}.items()
    assert wait_for(lambda: any(done <= entry.items() for entry in audit_entries(site.running)))


def test_a_failed_delivery_costs_neither_the_result_nor_the_other_peers(alice, site, archive, job):
    archive.statuses += [0, 0xA700, 0xB000]
    id = alice.submit(job | {"deliver": ["gone", "archive"]})
    gone, stored = alice.delivered(id)["deliveries"]
    assert gone["state"] == "failed"
    assert "'gone' cannot be reached" in gone["error"]
    assert (stored["state"], stored["attempts"]) == ("delivered", 2)
    assert (len(archive.images), len({image.SOPInstanceUID for image in archive.images})) == (4, 3)
    assert alice.get(f"/v1/jobs/{id}/result").status_code == 200
    assert not site.running.backend.broker.redis.exists(f"tomoserve:{id}:holds")


def test_a_webhook_on_request_is_signed(alice, site, pacs, job):
    id = alice.submit(job)
    assert alice.job(id)["deliveries"] == []
    assert site.bob.post(f"/v1/jobs/{id}/deliveries", json={"peer": "hook"}).status_code == 404
    answer = alice.post(f"/v1/jobs/{id}/deliveries", json={"peer": "hook"})
    assert (answer.status_code, answer.json()["state"]) == (202, "pending")
    alice.delivered(id)
    ((_, headers, body),) = (vars(request).values() for request in pacs.seen)
    signed = f"{headers['webhook-id']}.{headers['webhook-timestamp']}.".encode() + body
    signature = base64.b64encode(hmac.digest(b"0123456789abcdef", signed, "sha256")).decode()
    assert headers["webhook-signature"] == f"v1,{signature}"
    assert alice.get(json.loads(body)["data"]["result_path"]).status_code == 200


def test_a_webhook_is_told_of_a_failure_and_an_archive_is_not(alice, site, pacs):
    pull = {"volume": {"peer": "gone", "accession_number": "SECRET-17"}}
    id = alice.submit(site.quick | {"pull": pull, "deliver": ["archive", "hook"]})
    assert alice.job(id)["state"] == "failed"
    wait_for(lambda: alice.job(id)["deliveries"] and alice.job(id)["deliveries"][0]["finished"])
    assert [(d["peer"], d["state"]) for d in alice.job(id)["deliveries"]] == [("hook", "delivered")]
    (notice,) = (json.loads(request.body) for request in pacs.seen)
    assert (notice["type"], notice["data"]["id"]) == ("job.failed", id)
    assert "'gone' cannot be reached" in notice["data"]["error"]["detail"]
    assert "SECRET" not in str(notice)


def test_a_pull_is_retried_when_it_breaks_off(alice, site, pacs):
    series = ct_series(jaw())
    content_type, body = related(map(file_bytes, series))
    whole = (200, {"Content-Type": content_type}, body)
    pacs.answers += [(200, whole[1], body[: body.rindex(b"--edge\r\n")]), whole]
    named = {"study_uid": series[0].StudyInstanceUID, "series_uid": series[0].SeriesInstanceUID}
    done = alice.job(alice.submit(site.quick | {"pull": {"volume": named | {"peer": "pacs"}}}))
    assert done["result"]["shape"] == [3, 64, 64]
    assert pacs.seen[1].path == "/web/studies/{study_uid}/series/{series_uid}".format(**named)


@pytest.mark.parametrize(
    ("peer", "status", "words"),
    [
        ("pacs", 404, "does not have that series"),
        ("pacs", 401, "check its credentials"),
        ("pacs", 302, "never followed"),
        ("pacs", 200, "more than the limit"),
        ("gone", 200, "cannot be reached"),
        ("archive", 200, "does not offer C-GET"),
    ],
)
def test_a_pull_that_cannot_work_fails_its_job_with_the_reason(
    alice, site, pacs, peer, status, words
):
    content_type, body = related(map(file_bytes, ct_series(ramp(21))))
    pacs.answers += [(status, {"Content-Type": content_type, "Location": site.elsewhere.url}, body)]
    pull = {"volume": {"peer": peer, "study_uid": "1.2", "series_uid": "1.3"}}
    failed = alice.job(alice.submit(site.quick | {"pull": pull, "deliver": ["archive"]}))
    assert words in failed["error"]["detail"]
    assert failed["deliveries"] == []
    assert (
        alice.post(f"/v1/jobs/{failed['id']}/deliveries", json={"peer": "hook"}).status_code == 409
    )


def test_deliveries_and_arriving_series_survive_the_death_of_worker_and_broker(
    alice, site, pacs, job, let_time_pass
):
    started = len(alice.jobs("patient"))
    alice.stow(ct_series(jaw()), "/dicomweb/presets/patient/studies").raise_for_status()
    killed = threading.Event()
    pacs.answers.append(lambda: killed.wait(120) and (500, {}, b""))
    id = alice.submit(job | {"deliver": ["pacs"]})
    wait_for(lambda: pacs.seen)
    assert site.running.backend.broker.redis.smembers(f"tomoserve:{id}:holds") == {"delivery"}
    for process in site.running.processes("worker") + site.running.processes("broker"):
        process.kill()
    killed.set()
    wait_for(lambda: len(pacs.seen) == 2)
    assert alice.delivered(id)["deliveries"][0]["state"] == "delivered"
    assert [request.files for request in pacs.seen] == [pacs.seen[0].files] * 2
    let_time_pass()
    assert len(alice.jobs("patient")) == started + 1
