"""Draw docs/images/tilt.png from `cone-cylinder`: `python -m docs.scripts.tilt_picture`."""

from pathlib import Path

import numpy as np
from PIL import Image

import tomoserve
from testkit.real_scans import real_data

PICTURE = Path(__file__).parents[1] / "images" / "tilt.png"
_RIG = {"source_to_axis_mm": 308.7, "source_to_detector_mm": 457.7, "pixel_mm": 0.37026}


def _end_slices(tilt: float | str) -> np.ndarray:
    """Twelve slices are averaged at each end, since the scan is noisy."""
    job = {"method": {"name": "fbp"}, "geometry": _RIG | {"axis_tilt_deg": tilt}}
    volume = tomoserve.run(real_data("cone-cylinder"), job).array
    return np.hstack([volume[z - 6 : z + 6, 55:295, 55:295].mean(axis=0) for z in (50, 322)])


if __name__ == "__main__":
    slices = np.hstack([_end_slices(0), _end_slices("auto")])
    top = np.percentile(slices, 99.3)
    grey = np.interp(slices, (-0.1 * top, top), (0, 31)).round().astype(np.uint8) * 8
    Image.fromarray(grey).save(PICTURE, optimize=True)
