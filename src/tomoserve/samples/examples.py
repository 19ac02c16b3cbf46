"""The inputs of the manual's examples: raw scans with the faults of real ones, and a CT series."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import tifffile

from tomoserve import io
from tomoserve.data import Scan
from tomoserve.geometry import ConeBeam, ParallelBeam
from tomoserve.phantoms import Ellipsoid, Phantom, ellipse, shepp_logan
from tomoserve.samples import volumes
from tomoserve.samples.chest import FIELD_MM, chest

ROCK_PER_MM = 0.1
_CORE_RADIUS_MM = 8.0
_ANGLES_DEG = np.arange(90) * 2.0


def rock() -> Phantom:
    """A drill core of 16 mm with pores, and with grains that attenuate twice as much."""
    random, balls = np.random.default_rng(1), list[tuple[np.ndarray, float]]()
    while len(balls) < 110:
        centre, radius = random.uniform(-1, 1, 3) * (2, 8, 8), random.uniform(0.2, 0.9)
        inside = np.hypot(*centre[1:]) + radius < 0.95 * _CORE_RADIUS_MM
        if inside and all(np.linalg.norm(centre - at) > radius + r + 0.1 for at, r in balls):
            balls.append((centre, radius))
    parts = [
        Ellipsoid(ROCK_PER_MM * (-1 if number % 3 else 1), (radius,) * 3, tuple(centre))
        for number, (centre, radius) in enumerate(balls)
    ]
    return Phantom([ellipse(ROCK_PER_MM, (_CORE_RADIUS_MM,) * 2), *parts])


def _stripes(columns: int, count: int, random: np.random.Generator) -> np.ndarray:
    """Each column's gain, where `count` of them have drifted since the flats."""
    gain = np.ones(columns)
    drifted = random.choice(np.arange(columns // 5, columns * 4 // 5), count, replace=False)
    gain[drifted] += random.choice([-1, 1], count) * random.uniform(0.04, 0.09, count)
    return gain


def _rock_folder(folder: Path) -> None:
    """In Nikon's layout. The header knows nothing of the axis, which is 3.4 columns off."""
    views, photons, white = 300, 4000, 50_000
    geometry = ConeBeam(
        angles_deg=np.arange(views) * (-360 / views),
        rows=32,
        columns=192,
        pixel_mm=0.4,
        axis_column=98.9,
        source_to_axis_mm=100,
        source_to_detector_mm=400,
    )
    random = np.random.default_rng(0)
    counts = random.poisson(photons * np.exp(-rock().project(geometry, 2)))
    frames = counts * _stripes(geometry.columns, 8, random) * (white / photons)
    folder.mkdir()
    for number, frame in enumerate(np.rint(frames).astype(np.uint16), 1):
        tifffile.imwrite(folder / f"rock_{number:04}.tif", frame, metadata=None)
    header = {
        "Name": "rock",
        "InputSeparator": "_",
        "SrcToObject": geometry.source_to_axis_mm,
        "SrcToDetector": geometry.source_to_detector_mm,
        "DetectorPixelsX": geometry.columns,
        "DetectorPixelsY": geometry.rows,
        "DetectorPixelSizeX": geometry.pixel_mm,
        "DetectorPixelSizeY": geometry.row_mm,
        "WhiteLevel": white,
        "Projections": views,
        "InitialAngle": 0,
        "AngularStep": 360 / views,
        "Units": "mm",
    }
    lines = ["[XTekCT]", *(f"{name}={value}" for name, value in header.items()), ""]
    (folder / "rock.xtekct").write_text("\n".join(lines))


def _chest_scan(path: Path) -> None:
    geometry = ParallelBeam(
        angles_deg=np.arange(180), rows=3, columns=128, pixel_mm=FIELD_MM / 128, axis_column=65.2
    )
    random, photons, dark = np.random.default_rng(0), 50_000, 100
    passed = np.exp(-chest().project(geometry, 2)) * _stripes(geometry.columns, 4, random)
    frames = np.ones((10, *geometry.shape[1:]))

    def read(share: np.ndarray) -> np.ndarray:
        return (random.poisson(photons * share) + dark).astype(np.uint16)

    angles = geometry.angles_deg.tolist()
    stated = {"beam": "parallel", "angles_deg": angles, "pixel_mm": geometry.pixel_mm}
    scan = Scan(
        projections=read(passed), flats=read(frames), darks=read(0 * frames), geometry=stated
    )
    io.write(scan, path)


def _sinogram(path: Path) -> None:
    geometry = ParallelBeam(angles_deg=_ANGLES_DEG, columns=64, pixel_mm=0.5)
    np.save(path, shepp_logan(30, 0.1).project(geometry, 2)[:, 0])


def _angles(path: Path) -> None:
    np.savetxt(path, _ANGLES_DEG, fmt="%g")


def _ct_series(folder: Path) -> None:
    from tomoserve.io import dicom

    dicom.write_series(volumes.streaked_jaw(), folder)


EXAMPLES: dict[str, tuple[str, Callable[[Path], None]]] = {
    "rock": ("A micro-CT scanner's folder: a cone-beam scan of a drill core", _rock_folder),
    "scan.h5": ("Parallel-beam counts of a chest, with flats and darks", _chest_scan),
    "sinogram.npy": ("Line integrals of the Shepp-Logan head, as a bare array", _sinogram),
    "angles.txt": ("The angles of that sinogram", _angles),
    "ct-series": ("A DICOM series of a jaw, with streaks from its fillings", _ct_series),
}
"""For each name, what it is and the function that writes it."""
