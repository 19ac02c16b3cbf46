"""Trying a slice, sweeping a setting, and running a batch."""

import re

import numpy as np
import pytest

from testkit.examples import ANGLES
from testkit.service import wait_for
from tomoserve import ParallelBeam, io
from tomoserve.data import Scan
from tomoserve.phantoms import Phantom, ellipse


def write_scan(path, rows=1, axis_column=31.5):
    """A disc with a dense spot right of and above its centre, denser in each row."""
    shapes = [ellipse(0.01, (10, 10)), ellipse(0.03, (2, 2), (5, 3))]
    geometry = ParallelBeam(angles_deg=ANGLES, columns=64, pixel_mm=0.5, axis_column=axis_column)
    values = Phantom(shapes).project(geometry) * (1 + np.arange(rows, dtype="f4")[:, None] / 16)
    stated = {"beam": "parallel", "angles_deg": ANGLES.tolist(), "pixel_mm": 0.5}
    io.write(Scan(projections=values, geometry=stated), path)
    return path


def listed(visit, name):
    return visit.page.request.get(f"{visit.url}/v1/jobs", params={"name": name}).json()["items"]


def test_from_a_measured_scan_to_its_run_at_a_swept_centre_in_six_clicks(visit, real_data):
    page, earlier = visit.page, {job["id"] for job in listed(visit, "Trial slice")}
    visit.drop(real_data("tooth") / "tooth.h5")
    trial = visit.trial()
    visit.expect(page.locator("dl[aria-label='From the data']")).to_contain_text(
        re.compile(r"Centre of rotation29[56]")
    )
    visit.expect(trial.locator(".scalebar")).to_contain_text(" px")
    visit.expect(trial.locator(".warnings")).to_contain_text("Set “Pixel size”.")
    visit.press("Sweep Centre of rotation")
    centres = visit.trial().locator(".chips button")
    visit.expect(centres).to_have_count(11)
    negative = []  # a wrong centre leaves dark arcs
    for at in (0, 5, 10):
        centres.nth(at).hover()
        visit.expect(trial.locator(".place")).to_contain_text(
            f"{centres.nth(at).inner_text()}Slice"
        )
        greys = visit.greys(1)
        middle = greys[len(greys) // 4 : -len(greys) // 4, greys.shape[1] // 3 :]
        negative.append((middle[:, : greys.shape[1] // 3] == 0).mean())
    assert negative[1] < min(negative[0], negative[2]) / 2
    best = float(centres.nth(5).inner_text())
    centres.nth(5).click()
    job_id = visit.start()
    assert visit.clicks <= 6
    visit.await_state("Succeeded")
    job = visit.client.status(job_id)
    assert job["job"]["geometry"] == {"axis_column": best} and abs(best - 296) < 1
    assert job["result"]["shape"] == [2, 640, 640]
    visit.expect(page.get_by_role("heading", level=1)).to_have_text("tooth.h5")
    assert visit.download("TIFF").suggested_filename == "tooth-fbp.tif"
    wait_for(lambda: {job["id"] for job in listed(visit, "Trial slice")} <= earlier, 30, 0.2)


def test_twenty_scans_run_in_four_clicks_and_each_finds_its_centre(visit, tmp_path):
    visit.allowed, page = "422", visit.page
    centres = {f"rod-{n}.h5": 27 + n / 2 for n in range(20)}
    paths = [write_scan(tmp_path / name, axis_column=centre) for name, centre in centres.items()]
    (broken := tmp_path / "rod-3b.h5").write_bytes(paths[0].read_bytes()[:500])
    visit.drop(*paths, broken)
    visit.expect(page.get_by_role("alert")).to_contain_text("rod-3b.h5 is left out")
    centre, shared = visit.field("geometry.axis_column"), page.locator(".launch .warning")
    centre.fill("30")
    visit.expect(shared).to_contain_text("All 20 scans get the centre of rotation 30")
    centre.fill("")
    visit.expect(shared).to_have_count(0)
    visit.press("Start 20 jobs")
    visit.expect(page.locator("tbody a", has_text="rod-")).to_have_text(list(centres)[::-1])
    assert visit.clicks <= 4
    for job in listed(visit, "rod-"):
        found = visit.client.report(visit.client.wait(job["id"])["id"])["findings"]
        assert found["axis_column"] == pytest.approx(centres[job["name"]], abs=0.2)


def test_the_slice_and_the_crop_are_picked_on_the_pictures(visit, tmp_path):
    visit.allowed, page = "422", visit.page
    visit.drop(write_scan(tmp_path / "tall.h5", rows=64))
    trial, views = visit.trial(), page.locator(".card .viewer")
    visit.expect(trial.locator(".place")).to_contain_text("Slice 32 ")
    views.get_by_role("slider").fill("7")
    visit.expect(views.locator(".place")).to_contain_text("View 7 ")
    visit.drag(views.locator(".pane"), *[(0.5, 16.5 / 64)] * 2)
    visit.expect(trial.locator(".place")).to_contain_text("Slice 16 ")
    visit.press("Sinograms")
    visit.expect(views.locator(".place")).to_contain_text("Row 16 ")

    page.get_by_text("Grid", exact=True).click()
    visit.field("grid.shape").fill("64")
    visit.expect(trial.locator(".cover")).to_contain_text("“Shape” under Grid: Has too few numbers")
    visit.press("Start job")
    visit.expect(page.locator(".fault")).to_have_text(re.compile("^Has too few numbers; give one"))
    visit.field("grid.shape").fill("")
    visit.trial()
    visit.press("Crop")
    visit.drag(trial.locator(".pane"), (36.5 / 64, 18.5 / 64), (49.5 / 64, 29.5 / 64))
    visit.expect(page.get_by_role("button", name="Remove the crop")).to_be_visible()
    visit.trial().locator(".pane").hover()
    value, place = trial.locator(".probe > *").all_text_contents()
    cropped = visit.result(visit.start())
    whole = visit.result(visit.run({"method": {"name": "fbp"}}, scan=tmp_path / "tall.h5"))
    np.testing.assert_allclose(cropped, whole[:, 18:30, 36:50], atol=2e-3)
    voxel = tuple(int(part.split()[1]) for part in place.split(","))
    assert voxel[0] == 16
    assert float(value.split()[0]) == pytest.approx(cropped[voxel], rel=1e-3)

    page.go_back()
    visit.expect(visit.trial().locator(".place")).to_contain_text("Slice 16 ")
    visit.field("geometry.pixel_mm").fill("0.1")
    visit.expect(trial.get_by_text("The crop was removed")).to_be_visible()
    visit.expect(visit.field("grid.shape")).to_have_value("")


def test_a_form_outlives_back_and_a_reload_and_is_saved_without_its_patient(visit, tmp_path):
    page = visit.page
    visit.drop(write_scan(tmp_path / "kept.h5"))
    visit.press("Sweep Filter")
    visit.trial().get_by_role("button", name="hann", exact=True).click()
    page.get_by_text("Output", exact=True).click()
    visit.field("output.patient.name").fill("Doe^Jane")
    page.get_by_label("Name of these settings").fill("smooth")
    visit.press("Save")
    page.get_by_role("link", name="Datasets").click()
    visit.expect(page.locator("tbody tr").first).to_contain_text("kept.h5")
    page.go_back()
    visit.expect(visit.field("output.patient.name")).to_have_value("Doe^Jane")
    assert "Doe" not in page.evaluate("JSON.stringify([history.state, localStorage])")
    visit.trial()
    page.reload()
    visit.expect(visit.field("method.filter")).to_have_value('"hann"')

    page.get_by_role("link", name="Datasets").click()
    page.get_by_role("link", name="kept.h5").click()
    visit.expect(visit.field("method.filter")).to_have_value("")
    page.get_by_label("Load saved settings").select_option("smooth")
    assert visit.client.status(visit.start())["job"]["method"] == {"name": "fbp", "filter": "hann"}


def test_a_sweep_waits_for_its_default_and_takes_another_range(visit, tmp_path):
    visit.drop(write_scan(tmp_path / "swept.h5"))
    visit.choose("mar")
    visit.trial().get_by_label("Renew").uncheck()
    visit.choose("cgls")
    visit.press("Sweep Iterations")
    values = visit.page.locator(".chips button")
    visit.expect(values).to_have_count(9)
    for label, text in (("From", "1"), ("To", "4,5"), ("Step", "1")):
        visit.page.locator(".sweep").get_by_label(label).fill(text)
    visit.press("Try")
    visit.expect(values).to_have_text(["1", "2", "3", "4"])
    visit.trial().get_by_role("slider", name="Swept value").fill("1")
    visit.press("Use 2")
    visit.expect(visit.field("method.iterations")).to_have_value("2")
