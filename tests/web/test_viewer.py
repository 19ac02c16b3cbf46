"""Looking at results."""

import numpy as np
import pytest
from PIL import Image

from testkit.rest import disc_scan
from tomoserve import io
from tomoserve.data import Volume
from tomoserve.io import dicom
from tomoserve.samples import SAMPLES

UNCHANGED = {"method": {"name": "mar"}}  # without metal, its result is its input


@pytest.fixture
def numbered(tmp_path):
    """9 slices of 4 mm, of 12 x 16 pixels of 1 mm. A voxel's HU say where it is."""
    k, j, i = np.indices((9, 12, 16), np.float32)
    volume = Volume(voxels=200 * k + 16 * j + i - 1000, spacing_mm=(4, 1, 1), unit="HU")
    io.write(volume, tmp_path / "numbered.zip")
    return tmp_path / "numbered.zip"


def read_at(visit, pane, x, y):
    """(HU, slice, row, column) under a point, given as shares of the pane."""
    box = pane.bounding_box()
    pane.hover(position={"x": x * box["width"], "y": y * box["height"]})
    value, place = pane.locator(".probe > *").all_text_contents()
    return int(value.split()[0]), *(int(part.split()[1]) for part in place.split(","))


def test_slices_planes_window_and_zoom(visit, numbered):
    page, pane = visit.page, visit.look_at(visit.run(UNCHANGED, volume=numbered))
    page.get_by_label("What to show").select_option("Result")
    place = pane.locator(".place")
    visit.expect(place).to_contain_text("Slice 4 ")
    assert sum("/slice?" in url for url in visit.requests) == 2  # one for each side of the wipe
    value, index, row, column = read_at(visit, pane, 0.4, 0.3)
    assert (value, index) == (200 * 4 + 16 * row + column - 1000, 4)

    page.mouse.wheel(0, -100)
    visit.expect(place).to_contain_text("Slice 5 ")
    pane.press("Home")
    visit.expect(place).to_contain_text("Slice 0 ")
    assert read_at(visit, pane, 0.4, 0.3) == (value - 800, 0, row, column)

    pane.press("S")
    visit.expect(place).to_contain_text("Column 8 ")
    value, index, row, column = read_at(visit, pane, 0.52, 0.98)
    assert (value, index, column) == (16 * row + 8 - 1000, 0, 8)

    pane.press("c")
    visit.expect(place).to_contain_text("Row 6 ")
    value, index, row, column = read_at(visit, pane, 0.52, 0.02)
    assert (value, index, row) == (200 * 8 + 16 * 6 + column - 1000, 8, 6)
    page.get_by_label("Window width").fill("1")
    page.get_by_label("Window level").fill("-2000")
    page.keyboard.press("Enter")
    white = visit.greys() > 127
    assert white.any(0).sum() / white.any(1).sum() == pytest.approx(16 / 36, rel=0.02)
    pane.press("+")
    assert (visit.greys() > 127).any(0).sum() == pytest.approx(1.25 * white.any(0).sum(), rel=0.02)
    page.get_by_label("Window preset").select_option("Lung")
    visit.expect(place).to_contain_text("W 1500  L -600 HU")
    page.get_by_label("Window width").fill("2,000")
    page.keyboard.press("Enter")
    visit.expect(page.get_by_label("Window width")).to_have_value("1500")


