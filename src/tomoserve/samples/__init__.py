"""A small generated job for each pipeline, for `tomoserve demo` and the web page."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tomoserve.samples import scans, volumes


@dataclass(frozen=True)
class Sample:
    """`make` writes into a folder, and gives the job's other fields and each role's input."""

    method: str
    title: str
    description: str
    make: Callable[[Path], tuple[dict[str, Any], dict[str, Path]]]

    def write(self, folder: Path) -> tuple[dict[str, Any], dict[str, list[Path]]]:
        """The job without `inputs`, and for each role its inputs: one file or folder each."""
        job, files = self.make(folder)
        method = {"name": self.method, **job.get("method", {})}
        labelled = {**job, "method": method, "label": f"Sample: {self.title}"}
        return labelled, {role: [path] for role, path in files.items()}


_SAMPLES = (
    Sample("fbp", "Cone-beam head", "A whole volume by FDK, in three planes.", scans.cone_head),
    Sample(
        "osem",
        "Chest, by OS-EM",
        "Eight slices from a parallel beam, in ordered subsets.",
        scans.chest_slices,
    ),
    Sample(
        "sirt",
        "Chest, by SIRT",
        "The same scan, converging slowly and smoothly.",
        scans.chest_slices,
    ),
    Sample("cgls", "Chest, by CGLS", "The same scan, by conjugate gradients.", scans.chest_slices),
    Sample(
        "tv",
        "Low-dose chest",
        "A noisy fan-beam scan, scored against the truth as it runs.",
        scans.low_dose_chest,
    ),
    Sample("cl", "Head from 36 views", "A sharp image from very few angles.", scans.few_view_head),
    Sample("mar", "Dental fillings", "Streaks taken out of a DICOM series.", volumes.filled_teeth),
    Sample(
        "sr",
        "Foam, twice as fine",
        "Trains on a zoomed region, then sharpens the whole.",
        scans.zoomed_foam,
    ),
    Sample("ct4d", "One breath", "Six phases from one CT and a moving mesh.", volumes.breathing),
    Sample(
        "project",
        "Simulated scan",
        "Cone-beam projections computed from a chest volume.",
        volumes.chest_to_scan,
    ),
    Sample(
        "denoise",
        "Noisy images",
        "Noise taken out of images, with their edges kept.",
        volumes.noisy_chest,
    ),
)
SAMPLES = {sample.method: sample for sample in _SAMPLES}
