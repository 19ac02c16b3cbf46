"""The samples that start from projections, which are exact: no projector of ours makes them."""

from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from tomoserve import io
from tomoserve.data import Unit, Volume
from tomoserve.geometry import ConeBeam, FanBeam, Geometry, Grid, ParallelBeam
from tomoserve.phantoms import foam, shepp_logan
from tomoserve.resolve import describe_geometry
from tomoserve.samples.chest import FIELD_MM, WATER_PER_MM, chest, chest_hu

Made: TypeAlias = tuple[dict[str, Any], dict[str, Path]]

_IN_HU = {"output": {"water_per_mm": WATER_PER_MM}}


def _angles(views: int, span_deg: float) -> np.ndarray:
    return np.arange(views) * (span_deg / views)


def _stated(geometry: Geometry, grid: Grid | None = None) -> dict[str, Any]:
    unstated = {"views", "rows", "columns"}
    described = describe_geometry(geometry)
    job = {"geometry": described.model_dump(mode="json", exclude_none=True, exclude=unstated)}
    return job | ({"grid": {"shape": list(grid.shape), "voxel_mm": grid.voxel_mm}} if grid else {})


def _scan(path: Path, projections: np.ndarray) -> Path:
    np.save(path, projections)
    return path


def _truth(folder: Path, voxels: np.ndarray, grid: Grid, unit: Unit) -> Path:
    io.write(Volume(voxels=voxels, spacing_mm=grid.spacing_mm, unit=unit), folder / "truth.nii.gz")
    return folder / "truth.nii.gz"


def cone_head(folder: Path) -> Made:
    """The solid Shepp-Logan head, for 128 x 128 x 112 voxels."""
    geometry = ConeBeam(
        angles_deg=_angles(180, 360),
        rows=112,
        columns=128,
        pixel_mm=2.4,
        source_to_axis_mm=1000,
        source_to_detector_mm=1500,
    )
    projections = shepp_logan(200, 0.04, solid=True).project(geometry)
    job = {**_stated(geometry), "method": {"filter": "shepp-logan"}}
    return job, {"scan": _scan(folder / "head-projections.npy", projections)}


def chest_slices(folder: Path) -> Made:
    """Eight slices of 256 x 256, without noise."""
    geometry = ParallelBeam(
        angles_deg=_angles(240, 180), rows=8, columns=256, pixel_mm=FIELD_MM / 256, row_mm=12
    )
    scan = _scan(folder / "chest-projections.npy", chest().project(geometry, 2))
    return {**_stated(geometry), **_IN_HU}, {"scan": scan}


def low_dose_chest(folder: Path) -> Made:
    """One slice of 384 x 384 from Poisson counts."""
    geometry = FanBeam(
        angles_deg=_angles(480, 360),
        columns=480,
        pixel_mm=1.5,
        source_to_axis_mm=600,
        source_to_detector_mm=1050,
    )
    grid, photons = Grid(shape=(1, 384, 384), voxel_mm=FIELD_MM / 384), 30_000
    counts = np.random.default_rng(0).poisson(photons * np.exp(-chest().project(geometry, 2)))
    preprocess = {"signal": "counts", "open_beam": photons, "rings": False}
    return {**_stated(geometry, grid), **_IN_HU, "preprocess": preprocess}, {
        "scan": _scan(folder / "chest-counts.npy", counts.astype(np.uint16)),
        "reference": _truth(folder, chest_hu(grid), grid, "HU"),
    }


def few_view_head(folder: Path) -> Made:
    """The Shepp-Logan head at 256 x 256."""
    geometry = ParallelBeam(angles_deg=_angles(36, 180), columns=256, pixel_mm=0.8)
    head, grid = shepp_logan(200, 0.04), Grid(shape=(1, 256, 256), voxel_mm=0.8)
    return _stated(geometry, grid), {
        "scan": _scan(folder / "head-sinogram.npy", head.project(geometry, 4)),
        "reference": _truth(folder, head.sample(grid, 4), grid, "1/mm"),
    }


def zoomed_foam(folder: Path) -> Made:
    """A ball of foam scanned whole, and again from half the distance."""
    whole = ConeBeam(
        angles_deg=_angles(72, 360),
        rows=48,
        columns=48,
        pixel_mm=2,
        source_to_axis_mm=300,
        source_to_detector_mm=600,
    )
    zoomed, ball = replace(whole, source_to_axis_mm=150), foam(22, 150, (2.0, 5.0), 0.02)
    region = {"geometry": {"source_to_axis_mm": 150, "axis_column": zoomed.axis_column}}
    return {**_stated(whole), "method": {"steps": 200, "depth": 10, "regions": [region]}}, {
        "scan": _scan(folder / "foam-whole-scan.npy", ball.project(whole, 2)),
        "zoom": _scan(folder / "foam-zoomed-scan.npy", ball.project(zoomed, 2)),
    }
