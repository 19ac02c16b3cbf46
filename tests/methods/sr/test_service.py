import numpy as np
import pytest
from scipy import ndimage

from testkit.service import start_service
from tomoserve import Client, quality


@pytest.mark.slow
def test_the_service_trains_beats_cubic_and_applies_its_model(foam, scanned, tmp_path):
    method = {"name": "sr", "steps": 200, "depth": 8, "slices": 5}
    method["regions"] = [{"geometry": {"source_to_axis_mm": 150}}]
    with start_service(tmp_path / "data") as service, Client(service.url) as client:
        inputs = {role: client.upload(scan.projections) for role, scan in scanned.items()}
        geometry = scanned["scan"].geometry
        job = client.submit({"inputs": inputs, "geometry": geometry, "method": method})
        events = list(client.events(job))
        report = client.report(job)
        client.download(job, tmp_path / "result.npy")
        client.download(job, tmp_path / "before.npy", artefact="before")
        client.download(job, tmp_path / "model.safetensors", artefact="model")

        inputs = {"volume": f"{job}/before", "model": client.upload(tmp_path / "model.safetensors")}
        applied = client.submit({"inputs": inputs, "method": {"name": "sr"}})
        client.download(applied, tmp_path / "applied.npy")

    assert any(kind == "metrics" and "validation_loss" in str(data) for kind, data, _ in events)
    assert report["findings"]["training"]["mse_ratio"] < 0.8
    result = np.load(tmp_path / "result.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "applied.npy"), result)
    cubic = ndimage.zoom(np.load(tmp_path / "before.npy"), 2, grid_mode=True, mode="nearest")
    truth, region = foam.volume(80, 0.5).array, report["findings"]["regions"][0]
    unseen = np.ones(truth.shape, bool)
    start = 2 * np.array(region["start"])
    unseen[tuple(map(slice, start, start + region["shape"]))] = False
    errors = [quality.squared_error(image[unseen], truth[unseen]) for image in (result, cubic)]
    assert errors[0] < 0.85 * errors[1]
