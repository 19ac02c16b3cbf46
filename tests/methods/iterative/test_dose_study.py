import numpy as np

from testkit.iterative import BODY, setting
from tomoserve import Client, run


def test_a_dose_study_through_the_service_equals_one_in_process(service, tmp_path):
    truth = BODY.sample(setting()[1], 2)
    simulate = {"method": {"name": "project", "photons": 3000}, "grid": {"voxel_mm": 2}}
    method = {"name": "tv", "iterations": 5, "regions": {"background": {"radius_mm": 6}}}
    solve = {"method": method, "grid": {"shape": truth.shape, "voxel_mm": 2}}
    with Client(service.url) as client:
        volume = client.upload(truth)
        scan = client.submit(simulate | {"inputs": {"volume": volume}})
        client.wait(scan)
        job = client.submit(solve | {"inputs": {"scan": scan, "reference": volume}})
        streamed = [event.data for event in client.events(job) if event.type == "metrics"]
        client.download(job, tmp_path / "tv.npy")
        findings = client.report(job)["findings"]
    local = run({"scan": run(truth, simulate).data, "reference": truth}, solve)
    np.testing.assert_array_equal(np.load(tmp_path / "tv.npy"), local.array)
    assert findings["regions"] == local.report["findings"]["regions"]
    assert findings["psnr_db"] > 25
    assert "psnr_db" in str(streamed[-1])
