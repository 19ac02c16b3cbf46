"""How soon the page of a warm service shows a trial slice of a measured cone beam, after a change.

The time runs from the keystroke or click in Chromium until the new image is drawn. Beside it
stands the CPU time of all the service's processes, which depends less on what else is running.

python -m benchmarks.trial_slice [--repeats 5]
"""

import argparse
import sys
import tempfile
import time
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
    """What a user does. It differs for each `n`, so that no trial repeats a recent one."""

    def sweep(n):
        field(page, "geometry.axis_column").fill(str(170 + n))
        page.evaluate(_DRAWN)
        return page.get_by_label("Sweep Centre of rotation").click

    def typing(name, value):
        return lambda: field(page, name).fill(str(value))

    slider = page.locator(".trial").get_by_role("slider", name="Slice")
    return {
        "filter": lambda n: (
            lambda: field(page, "method.filter").select_option(label=FILTERS[n % len(FILTERS)])
        ),
        "slice": lambda n: lambda: slider.fill(str(100 + 23 * n % 150)),
        "centre of rotation": lambda n: typing("geometry.axis_column", 175.25 + n / 2),
        "axis tilt": lambda n: typing("geometry.axis_tilt_deg", round(0.8 + n / 10, 1)),
        "ring strength": lambda n: typing("preprocess.ring_strength", 0.55 + n / 4),
        "eleven centres": sweep,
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
        for name, change in changes(page).items():
            report(name, [measure(change(n)) for n in range(repeats)])
            if name == "axis tilt":
                field(page, "geometry.axis_tilt_deg").fill("")
                page.evaluate(_DRAWN)


if __name__ == "__main__":
    main()
