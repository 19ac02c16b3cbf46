import json
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from testkit.rest import (
    ENDLESS,
    FBP,
    body,
    disc_scan,
    events,
    finish,
    npy,
    post_form,
    problem,
    upload,
)

CONE = {"beam": "cone", "source_to_axis_mm": 400, "source_to_detector_mm": 800}


def dataset_ids(client):
    return {item["id"] for item in body(client.get("/v1/datasets?limit=500"))["items"]}


def test_files_sent_with_a_job_take_their_roles_and_go_with_it(client, finished):
    files = {
        "files": ("scan.npy", npy(disc_scan())),
        "reference": ("truth.npy", client.get(f"/v1/jobs/{finished['id']}/result").content),
        "job": ("job.json", json.dumps(FBP).encode("utf-16")),
    }
    response = client.post("/v1/jobs", files=files)
    job = finish(client, body(response, 202)["id"])
    assert response.headers["location"] == f"/v1/jobs/{job['id']}"
    inputs = job["job"]["inputs"]
    assert body(client.get(f"/v1/datasets/{inputs['reference']}"))["name"] == "truth.npy"

    again = body(client.post("/v1/jobs", json=job["job"]), 202)
    assert client.delete(f"/v1/jobs/{again['id']}").status_code == 204
    assert set(inputs.values()) <= dataset_ids(client)
    assert client.delete(f"/v1/jobs/{job['id']}").status_code == 204
    assert not set(inputs.values()) & dataset_ids(client)
    problem(client.get(f"/v1/jobs/{job['id']}"), 404)


def test_a_result_is_the_input_of_another_job(client, finished):
    job = {"method": {"name": "project"}, "inputs": {"volume": finished["id"]}}
    job["geometry"] = {"views": 10}
    result = finish(client, body(client.post("/v1/jobs", json=job), 202)["id"])["result"]
    assert (result["kind"], result["shape"][:2]) == ("scan", [10, 3])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_job_saved_on_windows_is_the_same_job(client, scan, encoding):
    job = {**FBP, "inputs": {"scan": scan}, "label": "Zähne"}
    text = json.dumps(job, indent=2, ensure_ascii=False).replace("\n", "\r\n")
    headers = {"content-type": "application/x-www-form-urlencoded"}
    response = client.post("/v1/jobs", content=text.encode(encoding), headers=headers)
    assert body(response, 202)["job"] == job


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"method": {"name": "magic"}}, "method.name"),
        ({"method": {"name": "sirt", "iteratons": 3}}, "method.iteratons"),
        ({"method": {"name": "sirt", "iterations": 50_000}}, "method.iterations"),
        ({"geometry": {"angles_deg": [0, 90]}}, "geometry.angles_deg"),
        ({"geometry": {"beam": "fan"}}, "geometry.source_to_axis_mm"),
        ({"grid": {"shape": [32768, 32768, 32768]}, "geometry": CONE}, "grid.shape"),
        ({"inputs": {"scan": "ds_" + "0" * 24}}, "inputs.scan"),
        ({"inputs": {}}, "inputs.scan"),
        ({"device": "cuda"}, "device"),
        ({"label": "\ud800"}, "label"),
    ],
)
def test_a_wrong_job_is_refused_at_submission_by_its_field(client, scan, change, field):
    job = {**FBP, "inputs": {"scan": scan}, **change}
    assert problem(client.post("/v1/jobs", content=json.dumps(job)), 422)["field"] == field


def test_every_wrong_field_is_named(client):
    job = {**FBP, "geometry": {"pixel_mm": -1}, "grid": {"voxel_mm": "fine"}}
    errors = problem(client.post("/v1/jobs", json=job), 422)["errors"]
    assert [error["field"] for error in errors] == ["geometry.pixel_mm", "grid.voxel_mm"]
    assert "line 1" in problem(client.post("/v1/jobs", content="{'a': 1}"), 422)["detail"]


def test_a_refused_form_keeps_no_dataset(client):
    before = dataset_ids(client)
    wrong = {**FBP, "geometry": {"angles_deg": [0, 90]}}
    assert problem(post_form(client, wrong, disc_scan()), 422)["field"] == "geometry.angles_deg"
    no_job = client.post("/v1/jobs", files={"files": npy(disc_scan())})
    assert problem(no_job, 422)["field"] == "job"
    assert dataset_ids(client) == before


