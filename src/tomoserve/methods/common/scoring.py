"""Judging a result against the job's reference volume and in its regions."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from tomoserve import quality
from tomoserve.data import Inputs, Volume
from tomoserve.methods.common.scoring_parameters import Region, Scored
from tomoserve.methods.common.slices import AIR_HU, read_slices
from tomoserve.runtime.contract import Monitor, Outcome
from tomoserve.spec.job import Job


def reference_peak(inputs: Inputs) -> float | None:
    """The range of the reference, which PSNR and SSIM are relative to."""
    if "reference" not in inputs:
        return None
    reference = inputs.one("reference", Volume)
    slices = (read_slices(reference, k, k + 1) for k in range(reference.shape[0]))
    return float(np.ptp([(each.min(), each.max()) for each in slices])) or 1.0


def reference_slices(inputs: Inputs, part: tuple[int, int]) -> np.ndarray | None:
    """That part of the reference, where the job has one."""
    return read_slices(inputs.one("reference", Volume), *part) if "reference" in inputs else None


def scored(outcome: Outcome, job: Job, inputs: Inputs, monitor: Monitor) -> Outcome:
    """`outcome` with the findings `psnr_db`, `ssim` and `rmse`, and `regions` by name."""
    result, regions = cast(Volume, outcome.data), cast(Scored, job.method).regions
    findings: dict[str, Any] = {}
    if peak := reference_peak(inputs):
        reference, scores = inputs.one("reference", Volume), []
        _compare_voxels(result, reference, monitor)
        for k in range(result.shape[0]):
            monitor.progress("scoring", k, result.shape[0])
            pair = read_slices(result, k, k + 1), read_slices(reference, k, k + 1)
            scores.append((quality.squared_error(*pair), quality.ssim(*pair, peak)))
        error, similarity = np.mean(scores, axis=0).tolist()
        findings = {
            "psnr_db": quality.decibels(error, peak),
            "ssim": similarity,
            "rmse": error**0.5,
        }
    if regions:
        background = _sample(result, regions["background"])[0] if "background" in regions else None
        findings["regions"] = {
            name: _measure(result, region, None if name == "background" else background)
            for name, region in regions.items()
        }
    return replace(outcome, findings=outcome.findings | findings)


def _compare_voxels(result: Volume, reference: Volume, monitor: Monitor) -> None:
    """Warn of another voxel size. It is no error, since some files state 1 mm for want of one."""
    if result.spacing_mm is None or reference.spacing_mm is None:
        return
    first = int(result.shape[0] == 1)
    sizes = reference.spacing_mm[first:], result.spacing_mm[first:]
    if not np.allclose(*sizes, rtol=0.005, atol=0):
        theirs, ours = (" x ".join(f"{side:.4g}" for side in size) for size in sizes)
        monitor.warn(
            f"The reference's voxels are {theirs} mm and the result's {ours} mm, so the scores "
            "may compare different places. Set grid.voxel_mm and grid.slice_mm to the reference's."
        )


def _sample(result: Volume, region: Region) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values within a region, its whole slice, and each pixel's distance from its centre."""
    index = result.shape[0] // 2 if region.slice is None else region.slice
    image = read_slices(result, index, index + 1)[0]
    _, down, across = result.spacing_mm or (1.0, 1.0, 1.0)
    y, x = (np.arange(size) - (size - 1) / 2 for size in image.shape)
    distance = np.hypot(x * across - region.x_mm, -y[:, None] * down - region.y_mm)
    return image[distance <= region.radius_mm], image, distance


def _measure(result: Volume, region: Region, background: np.ndarray | None) -> dict[str, Any]:
    values, image, distance = _sample(result, region)
    found = {
        "mean": float(values.mean(dtype=np.float64)),
        "noise": float(values.std(dtype=np.float64)),
        # The signal is attenuation, whose zero is air and not water.
        "snr": quality.snr(values - AIR_HU if result.unit == "HU" else values),
    }
    if background is not None:
        found["cnr"] = quality.cnr(values, background)
    if region.edge_mm:
        rim = np.abs(distance - region.edge_mm) <= region.edge_mm / 2
        found["edge_width_mm"] = quality.edge_width(distance[rim], image[rim])
    return found
