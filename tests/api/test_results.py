import csv
import io
import json

import numpy as np
import psutil
import pytest

from testkit.rest import body, disc_scan, events, finish, post_form, problem
from tomoserve.io import read
from tomoserve_api.transfer.downloads import csv_text, npy_stream


def array(response):
    assert response.status_code == 200, response.text
    return np.load(io.BytesIO(response.content))


@pytest.fixture(scope="module")
def url(finished):
    return f"/v1/jobs/{finished['id']}"


@pytest.fixture(scope="module")
def volume(client, url):
    return array(client.get(f"{url}/result"))


def test_the_result_is_the_disc(volume, finished):
    assert list(volume.shape) == finished["result"]["shape"] == [3, 32, 32]
    np.testing.assert_allclose(volume[:, 12:20, 12:20].mean((1, 2)), [0.01, 0.02, 0.03], rtol=0.03)


@pytest.mark.parametrize(
    "format", ["nifti", "tiff", "h5", "dicom", "nrrd", "zarr", "tiff16", "tiff_folder"]
)
def test_each_format_holds_the_result_and_resumes(client, url, volume, format, tmp_path):
    whole = client.get(f"{url}/result", params={"format": format})
    assert isinstance(json.loads(whole.headers["Tomoserve-Warnings"]), list)
    path = tmp_path / whole.headers["content-disposition"].split('"')[1]
    path.write_bytes(whole.content)
    np.testing.assert_allclose(read(path, "volume").array, volume, atol=1e-5)
    headers = {"Range": "bytes=100-", "If-Range": whole.headers["etag"]}
    rest = client.get(f"{url}/result", params={"format": format}, headers=headers)
    assert (rest.status_code, rest.content) == (206, whole.content[100:])


def test_a_misspelt_parameter_is_refused_and_a_foreign_one_passed_over(client, url, volume):
    for typed, meant in {"artifact": "artefact", "Format": "format", "fromat": "format"}.items():
        refusal = problem(client.get(f"{url}/result", params={typed: "tiff"}), 422)
        assert refusal["field"] == typed and f"'{meant}'" in refusal["detail"]
    assert "'state'" in problem(client.get("/v1/jobs?status=failed"), 422)["detail"]
    np.testing.assert_array_equal(array(client.get(f"{url}/result?_=17&nocache=1")), volume)


def test_wrong_requests_for_a_result(client, url):
    size = client.head(f"{url}/result").headers["content-length"]
    beyond = client.get(f"{url}/result", headers={"Range": f"bytes={size}-"})
    problem(beyond, 416)
    assert beyond.headers["content-range"] == f"bytes */{size}"
    assert "'nifti'" in problem(client.get(f"{url}/result?format=jpeg"), 422)["detail"]
    problem(client.get(f"{url}/result?artefact=../data"), 404)


def test_a_slice_says_its_spacing_and_unit(client, url, volume):
    response = client.get(f"{url}/slice", params={"plane": "sagittal"})
    facts = json.loads(response.headers["Tomoserve-Slice"])
    assert (facts["spacing_mm"], facts["unit"], facts["index"]) == ([2, 1], "1/mm", 16)
    assert response.content == volume[::-1, :, 16].tobytes()


def test_the_report_resubmitted_gives_the_same_result(client, url, volume):
    again = body(client.post("/v1/jobs", json=body(client.get(f"{url}/report"))["job"]), 202)
    finish(client, again["id"])
    np.testing.assert_array_equal(array(client.get(f"/v1/jobs/{again['id']}/result")), volume)


def test_the_curves_have_a_row_an_iteration(client):
    job = {"method": {"name": "cgls", "iterations": 4, "tolerance": 0}}
    id = finish(client, body(post_form(client, job, disc_scan()), 202)["id"])["id"]
    rows = list(csv.DictReader(io.StringIO(client.get(f"/v1/jobs/{id}/metrics.csv").text)))
    assert [row["iteration"] for row in rows] == ["1", "2", "3", "4"]
    assert float(rows[-1]["residual"]) < float(rows[0]["residual"])


def test_a_column_named_like_a_formula_stays_text():
    assert csv_text([{"iteration": 1, "=A1,b": -2.0}]) == 'iteration,"\'=A1,b"\r\n1,-2.0\r\n'


def test_a_finished_slab_is_downloaded_while_the_rest_runs(sign_up):
    client = sign_up("slabs")
    job = {"method": {"name": "sirt", "iterations": 100, "tolerance": 0}}
    id = body(post_form(client, job, disc_scan(30, 1600, 96) / 1600), 202)["id"]
    try:
        slab = next(data for _, name, data in events(client, id) if name == "slab")
        values = array(client.get(f"/v1/jobs/{id}/slabs/{slab['index']}"))
        listed = body(client.get(f"/v1/jobs/{id}/slabs"))["slabs"]
        problem(client.get(f"/v1/jobs/{id}/slabs/{len(listed) - 1}"), 409)
        problem(client.get(f"/v1/jobs/{id}/slabs/{len(listed)}"), 404)
    finally:
        client.delete(f"/v1/jobs/{id}")
    assert listed[slab["index"]]["finished"]
    expected = 0.01 * np.arange(slab["start"] + 1, slab["stop"] + 1) / 1600
    np.testing.assert_allclose(values[:, 40:56, 40:56].mean((1, 2)), expected, rtol=0.03)


def test_slabs_of_a_succeeded_job_tile_its_result(client, url, volume):
    slabs = body(client.get(f"{url}/slabs"))["slabs"]
    parts = [array(client.get(f"{url}/slabs/{slab['index']}")) for slab in slabs]
    np.testing.assert_array_equal(np.concatenate(parts), volume)


def test_streaming_a_mapped_slab_leaves_it_out_of_memory(tmp_path):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.float32, (2, 100, 512, 512))
    size, blocks = npy_stream(np.load(tmp_path / "a.npy", mmap_mode="r")[:, 20:])
    process = psutil.Process()
    before = process.memory_info().rss
    sizes, memory = zip(*((len(block), process.memory_info().rss) for block in blocks), strict=True)
    assert sum(sizes) == size > 160 << 20
    assert max(memory) - before < 40 << 20
