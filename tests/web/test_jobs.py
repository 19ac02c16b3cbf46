"""Submitting and watching."""

import json
import re
import shlex
import subprocess

import numpy as np

from testkit.examples import projections
from testkit.relay import relay_to
from testkit.rest import ENDLESS
from testkit.service import wait_for


def curve_length(page):
    # In one call, since the line is replaced whenever it is drawn.
    chart = page.locator("[data-metric=residual]")
    return chart.evaluate("(chart) => chart.querySelector('polyline').points.length")


def last_iteration(page):
    label = page.locator("[data-metric=residual] svg").get_attribute("aria-label")
    return int(label.split(" to ")[1].split(",")[0])


def test_a_measured_scan_converges_on_screen_and_is_downloaded(visit, real_data):
    page = visit.page
    visit.upload(next(real_data("tooth").glob("*.h5")))
    visit.expect(page.locator(".card .facts")).to_contain_text("181 × 2 × 640")  # noqa: RUF001
    offered = page.locator(".method code:first-of-type").all_text_contents()
    assert "osem" in offered
    assert "denoise" not in offered
    visit.choose("sirt")
    # A job that can end may do so before the page has drawn twice.
    page.get_by_text("More sirt parameters").click()
    for name in ("iterations", "tolerance"):
        visit.field(f"method.{name}").fill(str(ENDLESS["method"][name]))
    endless = visit.start()
    try:
        seen = curve_length(page)
        wait_for(lambda: curve_length(page) > seen)
        visit.await_state("Running")
    finally:
        visit.client.cancel(endless)
    page.get_by_role("link", name="Run again with changes").click()
    visit.field("method.iterations").fill("2")
    job_id = visit.start()
    visit.await_state("Succeeded")
    with page.expect_download() as download:
        visit.press("NumPy")
    assert np.load(download.value.path()).shape == (2, 640, 640)
    assert abs(visit.client.report(job_id)["job"]["geometry"]["axis_column"] - 296) < 1.5


def test_watching_survives_a_reload_and_a_dropped_connection(open_page, service):
    with relay_to(service.url) as relay:
        visit = open_page(relay.url)
        visit.allowed = "net::ERR_"
        job = {**ENDLESS, "inputs": {"scan": visit.client.upload(projections(8, 256))}}
        running, waiting = visit.client.submit(job), None
        try:
            page = visit.go(f"#/jobs/{running}")
            visit.expect(page.get_by_alt_text("The current image")).to_be_visible()
            seen = last_iteration(page)
            page.reload()
            wait_for(lambda: last_iteration(page) > seen)
            relay.drop_all()
            wait_for(lambda: page.title() and b"Last-Event-ID" in b"".join(relay.requests))
            seen = last_iteration(page)
            wait_for(lambda: last_iteration(page) > seen)

            waiting = visit.client.submit(job)
            visit.go(f"#/jobs/{waiting}")
            # An earlier test's last trial slice may be waiting too.
            visit.expect(page.get_by_text(re.compile(r"Position \d in the queue"))).to_be_visible()
            for job_id in (waiting, running):
                visit.go(f"#/jobs/{job_id}").get_by_role("link", name=job_id).wait_for()
                visit.press("Cancel job")
                visit.await_state("Cancelled")
                assert visit.client.status(job_id)["state"] == "cancelled"
        finally:
            for job_id in filter(None, (waiting, running)):
                visit.client.cancel(job_id)
        page.close()


def test_a_busy_service_is_asked_again(visit, examples):
    job_id = visit.run({"method": {"name": "cgls"}}, scan=examples / "scan.h5")
    visit.allowed = "503"
    for route in (f"**/{job_id}", "**/events", "**/slice?*"):
        visit.page.route(route, lambda request: request.fulfill(status=503), times=1)
    visit.look_at(job_id)
    visit.expect(visit.page.locator("[data-metric=residual]")).to_be_visible()
    visit.expect(visit.page.get_by_text("Trying again")).to_have_count(0)


def test_a_wrong_file_is_explained_and_the_next_one_is_taken(visit, tmp_path, examples):
    visit.allowed = "422"
    (wrong := tmp_path / "letter.pdf").write_bytes(b"%PDF-1.7\n\x00\x01\x02")
    visit.upload(wrong)
    visit.expect(visit.page.get_by_role("alert")).to_contain_text("letter.pdf")
    visit.page.locator("input[multiple]").set_input_files(examples / "scan.h5")
    visit.expect(visit.page.locator(".card .name")).to_have_text("scan.h5")


