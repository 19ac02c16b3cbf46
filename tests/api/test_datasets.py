import io
import json
import pickle
import socket
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from testkit.rest import body, disc_scan, npy, problem, upload
from testkit.service import wait_for
from tomoserve_api.problems import Problem
from tomoserve_api.transfer.uploads import relative_name


def folders(service):
    return set((service.data_dir / "datasets").iterdir())


def stored_names(service, dataset):
    folder = service.data_dir / "datasets" / dataset["id"]
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())


def test_a_dataset_is_described_listed_and_deleted(client, service):
    dataset = upload(client, disc_scan(), "Müller <b>.npy")
    assert (dataset["name"], dataset["files"], dataset["kind"]) == ("Müller <b>.npy", 1, "scan")
    assert dataset["content"]["shape"] == [24, 3, 32]
    assert dataset["methods"][0] == "fbp"
    url = f"/v1/datasets/{dataset['id']}"
    assert body(client.get(url)) == dataset
    assert body(client.get("/v1/datasets?limit=1"))["items"] == [dataset]
    as_volume = body(client.get(url, params={"kind": "volume"}))
    assert "mar" in as_volume["methods"]
    assert "fbp" not in as_volume["methods"]
    assert client.delete(url).status_code == 204
    problem(client.get(url), 404)
    assert not stored_names(service, dataset)


def test_folders_are_kept_and_files_of_one_name_both_survive(client, service):
    names = ["a/b/scan.npy", "a\\notes.bin", "x.bin", "x.bin"]
    files = [("files", (name, npy(disc_scan()) if "npy" in name else b"\0")) for name in names]
    dataset = body(client.post("/v1/datasets", files=files), 201)
    assert stored_names(service, dataset) == [
        "a/b/scan.npy",
        "a/notes.bin",
        "repeat-2/x.bin",
        "x.bin",
    ]


@pytest.mark.parametrize(
    ("sent", "kept"),
    [("/data/a.h5", "data/a.h5"), ("C:/scans/a", "scans/a"), ("./a\0b", "a_b"), ("", "file")],
)
def test_a_name_stays_inside_its_upload(sent, kept):
    assert relative_name(sent) == Path(kept)


@pytest.mark.parametrize("sent", ["../a", "a\\..\\..\\b", "a/" * 40 + "b"])
def test_a_name_that_climbs_or_burrows_is_refused(sent):
    with pytest.raises(Problem):
        relative_name(sent)


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ([("files", ("a.npy", pickle.dumps([1])))], "pickle"),
        ([("files", ("a.npy", npy(disc_scan())[:500]))], "truncated"),
        ([("files", ("a" * 300, b"x"))], "too long"),
        ([("files", ("a", b"x")), ("files", ("a/b", b"x"))], "name of a folder"),
        ([("file", ("a.npy", b"x"))], "'files'"),
        ([("files", (None, b"scan.h5"))], "put @ before"),
    ],
)
def test_a_wrong_upload_names_its_cause_and_leaves_nothing(client, service, files, cause):
    before = folders(service)
    assert cause in problem(client.post("/v1/datasets", files=files), 422)["detail"]
    assert folders(service) <= before


def test_a_body_that_is_no_whole_form_is_refused(client):
    problem(client.post("/v1/datasets", content=npy(disc_scan())), 415)
    request = client.build_request("POST", "/v1/datasets", files={"files": npy(disc_scan())})
    headers = {"content-type": request.headers["content-type"]}
    cut = client.post("/v1/datasets", content=request.read()[:-20], headers=headers)
    assert "last boundary" in problem(cut, 400)["detail"]
    problem(client.post("/v1/datasets", content=b"nonsense", headers=headers), 400)


def test_an_upload_goes_to_disk_as_it_comes_blocks_nobody_and_goes_with_its_sender(client, service):
    before = folders(service)
    with socket.create_connection((client.base_url.host, client.base_url.port)) as sender:
        sender.sendall(
            b"POST /v1/datasets HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99000000\r\n"
            b"Content-Type: multipart/form-data; boundary=b\r\n\r\n--b\r\n"
            b'Content-Disposition: form-data; name="files"; filename="big"\r\n\r\n' + bytes(3 << 20)
        )
        (draft,) = wait_for(lambda: folders(service) - before)
        wait_for(lambda: (draft / "big").exists() and (draft / "big").stat().st_size > 2 << 20)
        assert upload(client, disc_scan())["kind"] == "scan"
    wait_for(lambda: not draft.exists())


def test_several_arrays_are_listed_and_one_can_be_chosen(client):
    buffer = io.BytesIO()
    np.savez(buffer, first=disc_scan(), second=disc_scan(views=12))
    dataset = body(client.post("/v1/datasets", files={"files": ("a.npz", buffer.getvalue())}), 201)
    assert (dataset["kind"], dataset["choice"], len(dataset["candidates"])) == (None, "array", 2)
    url = f"/v1/datasets/{dataset['id']}"
    assert problem(client.get(f"{url}/slice"), 422)["candidates"] == dataset["candidates"]
    assert body(client.get(url, params={"array": "second"}))["content"]["shape"] == [12, 3, 32]
    assert problem(client.get(url, params={"array": "third"}), 422)["field"] == "array"
    job = {"method": {"name": "fbp"}, "inputs": {"scan": dataset["id"]}}
    assert problem(client.post("/v1/jobs", json=job), 422)["field"] == "read.scan.array"


def test_every_plane_of_every_phase_has_the_raw_values(client):
    volume = np.arange(2 * 4 * 5 * 6, dtype=">i2").reshape(2, 4, 5, 6)
    url = f"/v1/datasets/{upload(client, volume)['id']}/slice"
    planes = {
        "axial": volume[1, 3],
        "coronal": volume[1, ::-1, 3],
        "sagittal": volume[1, ::-1, :, 3],
    }
    for count, (plane, expected) in enumerate(planes.items(), 4):
        response = client.get(url, params={"plane": plane, "index": 3, "phase": 1})
        facts = json.loads(response.headers["Tomoserve-Slice"])
        assert (facts["count"], facts["phases"]) == (count, 2)
        values = np.frombuffer(response.content, "<f4").reshape(facts["shape"])
        np.testing.assert_array_equal(values, expected)
    assert problem(client.get(url, params={"index": 4}), 422)["field"] == "index"
    assert problem(client.get(url, params={"phase": 2}), 422)["field"] == "phase"


def test_the_preview_of_a_scan_with_few_rows_is_its_sinogram(client):
    dataset = upload(client, disc_scan(rows=2))
    response = client.get(f"/v1/datasets/{dataset['id']}/preview.png")
    picture = np.asarray(Image.open(io.BytesIO(response.content)))
    assert picture.shape == (24, 32)
    assert (picture[0, 0], picture[0, 16]) == (0, 255)
