"""Draw docs/images/methods.png from simulated scans: `python -m docs.scripts.methods_picture`."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

import tomoserve
from tomoserve.phantoms import shepp_logan

PICTURE = Path(__file__).parents[1] / "images" / "methods.png"
METHODS = ("fbp", "osem", "sirt", "tv", "cl")
SCANS = {"low dose": (360, 5e3), "30 views": (30, 1e6)}
_SIDE, _WINDOW_PER_MM = 192, (0.0, 0.04)


def _tile(method: str, name: str, views: int, photons: float) -> np.ndarray:
    geometry = tomoserve.ParallelBeam(angles_deg=np.arange(views) * 180 / views, columns=_SIDE)
    expected = photons * np.exp(-shepp_logan(_SIDE, 0.08).project(geometry, 2))
    counts = np.random.default_rng(0).poisson(expected)
    job = {"method": {"name": method}, "geometry": geometry, "preprocess": {"open_beam": photons}}
    grey = np.interp(tomoserve.run(counts, job).array[0], _WINDOW_PER_MM, (0, 255))
    tile = Image.fromarray(np.pad(grey.astype(np.uint8), ((18, 0), (0, 0))))
    ImageDraw.Draw(tile).text((4, 2), f"{method}, {name}", fill=255, font_size=13)
    return np.asarray(tile)


if __name__ == "__main__":
    tiles = [[_tile(method, name, *scan) for method in METHODS] for name, scan in SCANS.items()]
    Image.fromarray(np.block(tiles)).save(PICTURE, optimize=True)
