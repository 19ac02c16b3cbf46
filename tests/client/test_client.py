import socket

import h5py
import httpx
import numpy as np
import pytest

import tomoserve
from testkit.examples import projections
from testkit.relay import relay_to
from testkit.rest import ENDLESS
from tomoserve import Client, InputError, TomoserveError
from tomoserve.client import uploads

FBP = {"method": {"name": "fbp"}, "geometry": {"pixel_mm": 0.5}}


@pytest.fixture
def relay(service):
    with relay_to(service.url) as relay:
        yield relay


@pytest.fixture
def client(relay):
    with Client(relay.url) as client:
        yield client


def on_array(client, job=FBP):
    return {**job, "inputs": {"scan": client.upload(projections(rows=4))}}


def test_an_array_gives_what_it_gives_in_process(client, tmp_path):
    job = {**FBP, "geometry": {"angles_deg": np.arange(60) * 3.0, "pixel_mm": np.float32(0.5)}}
    job_id = client.submit(on_array(client, job))
    client.download(job_id, tmp_path / "out.npy")
    expected = tomoserve.run(projections(rows=4), client.report(job_id)["job"]).array
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), expected)
    assert [path.name for path in tmp_path.iterdir()] == ["out.npy"]


def test_a_job_takes_the_geometry_objects_that_run_takes(client):
    geometry = tomoserve.ParallelBeam(angles_deg=np.arange(60) * 3.0, rows=4, columns=64)
    job = {**FBP, "geometry": geometry, "grid": tomoserve.Grid(shape=(4, 20, 20))}
    assert client.wait(client.submit(on_array(client, job)))["result"]["shape"] == [4, 20, 20]


def test_the_first_metric_arrives_while_the_job_runs(client):
    # On the scan's own small grid, a fast machine gets through every iteration in seconds.
    job_id = client.submit(on_array(client, {**ENDLESS, "grid": {"shape": [4, 256, 256]}}))
    try:
        first = next(event for event in client.events(job_id) if event.type == "metrics")
        assert first.data["values"]["residual"] > 0
        assert client.status(job_id)["state"] == "running"
    finally:
        client.cancel(job_id)
    with pytest.raises(TomoserveError, match="cancelled"):
        client.wait(job_id)


def test_events_resume_without_loss_or_repeat(client, relay):
    job_id = client.submit(on_array(client, {"method": {"name": "cgls"}}))
    whole = list(client.events(job_id))
    relay.cut_after += [(b"/events", 1200), (b"/events", 0), (b"/events", 1300)]
    assert list(client.events(job_id)) == whole
    assert not relay.cut_after
    assert list(client.events(job_id, after=whole[2].id)) == whole[3:]
    assert list(client.events(job_id, after=whole[-1].id)) == []


def test_a_submission_whose_answer_is_lost_runs_once(client, relay, service):
    job = on_array(client, {**FBP, "label": "answer lost"})
    relay.cut_after.append((b"POST /v1/jobs", 0))
    job_id = client.submit(job)
    listed = httpx.get(f"{service.url}/v1/jobs", params={"label": "answer lost"}).json()["items"]
    assert not relay.cut_after
    assert [item["id"] for item in listed] == [job_id]


def test_a_download_resumes_after_its_last_byte(client, relay, tmp_path):
    job_id = client.submit(on_array(client))
    client.download(job_id, tmp_path / "whole.npy")
    relay.cut_after += [(b"/result", 20_000), (b"/result", 20_000)]
    client.download(job_id, tmp_path / "pieces.npy")
    assert (tmp_path / "pieces.npy").read_bytes() == (tmp_path / "whole.npy").read_bytes()
    assert sum(b"Range: bytes=" in request for request in relay.requests) == 2


def test_a_linked_file_comes_along(client, tmp_path):
    (tmp_path / "frames").mkdir()
    with h5py.File(tmp_path / "frames" / 'det "1" ü.h5', "w") as file:
        file["data"] = projections(rows=2)
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/data"] = h5py.ExternalLink('frames/det "1" ü.h5', "data")
    (tmp_path / "unrelated.npy").touch()
    sent = []
    scan = client.upload(tmp_path / "scan.h5", progress=lambda *done: sent.append(done))
    record = client.wait(client.submit({**FBP, "inputs": {"scan": scan}}))
    assert record["result"]["shape"] == [2, 64, 64]
    assert sent[-1][0] == sent[-1][1]


def test_files_of_the_same_name_keep_their_folders(tmp_path):
    for name in ("a", "b"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "IM1").touch()
    assert list(uploads.gather([tmp_path / "a", tmp_path / "b" / "IM1"])) == ["a/IM1", "b/IM1"]


def test_a_refusal_names_its_field(client):
    with pytest.raises(InputError) as refusal:
        client.submit(on_array(client, {**FBP, "geometry": {"pixel_mm": -1}}))
    assert refusal.value.field == "geometry.pixel_mm"
    with pytest.raises(TomoserveError, match="job"):
        client.status("job_" + "0" * 24)


def test_what_is_no_input_or_no_job_is_refused(client):
    for source in ({"scan": "scan.h5"}, [[1.0, 2.0]], tomoserve.run(projections(), FBP)):
        with pytest.raises(InputError, match="a path, a list of paths or a NumPy array"):
            client.upload(source)
    with pytest.raises(InputError, match="A job is a dict"):
        client.submit("fbp")


def test_an_address_where_nothing_listens_is_named():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        url = f"127.0.0.1:{held.getsockname()[1]}"
        with pytest.raises(TomoserveError, match=f"Cannot reach http://{url} "):
            Client(f"user:secret@{url}", patience_s=0).status("job")
