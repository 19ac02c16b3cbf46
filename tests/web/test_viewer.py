"""Looking at results."""

import numpy as np
import pytest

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
