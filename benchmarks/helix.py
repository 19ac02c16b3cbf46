"""`fbp` and `tv` on XCIST's helix, and `fbp` of exact projections at other pitches.

python -m benchmarks.helix [--no-tv]
"""

import argparse
import time

import numpy as np
from scipy import ndimage

import tomoserve
from testkit import xcist
from testkit.real_scans import real_data
from tomoserve import ConeBeam, Grid
from tomoserve.phantoms import Ellipsoid, Phantom, ellipse

WATER = 0.02
GRID = Grid(shape=(24, 256, 256), voxel_mm=1.25)
CHEST = Phantom(
    [
        ellipse(WATER, (100, 140)),
        *(Ellipsoid(-0.75 * WATER, (70, 55, 40), (25, 10, x)) for x in (-75, 75)),
        *(Ellipsoid(0.8 * WATER, (9, 16, 19), (z, -65, 0)) for z in (-24, 0, 24)),
        *(Ellipsoid(WATER, (5, 15, 5), (z, -5, x)) for z in (-10, 8) for x in (-127, 127)),
    ]
)


def on_xcist(folder, methods):
    """Whether each method meets XCIST's own scores, and `fbp` a twentieth of its time."""
    case, met = xcist.Helix(folder), True
    most = (xcist.OWN_BODY_HU, xcist.OWN_FLAT_HU)
    print(f"{'xcist/helix':<24}{'body HU':>9}{'flat HU':>9}{'seconds':>9}")
    print(f"{'XCIST, as recorded':<24}{most[0]:9.1f}{most[1]:9.1f}{xcist.OWN_SECONDS:9.0f}")
    for name in methods:
        began = time.perf_counter()
        image = tomoserve.run(case.scan, case.job(name)).array
        seconds, scores = time.perf_counter() - began, case.scores(image)
        print(f"{name:<24}{scores[0]:9.1f}{scores[1]:9.1f}{seconds:9.2f}", flush=True)
        met &= all(np.less_equal(scores, most))
        met &= name != "fbp" or seconds < xcist.OWN_SECONDS / 20
        most = scores
    return met


def at_other_pitches():
    """The same scanner, turning and moving either way."""
    truth = CHEST.sample(GRID, 3)
    body = ndimage.binary_fill_holes(truth[0] > 0) & np.ones(GRID.shape, bool)
    flat = body & (ndimage.maximum_filter(truth, 5) == ndimage.minimum_filter(truth, 5))
    print(f"\n{'fbp of a chest':<24}{'body HU':>9}{'flat HU':>9}")
    for detector, pitch, step in [
        ("curved", 0.5, 0.9),
        ("curved", 1, 0.9),
        ("curved", -1, 0.9),
        ("curved", 1.375, -0.9),
        ("curved", -1.5, -0.9),
        ("flat", 1, 0.9),
        ("flat", 1.5, -0.9),
    ]:
        turns = 62 / abs(20 * pitch) + 0.3
        geometry = ConeBeam(
            angles_deg=step * np.arange(round(turns * 360 / abs(step))),
            rows=16,
            columns=384,
            pixel_mm=1.9,
            row_mm=2.2,
            source_to_axis_mm=540,
            source_to_detector_mm=950,
            axis_column=191.75,
            feed_mm=20 * pitch,
            detector=detector,
        )
        job = {"method": {"name": "fbp"}, "geometry": geometry, "grid": GRID}
        error = (tomoserve.run(CHEST.project(geometry, 2), job).array - truth) * 1000 / WATER
        scores = "".join(f"{np.sqrt(np.mean(error[where] ** 2)):9.1f}" for where in (body, flat))
        print(f"{f'{detector} {pitch:+g}, step {step:+g}':<24}{scores}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-tv", action="store_true")
    methods = ["fbp"] if parser.parse_args().no_tv else ["fbp", "tv"]
    if not (folder := real_data("xcist/helix")):
        print("xcist/helix is absent: set TOMOSERVE_TEST_DATA to the folder that holds it.")
    met = not folder or on_xcist(folder, methods)
    at_other_pitches()
    return not met


if __name__ == "__main__":
    raise SystemExit(main())
