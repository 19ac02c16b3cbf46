"""What jobs and files are called, and what is written beside images."""

from types import SimpleNamespace

import numpy as np
import pytest

from testkit.rest import FBP, body, problem
from tomoserve import Client, io
from tomoserve.data import Placement, Volume
from tomoserve_api.transfer.captions import describe_images
from tomoserve_api.transfer.names import file_stem


def test_a_job_is_named_after_its_input_and_keeps_its_empty_label(client, scan, finished):
    name = body(client.get(f"/v1/datasets/{scan}"))["name"]
    assert (finished["name"], finished["label"]) == (name, "")

    def listed(**query):
        return [job["id"] for job in body(client.get("/v1/jobs", params=query))["items"]]

    assert finished["id"] in listed(name=name.upper(), limit=500)
    assert finished["id"] not in listed(label=name, limit=500)
    for named, stem in ((True, f"{name.partition('.')[0]}-fbp"), (False, finished["id"])):
        answer = client.get(f"/v1/jobs/{finished['id']}/result?format=tiff&named={named}")
        assert answer.headers["content-disposition"] == f'attachment; filename="{stem}.tif"'


@pytest.mark.parametrize(
    ("label", "input_name", "stem"),
    [
        ("", "lung.nii.gz", "lung-fbp"),
        ("", "view_000.tif and 359 more", "view_000-fbp"),
        ("", "rod 2.5", "rod_2.5-fbp"),
        ('../Zahn "ü"\r\n', "a.h5", "Zahn_ü-fbp"),
        ("é" * 200, "", "é" * 60 + "-fbp"),
        ("???", "", "job_1"),
    ],
)
def test_a_file_name_is_one_that_any_system_takes(label, input_name, stem):
    job = SimpleNamespace(id="job_1", method="fbp", label=label, input_name=input_name)
    assert file_stem(job, True) == stem


def test_a_gap_in_a_shape_is_named(client, scan):
    job = {**FBP, "inputs": {"scan": scan}, "grid": {"shape": [None, 16, None]}}
    refusal = problem(client.post("/v1/jobs", json=job), 422)
    assert refusal["detail"] == "grid.shape: Has too few numbers; give one for each axis."


def test_only_its_owner_learns_the_patient_of_a_result(locked, sign_up):
    own, other = sign_up("radiology"), sign_up("physics")
    job = {"method": {"name": "denoise"}, "output": {"patient": {"name": "Doe^Jane", "id": "7"}}}
    with Client(locked.url, api_key=own.secret) as sender:
        images = sender.upload(np.eye(16, dtype=np.float32))
        id = sender.wait(sender.submit(job | {"inputs": {"volume": images}}))["id"]
    caption = body(own.get(f"/v1/jobs/{id}/caption"))
    assert (caption["patient_name"], caption["patient_id"]) == ("Doe^Jane", "7")
    assert caption["directions"] == []
    for route in (f"jobs/{id}", f"datasets/{images}"):
        problem(other.get(f"/v1/{route}/caption"), 404)


@pytest.mark.parametrize(
    ("x", "y", "step", "letters"),
    [
        ((1, 0, 0), (0, 1, 0), (0, 0, 2), ["S", "P", "L"]),
        ((-1, 0, 0), (0, -1, 0), (0, 0, 2), ["S", "A", "R"]),
        ((1, 0, 0), (0, 0.8, -0.6), (0, 0, 2), ["S", "PI", "L"]),
        ((1, 0, 0), (0, 0, -1), (0, 2, 0), ["P", "I", "L"]),
    ],
)
def test_the_letters_follow_the_patient(tmp_path, x, y, step, letters):
    placement = Placement(positions_mm=np.outer(range(3), step), x_direction=x, y_direction=y)
    voxels = np.zeros((3, 4, 4), np.float32)
    volume = Volume(voxels=voxels, spacing_mm=(2, 1, 1), unit="HU", placement=placement)
    io.write(volume, tmp_path / "series.zip")
    caption = describe_images(io.read(tmp_path / "series.zip"))
    assert (caption["directions"], caption["irregular"]) == (letters, "PI" in letters)