def test_an_error_appears_at_its_field_even_where_that_is_folded(visit, examples):
    visit.allowed, page = "422", visit.page
    visit.upload(examples / "sinogram.npy")
    visit.field("geometry.pixel_mm").fill("1,250")
    visit.press("Start job")
    visit.expect(page.locator(".fault")).to_contain_text("Write 1.25 or 1250.")
    visit.field("geometry.pixel_mm").fill("0,25")
    visit.field("geometry.angles_deg").select_option("list")
    page.get_by_label("List of angles").fill("theta = np.array([0., 1.5,\n    3.])")
    visit.expect(page.get_by_text("Read as 0, 1.5, 3", exact=True)).to_be_visible()
    page.get_by_label("List of angles").fill("Angle\n" + "\n".join(f"{3 * n},5" for n in range(60)))
    grid = page.get_by_text("Grid", exact=True)
    grid.click()
    visit.field("grid.voxel_mm").fill("-1")
    grid.click()
    visit.press("Start job")
    visit.expect(page.locator('[data-field="grid.voxel_mm"] .fault')).to_be_visible()
    visit.expect(visit.field("grid.voxel_mm")).to_be_focused()
    visit.field("grid.voxel_mm").fill("")
    job = visit.client.status(visit.start())["job"]
    assert job["geometry"] == {"pixel_mm": 0.25, "angles_deg": [3 * n + 0.5 for n in range(60)]}
    assert "grid" not in job


def test_one_of_several_arrays_is_chosen(visit, tmp_path):
    np.savez(tmp_path / "two.npz", first=projections(), second=projections(rows=2))
    visit.upload(tmp_path / "two.npz")
    visit.page.get_by_label("Take").select_option("second")
    assert visit.client.wait(visit.start())["result"]["shape"] == [2, 64, 64]


def test_a_job_runs_again_with_changes_and_as_a_curl_command(visit, examples):
    label = "it's $(not) a `command`"
    method = {"name": "cgls", "iterations": 2, "regions": {"middle": {"radius_mm": 3.0}}}
    first = visit.run({"method": method, "label": label}, scan=examples / "scan.h5")
    page = visit.go(f"#/jobs/{first}")
    visit.press("Copy as curl")
    visit.expect(page.get_by_text("Copied to the clipboard")).to_be_visible()
    command = page.evaluate("navigator.clipboard.readText()")
    assert shlex.split(command)[0] == "curl"
    answer = subprocess.run(["sh", "-c", f"{command} --noproxy '*'"], capture_output=True)
    assert json.loads(answer.stdout)["job"] == visit.client.status(first)["job"]

    page.get_by_role("link", name="Run again with changes").click()
    visit.expect(visit.field("method.iterations")).to_have_value("2")
    visit.field("method.iterations").fill("3")
    again = visit.client.status(visit.start())["job"]
    assert again == {**visit.client.status(first)["job"], "method": {**method, "iterations": 3}}


def test_the_lists_of_jobs_and_workers(visit, examples):
    for name in ("fbp", "cgls"):
        visit.run({"method": {"name": name}, "label": f"listed {name}"}, scan=examples / "scan.h5")
    page = visit.go("#/jobs")
    page.get_by_label("Name").fill("listed")
    visit.expect(page.locator("tbody a")).to_have_text(["listed cgls", "listed fbp"])
    page.get_by_label("Method").select_option("fbp")
    visit.expect(page.locator("tbody a")).to_have_text(["listed fbp"])
    page.get_by_label("State").select_option("failed")
    visit.expect(page.get_by_text("No job matches")).to_be_visible()
    page.get_by_role("link", name="Workers").click()
    visit.expect(page.locator("tbody")).to_contain_text("cpu")


def test_the_reference_tries_a_route(visit):
    page = visit.go("docs")
    route = page.locator('.opblock:has([data-path="/v1/workers"])')
    route.locator(".opblock-summary").click()
    assert route.bounding_box()["width"] > 1000
    route.get_by_role("button", name="Execute").click()
    answer = route.locator(".live-responses-table .highlight-code pre")
    assert json.loads(answer.text_content())["items"][0]["device"] == "cpu"
    submit = page.locator('.opblock-post:has([data-path="/v1/jobs"])')
    submit.locator(".opblock-summary").click()
    submit.get_by_role("tab", name="Schema").first.click()
    visit.expect(submit).to_contain_text("preprocess")
    visit.expect(page.locator(".errors-wrapper")).to_have_count(0)