def test_a_dicom_folder_goes_through_mar_and_the_wipe_moves(visit, tmp_path):
    _, files = SAMPLES["mar"].write(tmp_path)
    dicom.write_series(io.read(files["volume"]), tmp_path / "patient" / "series")
    page = visit.page
    visit.drop(tmp_path / "patient")
    visit.choose("mar")
    visit.field("method.algorithm").select_option(label="interpolate")
    visit.start()
    visit.await_state("Succeeded")
    page.wait_for_selector(".note.place div")
    wipe, box = page.get_by_role("slider", name="wipe"), page.locator(".pane").bounding_box()
    wipe.press("End")
    before = visit.greys()
    wipe.press("Home")
    after = visit.greys()
    assert (before != after).mean() > 0.05
    wipe.press("ArrowRight")
    wipe.hover()
    page.mouse.down()
    page.mouse.move(box["x"] + 0.6 * box["width"], box["y"] + 100)
    page.mouse.up()
    visit.expect(wipe).to_have_attribute("aria-valuenow", "60")
    mixed, split = visit.greys().astype(int), round(0.6 * before.shape[1])
    assert np.abs(mixed - before)[:, : split - 2].max() <= 1
    assert np.abs(mixed - after)[:, split + 2 :].max() <= 1

    page.get_by_label("What to show").select_option("Metal mask")
    page.wait_for_selector(".note.place div")
    red, _, blue = np.moveaxis(np.array(Image.open(visit.download("PNG").path()))[..., :3], 2, 0)
    hu = io.read(files["volume"]).array
    middle = hu[len(hu) // 2]
    assert (red != blue)[middle == middle.max()].all()
    assert (red != blue).mean() < 0.03


def test_two_jobs_scroll_together_on_a_tablet(open_page, service, numbered):
    visit = open_page(service.url, viewport=(768, 1024))
    for label in ("pair one", "pair two"):
        visit.run({**UNCHANGED, "label": label}, volume=numbered)
    page = visit.go("#/jobs")
    for label in ("pair one", "pair two"):
        page.get_by_label(f"Compare {label}").check()
    visit.press("Compare two")
    page.wait_for_selector(".note.place div")
    page.locator(".pane").last.press("End")
    visit.expect(page.locator(".note.place")).to_contain_text(["Slice 8 ", "Slice 8 "])
    assert page.evaluate("document.documentElement.scrollWidth") <= 768


def test_a_stack_can_be_scrolled_beside_a_single_slice(visit, numbered):
    single = visit.run({"method": {"name": "denoise"}}, volume=np.eye(16, dtype=np.float32))
    page = visit.go(f"#/compare/{single}/{visit.run(UNCHANGED, volume=numbered)}")
    page.get_by_role("slider", name="Slice").fill("7")
    visit.expect(page.locator(".note.place").last).to_contain_text("Slice 7 ")
    visit.press("Coronal")
    visit.expect(page.locator(".note.place").last).to_contain_text("Row 6 ")


def test_a_sample_runs_in_one_click_and_its_phases_differ(visit):
    page = visit.go()
    page.get_by_role("button", name=SAMPLES["ct4d"].title).click()
    visit.await_state("Succeeded")
    page.wait_for_selector(".note.place div")
    visit.press("Coronal")
    visit.expect(page.locator(".note.place")).to_contain_text("Row 48 ")
    at_rest = visit.greys()
    page.get_by_role("slider", name="Phase").fill("3")
    visit.expect(page.locator(".note.place")).to_contain_text("Phase")
    visit.expect(page.locator(".note.place")).not_to_contain_text("Phase 0")
    assert (np.abs(visit.greys() - at_rest.astype(int)) > 50).mean() > 0.005


def test_three_planes_of_a_patient_are_linked_lettered_and_measured(visit, tmp_path):
    k, j, i = np.indices((9, 40, 40), np.float32)
    hu = 100 * k + j + 5 * i
    io.write(Volume(voxels=hu, spacing_mm=(2, 0.5, 0.5), unit="HU"), path := tmp_path / "ramp.zip")
    patient = {"name": "Doe^<b>Jane", "id": "7"}
    job = {**UNCHANGED, "output": {"patient": patient, "series_description": "Ramp"}}
    page, panes = visit.page, visit.look_at(visit.run(job, volume=path))
    page.get_by_label("What to show").select_option("Result")
    visit.press("All three")
    letters = [["A", "L", "P", "R"], ["S", "L", "I", "R"], ["S", "P", "I", "A"]]
    for pane, expected in zip(panes.all(), letters, strict=True):  # clockwise from the top
        visit.expect(pane.locator(".letters span")).to_have_text(expected)
    axial = panes.first
    visit.expect(axial.locator(".patient")).to_contain_text("Doe <b>Jane · 7")
    visit.expect(axial.locator(".patient")).to_contain_text("Ramp")
    visit.drag(axial, (0.5, 0.5), (30.5 / 40, 10.5 / 40))
    visit.expect(page.locator(".place")).to_contain_text(["Slice 4 ", "Row 10 ", "Column 30 "])

    visit.press("Region")
    visit.drag(axial, (0.25, 0.25), (0.75, 0.75))
    inside = hu[4][np.hypot(j[4] - 19.5, i[4] - 19.5) <= 10]
    figures = f"{inside.mean():.1f} ± {inside.std(ddof=1):.1f} HU"
    visit.expect(axial.locator(".figure.region")).to_contain_text(figures)
    visit.press("Ruler")
    visit.expect(page.locator(".profile")).to_be_visible()
    visit.drag(axial, (4.5 / 40, 4.5 / 40), (28.5 / 40, 36.5 / 40))
    length = float(axial.locator(".figure.length").inner_text().removesuffix(" mm"))
    assert length == pytest.approx(20, abs=0.1)
    ends = [str(int(hu[4, 36, 28])), "HU", str(int(hu[4, 4, 4]))]
    visit.expect(page.locator(".profile .levels span")).to_have_text(ends)

    width = page.get_by_label("Window width")
    before, band = float(width.input_value()), page.locator(".histogram .band").bounding_box()
    page.mouse.move(band["x"] + band["width"] - 1, band["y"] + 10)
    page.mouse.down()
    page.mouse.move(band["x"] + band["width"] / 2, band["y"] + 10)
    page.mouse.up()
    assert float(width.input_value()) == pytest.approx(before / 2, abs=2)


def test_a_reconstruction_is_shown_and_saved_as_it_was_scanned(visit, tmp_path):
    np.save(path := tmp_path / "disc.npy", disc_scan(rows=16) / 100)  # denser in each row
    job_id = visit.run({"method": {"name": "fbp"}}, scan=path)
    page, pane = visit.page, visit.look_at(job_id)
    volume = visit.result(job_id)
    visit.expect(page.locator(".scalebar")).to_contain_text(" px")
    visit.expect(page.locator(".side")).to_contain_text("Set “Pixel size”.")
    visit.expect(page.locator(".side")).not_to_contain_text("geometry.")

    pane.press("c")
    visit.expect(pane.locator(".place")).to_contain_text("Row 16 ")
    fields = [page.get_by_label(f"Window {name}") for name in ("width", "level")]
    for field, value in zip(fields, ("0.002001", "-0.0001234"), strict=True):
        field.fill(value)
        field.press("Enter")
        assert field.evaluate("(input) => input.scrollWidth <= input.clientWidth")
    fields[1].fill("0.001")
    pane.press("ArrowUp")
    visit.expect(pane.locator(".place")).to_contain_text("Row 17 ")
    shown = visit.greys()
    column = shown[:, shown.shape[1] // 2]
    assert (np.diff(column[column > 0][2:-2].astype(int)) >= 0).all()  # the first row is on top
    saved = visit.download("PNG")
    assert saved.suggested_filename == "disc-fbp-row-17.png"
    expected = np.clip((volume[:, 17] - 0.001) / 0.002001 + 0.5, 0, 1) * 255
    assert np.abs(np.array(Image.open(saved.path()))[..., 0] - expected).max() <= 1

    box, touch = pane.bounding_box(), page.context.new_cdp_session(page)
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    for step, offsets in (
        ("Start", [-30]),
        ("Move", [-50]),  # the first finger is always a little early
        ("Start", [-50, 50]),
        ("Move", [-100, 100]),
        ("End", []),
    ):
        fingers = [{"x": x + offset, "y": y, "id": n} for n, offset in enumerate(offsets)]
        touch.send("Input.dispatchTouchEvent", {"type": f"touch{step}", "touchPoints": fingers})
    visit.expect(page.get_by_label("Fit the image")).to_have_text("2×")  # noqa: RUF001
    assert [field.input_value() for field in fields] == ["0.002001", "0.001"]


def test_a_comparison_gives_the_settings_that_differ_and_the_difference(visit, examples):
    scan = visit.client.upload(examples / "scan.h5")
    jobs = [{"method": {"name": "fbp", "filter": name}} for name in ("ramp", "hann")]
    ids = [visit.client.submit(job | {"inputs": {"scan": scan}}) for job in jobs]
    a, b = map(visit.result, ids)
    page = visit.go(f"#/compare/{ids[0]}/{ids[1]}")
    visit.expect(page.locator("td")).to_have_text(["Method › Filter", "ramp", "hann"])  # noqa: RUF001
    page.get_by_label("What to show").select_option("Difference")
    page.wait_for_selector(".note.place div")
    visit.drag(page.locator(".pane"), *[(52.5 / 64, 20.5 / 64)] * 2)
    value = float(page.locator(".probe strong").inner_text().split()[0])
    assert value == pytest.approx((b - a)[1, 20, 52], rel=0.01)
