"""How soon the page of a warm service shows a trial slice of a measured cone beam, after a change.

The time runs from the keystroke or click in Chromium until the new image is drawn. Beside it
stands the CPU time of all the service's processes, which depends less on what else is running.

python -m benchmarks.trial_slice [--repeats 5]
"""

import argparse
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import psutil

import tomoserve
from testkit.browser import chromium
from testkit.real_scans import real_data
from testkit.service import start_service
from tomoserve.threads import thread_count

GEOMETRY = {"source_to_axis_mm": 308.7, "source_to_detector_mm": 457.7, "pixel_mm": 0.37026}
FILTERS = ("hann", "cosine", "shepp-logan")
_DRAWN = """async () => {
  const frame = () => new Promise(requestAnimationFrame);
  const { dataset } = document.querySelector(".trial");
  while (dataset.state === "busy") await frame();
  await frame();
  return dataset.state;
}"""


def field(page, name):
    return page.locator(f'[data-field="{name}"]').locator("input, select").first


def changes(page):
    """For each row, what a user does for the `n`th time, and what undoes it afterwards."""
    slider = page.locator(".trial").get_by_role("slider", name="Slice")
    filters = field(page, "method.filter")

    def typing(name, first, step):
        box = field(page, name)
        return lambda n: partial(box.fill, f"{first + n * step:g}"), partial(box.fill, "")

    def sweep(index):
        def prepare(n):
            slider.fill(str(index))
            field(page, "geometry.axis_column").fill(str(173 + n))
            page.evaluate(_DRAWN)
            return page.get_by_label("Sweep Centre of rotation").click

        return prepare, partial(field(page, "geometry.axis_column").fill, "")

    return {
        "filter": (
            lambda n: partial(filters.select_option, label=FILTERS[n % len(FILTERS)]),
            partial(filters.select_option, ""),
        ),
        "slice": (
            lambda n: partial(slider.fill, str((110 + 53 * n) % 350)),
            partial(slider.fill, "175"),
        ),
        "centre of rotation": typing("geometry.axis_column", 175.25, 0.5),
        "axis tilt": typing("geometry.axis_tilt_deg", 0.6, 0.1),
        "ring strength": typing("preprocess.ring_strength", 0.55, 0.25),
        "eleven centres": sweep(175),
        # Far from the source's plane, a slice needs several times as many detector rows.
        "the same, slice 50": sweep(50),
    }


def cpu_seconds(service):
    processes = psutil.Process(service.process.pid).children(recursive=True)
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    if (folder := real_data("cone-cylinder")) is None:
        sys.exit("The scan cone-cylinder is absent; set TOMOSERVE_TEST_DATA.")
    with (
        tempfile.TemporaryDirectory() as scratch,
        start_service(Path(scratch) / "data", env={"TOMOSERVE_THREADS": thread_count()}) as service,
        tomoserve.Client(service.url) as client,
        chromium() as browser,
    ):
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        page.set_default_timeout(300_000)

        def measure(act):
            began, spent = time.perf_counter(), cpu_seconds(service)
            act()
            if page.evaluate(_DRAWN) != "current":
                sys.exit(page.locator(".trial").inner_text())
            return time.perf_counter() - began, cpu_seconds(service) - spent

        def report(name, figures):
            (wall, cpu), worst = np.median(figures, axis=0), max(figures)[0]
            print(f"{name:<20} {wall:6.2f} {worst:8.2f} {cpu:8.2f}", flush=True)

        page.goto(f"{service.url}/#/from/{client.upload(folder)}")
        page.get_by_label("Renew").uncheck()
        for name, value in GEOMETRY.items():
            field(page, f"geometry.{name}").fill(str(value))
        for fold in ("More geometry", "Preprocess"):
            page.get_by_text(fold, exact=True).click()
        print(f"{'seconds':<20} median at worst      CPU")
        report("the first trial", [measure(page.get_by_label("Renew").check)])
        for name, (change, undo) in changes(page).items():
            report(name, [measure(change(n)) for n in range(repeats)])
            measure(undo)


if __name__ == "__main__":
    main()