def test_a_wrong_job_is_refused_before_the_large_upload_behind_it(client):
    with socket.create_connection((client.base_url.host, client.base_url.port), 60) as sender:
        sender.sendall(
            b"POST /v1/jobs HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99000000\r\n"
            b"Content-Type: multipart/form-data; boundary=b\r\n\r\n--b\r\n"
            b'Content-Disposition: form-data; name="job"\r\n\r\n{"metod": {}}\r\n--b\r\n'
            b'Content-Disposition: form-data; name="files"; filename="a"\r\n\r\n' + bytes(1 << 20)
        )
        assert sender.recv(100).startswith(b"HTTP/1.1 422")


def test_repeats_of_an_idempotency_key_give_one_job_and_another_body_is_refused(client, scan):
    job, key = {**FBP, "inputs": {"scan": scan}}, {"Idempotency-Key": "json"}
    with ThreadPoolExecutor(2) as pool:
        answers = list(pool.map(lambda _: client.post("/v1/jobs", json=job, headers=key), range(4)))
    assert len({body(answer, 202)["id"] for answer in answers}) == 1
    other = client.post("/v1/jobs", json={**job, "label": "other"}, headers=key)
    assert problem(other, 422)["field"] == "Idempotency-Key"


def test_the_files_of_a_form_count_towards_its_idempotency(client):
    key = {"Idempotency-Key": "form"}
    first = body(post_form(client, FBP, disc_scan(), headers=key), 202)
    before = dataset_ids(client)
    assert body(post_form(client, FBP, disc_scan(), headers=key), 202)["id"] == first["id"]
    problem(post_form(client, FBP, 2 * disc_scan(), headers=key), 422)
    assert dataset_ids(client) == before


def test_events_replay_from_the_start_or_from_an_id(client, finished):
    every = list(events(client, finished["id"]))
    states = [data["state"] for _, name, data in every if name == "state"]
    assert states == ["queued", "running", "succeeded"]
    for after in (2, len(every)):
        resumed = events(client, finished["id"], headers={"Last-Event-ID": str(after)})
        assert list(resumed) == every[after:]


def test_a_running_job_streams_its_curve_holds_its_input_and_can_be_cancelled(client):
    scan = upload(client, disc_scan(views=180, rows=8, columns=256))["id"]
    job = {**ENDLESS, "inputs": {"scan": scan}}
    first, second = (body(client.post("/v1/jobs", json=job), 202)["id"] for _ in range(2))
    assert body(client.post(f"/v1/jobs/{second}/cancel"))["state"] == "cancelled"
    stream, seen = events(client, first), set()
    while not seen >= {"metrics", "preview"}:
        seen.add(next(stream)[1])

    latecomer = events(client, first, headers={"Last-Event-ID": "1"})
    assert next(latecomer) == (2, "state", {"state": "running", "error": None})

    url = f"/v1/jobs/{first}"
    assert body(client.get(url))["state"] == "running"
    assert client.get(f"{url}/preview.png").content.startswith(b"\x89PNG")
    assert "residual" in client.get(f"{url}/metrics.csv").text.splitlines()[0]
    assert "running" in problem(client.get(f"{url}/result"), 409)["detail"]
    assert first in problem(client.delete(f"/v1/datasets/{scan}"), 409)["detail"]
    waiting = body(client.post("/v1/jobs", json=job), 202)
    assert (waiting["state"], waiting["queue_position"]) == ("queued", 1)
    assert client.delete(f"/v1/jobs/{waiting['id']}").status_code == 204

    assert body(client.post(f"{url}/cancel"))["state"] == "cancelled"
    assert list(stream)[-1][1:] == ("state", {"state": "cancelled", "error": None})
    ids = [id for id, _, _ in latecomer]
    assert ids == list(range(3, ids[-1] + 1))
    assert client.delete(f"/v1/datasets/{scan}").status_code == 204


def test_jobs_are_paged_newest_first_and_filtered(client, scan):
    job = {**FBP, "inputs": {"scan": scan}}
    ids = [
        body(client.post("/v1/jobs", json={**job, "label": f"Paged {n}"}), 202)["id"]
        for n in range(3)
    ]
    finish(client, ids[-1])
    page = body(client.get("/v1/jobs", params={"label": "paged", "limit": 2}))
    rest = body(client.get("/v1/jobs", params={"label": "paged", "cursor": page["next"]}))
    assert [item["id"] for item in page["items"] + rest["items"]] == ids[::-1]
    for other in ({"method": "tv"}, {"state": "failed"}):
        assert not body(client.get("/v1/jobs", params={"label": "paged", **other}))["items"]
    assert problem(client.get("/v1/jobs?state=done"), 422)["field"] == "state"
