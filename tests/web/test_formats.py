"""Headerless files and further downloads on the page."""

import numpy as np

from testkit.rest import disc_scan
from tomoserve import io


def test_a_headerless_file_is_described_run_and_downloaded(visit, tmp_path):
    page, scan = visit.page, disc_scan()
    scan.astype(">f4").tofile(path := tmp_path / "scan.raw")
    visit.upload(path)
    page.get_by_label("Type of the values").select_option("float32be")
    page.get_by_label("Shape of one file").fill(" x ".join(map(str, scan.shape)))
    page.get_by_label("Shape of one file").press("Tab")
    visit.expect(page.locator(".card .facts")).to_contain_text("float32")
    visit.choose("fbp")
    visit.start()
    visit.await_state("Succeeded")
    with page.expect_download() as download:
        visit.press("OME-Zarr")
    centre = io.read(download.value.path()).array[:, 12:20, 12:20].mean((1, 2))
    np.testing.assert_allclose(centre, [0.01, 0.02, 0.03], rtol=0.03)
