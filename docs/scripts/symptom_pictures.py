"""Draw docs/images/symptoms/ from simulated scans: `python -m docs.scripts.symptom_pictures`.

Both halves of each picture come from `tomoserve.run`. The warnings of each are printed.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ImageOps
from scipy import ndimage

import tomoserve
from tomoserve import FanBeam, ParallelBeam
from tomoserve.phantoms import Ellipsoid, Phantom, ellipse
from tomoserve.samples.pictures import side_by_side
from tomoserve.samples.volumes import streaked_jaw

FOLDER = Path(__file__).parents[1] / "images" / "symptoms"
_SIDE, _PHOTONS, _WINDOW_PER_MM = 160, 1e6, (0.005, 0.035)
_BODY = Phantom(
    [
        ellipse(0.02, (58, 66), (2, -2)),
        ellipse(0.02, (6, 6), (30, 24)),
        ellipse(0.02, (3, 3), (-38, -14)),
        ellipse(-0.02, (16, 9), (8, -36), 20),
        ellipse(0.006, (11, 17), (-20, 28), 30),
        ellipse(-0.02, (4, 4), (40, -10)),
    ]
)
Pair = tuple[str, np.ndarray, np.ndarray]


def _parallel(views: int = 240, span_deg: float = 180, **fields: Any) -> ParallelBeam:
    return ParallelBeam(angles_deg=np.arange(views) * span_deg / views, columns=_SIDE, **fields)


def _counts(integrals: np.ndarray, photons: float = _PHOTONS) -> np.ndarray:
    return np.random.default_rng(0).poisson(photons * np.exp(-integrals))


def _slice(scan: Any, method: str | dict = "fbp", at: int = 0, **job: Any) -> np.ndarray:
    method = {"name": method} if isinstance(method, str) else method
    result = tomoserve.run(scan, {"method": method, **job})
    for warning in result.report["warnings"]:
        print(f"  {warning}")
    return result.array[at]


def _geometry() -> Iterator[Pair]:
    for name, span in (("centre-half-turn", 180), ("centre-full-turn", 360)):
        scan = _BODY.project(_parallel(360, span, axis_column=82.5), 2)
        stated = {"pixel_mm": 1, "angles_deg": {"step": span / 360}}
        wrong = stated | {"axis_column": 79.5}
        yield name, _slice(scan, geometry=wrong), _slice(scan, geometry=stated)

    half = {"pixel_mm": 1, "angles_deg": {"step": 0.5}}
    scan = _BODY.project(_parallel(360, 360), 2)
    yield "span", _slice(scan, geometry=half), _slice(scan, geometry={"pixel_mm": 1})

    fan = {"pixel_mm": 2, "source_to_axis_mm": 300, "source_to_detector_mm": 600}
    scan = _BODY.project(FanBeam(angles_deg=-np.arange(360), columns=_SIDE, **fan), 2)
    reverse = fan | {"angles_deg": {"step": 1}}
    yield "direction", _slice(scan, geometry=reverse), _slice(scan, geometry=fan)

    tall = _parallel(180, 360, rows=64)
    beads = [Ellipsoid(0.02, (4, 4, 4), (z, z, 10 - z)) for z in (-12, 0, 12)]
    scan = Phantom([*_BODY.parts, *beads]).project(tall)
    scan = ndimage.rotate(scan, 4, (1, 2), reshape=False, order=1, mode="nearest")
    stated = {"pixel_mm": 1, "angles_deg": {"step": 2}}
    upright = stated | {"axis_tilt_deg": 0}
    yield "tilt", _slice(scan, at=3, geometry=upright), _slice(scan, at=3, geometry=stated)


def _detector() -> Iterator[Pair]:
    geometry, random = _parallel(360, 360), np.random.default_rng(0)
    integrals = _BODY.project(geometry, 2)

    def run(scan: np.ndarray, **preprocess: Any) -> np.ndarray:
        return _slice(scan, geometry=geometry, preprocess=preprocess)

    striped = integrals.copy()
    striped[..., [41, 66, 88, 104, 129]] += [0.05, -0.04, 0.03, 0.05, -0.06]
    yield "rings", run(_counts(striped), rings=False), run(_counts(striped))

    counts = _counts(integrals)
    counts[random.random(counts.shape) < 3e-4] = 2 * _PHOTONS
    yield "zingers", run(counts, zingers=False), run(counts)

    hardened = -np.log((np.exp(-1.9 * integrals) + np.exp(-0.75 * integrals)) / 2)
    yield "cupping", run(hardened), run(hardened, beam_hardening="auto")


def _sampling() -> Iterator[Pair]:
    for name, geometry, photons, method in (
        ("noise", _parallel(), 2e3, "tv"),
        ("sparse-view", _parallel(24), _PHOTONS, "cl"),
        ("limited-angle", _parallel(120, 120), _PHOTONS, "cl"),
    ):
        scan = _counts(_BODY.project(geometry, 2), photons)
        job = {"geometry": geometry, "preprocess": {"open_beam": photons}}
        yield name, _slice(scan, **job), _slice(scan, method, **job)

    geometry = replace(_parallel(), pixel_mm=0.6)
    scan, cramped = _BODY.project(geometry, 2), {"name": "cgls", "extend_grid": False}
    job = {"geometry": geometry, "preprocess": {"signal": "line_integrals"}}
    yield "truncation", _slice(scan, cramped, **job), _slice(scan, "cgls", **job)


def _metal() -> Iterator[Pair]:
    jaw = streaked_jaw()
    at = int(jaw.array.sum(axis=(1, 2)).argmax())
    hu = jaw.array[at], _slice(jaw, "mar", at)
    yield "metal", *(0.02 * (1 + ndimage.zoom(one, _SIDE / len(one), order=1) / 1000) for one in hu)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for pairs in (_geometry, _detector, _sampling, _metal):
        for name, wrong, right in pairs():
            print(f"(those were of {name})")
            picture = side_by_side({"Symptom": wrong, "Corrected": right}, _WINDOW_PER_MM)
            ImageOps.posterize(picture, 5).save(FOLDER / f"{name}.png", optimize=True)
