"""On-the-fly super-resolution of an analytic foam, beside the figures of Hendriksen et al.

    python -m benchmarks.superresolution [--size 192] [--steps N] [--only WORD] [--picture FILE]

The foam is scanned whole and, four times closer, at its middle. Each network is scored against the
phantom on a second region of the same size, above the first. Exits with 1 where a target is missed.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import tomoserve
from tomoserve import io, phantoms, quality
from tomoserve.data import Inputs, Scan, Volume
from tomoserve.geometry import ConeBeam, Grid
from tomoserve.methods.sr.network.apply import enhance
from tomoserve.methods.sr.network.card import Card, Design
from tomoserve.methods.sr.network.model import build_network, load_network
from tomoserve.projection.fbp import fbp
from tomoserve.resolve import describe_geometry
from tomoserve.runtime import steps
from tomoserve.runtime.contract import Context
from tomoserve.spec.job import parse_job
from tomoserve.threads import map_threads, thread_count

FACTOR, BLUR_PIXELS, DENSITY, BUDGET_S = 4, 2.0, 0.01, 600
BORDER, CONTEXT = 8, 16
"""Fine voxels left out of the score, as in the paper; coarse ones kept around the second region."""


@dataclass(frozen=True)
class Case:
    blurred: bool
    variant: str
    slices: int
    steps: int
    paper: float
    target: float

    @property
    def name(self) -> str:
        return f"{'blurred' if self.blurred else 'sharp'} {self.variant}{self.slices}"


CASES = [
    Case(False, "A", 9, 1000, 0.35, 0.5),
    Case(False, "A", 1, 1000, 0.71, 0.8),
    Case(False, "B", 1, 600, 0.89, 1.0),
    Case(True, "A", 9, 1500, 0.31, 0.5),
    Case(True, "A", 1, 2000, 0.33, 0.5),
    Case(True, "B", 1, 1000, 0.38, 0.5),
]


class Experiment:
    """A foam ball that fills `size`^3 voxels of 1 mm, and its scans."""

    def __init__(self, size: int, folder: Path, scans: Path) -> None:
        self.size, self.folder, self.scans = size, folder, scans
        # The paper's ball is 833 voxels across, with 90,000 voids of radius 2 voxels or more.
        voids = round(90_000 * (0.94 * size / 833) ** 3)
        self.foam = phantoms.foam(0.47 * size, voids, (2.0, 16.0), DENSITY)
        views = 2 * size
        self.whole = ConeBeam(
            angles_deg=np.arange(views) * 360 / views,
            rows=size,
            columns=size,
            source_to_axis_mm=5 * size,
            source_to_detector_mm=5 * size,
        )
        self.zoomed = replace(self.whole, source_to_axis_mm=5 * size / FACTOR)
        self.grid = Grid(shape=(size,) * 3)
        side = round(size / FACTOR)
        self.start = np.array([round(0.7 * size) - side // 4, *[(size - side) // 2] * 2])
        self.stop = self.start + side

    def fine_grid(self, start: np.ndarray, stop: np.ndarray) -> Grid:
        z, y, x = (start + stop - self.size) / 2
        return Grid(shape=tuple((stop - start) * FACTOR), voxel_mm=1 / FACTOR, centre_mm=(z, -y, x))

    def scan(self, beam: ConeBeam, blurred: bool, shift_mm: tuple[float, ...] = (0, 0, 0)) -> Scan:
        """Four exact rays a pixel. Kept on disk, since they take longer than training."""
        path = (
            self.scans
            / f"foam-{self.size}-{beam.magnification:g}-{np.linalg.norm(shift_mm):.3f}.npy"
        )
        if not path.exists():
            foam, shares = (
                self.foam.shifted(shift_mm),
                np.array_split(np.arange(beam.shape[0]), thread_count()),
            )
            np.save(
                path,
                np.concatenate(
                    map_threads(lambda v: foam.project(beam.select_views(v), 2), shares)
                ),
            )
        values = np.load(path)
        if blurred:
            values = ndimage.gaussian_filter(values, (0, BLUR_PIXELS, BLUR_PIXELS), mode="nearest")
        geometry = describe_geometry(beam).model_dump(exclude_none=True)
        return Scan(projections=values, geometry=geometry, signal="line_integrals")

    def train(self, case: Case, shift_mm: tuple[float, ...] = (0, 0, 0), **more: Any) -> "Trained":
        """The job's first step. The others would apply the network to the whole ball."""
        method = {"name": "sr", "variant": case.variant, "slices": case.slices, "steps": case.steps}
        job = parse_job({"method": {**method, "max_seconds": BUDGET_S, **more}})
        scan, zoom = (
            self.scan(self.whole, case.blurred),
            self.scan(self.zoomed, case.blurred, shift_mm),
        )
        folder, began = Path(tempfile.mkdtemp(dir=self.folder)), time.process_time()
        plan = steps.prepare(job, Inputs({"scan": [scan], "zoom": [zoom]}), Context(folder=folder))
        files = {name: folder / file for name, file in plan.artefacts.items()}
        return Trained(
            files, plan.findings, Card(**plan.shared["card"]), time.process_time() - began
        )

    @cache  # noqa: B019
    def truth(self) -> np.ndarray:
        return inner(self.foam.sample(self.fine_grid(self.start, self.stop), 2) / DENSITY)

    def second_region(self, trained: "Trained") -> tuple[np.ndarray, np.ndarray]:
        """The network's result there, and cubic upsampling's, in units of the foam's density."""
        start = np.maximum(self.start - (8, CONTEXT, CONTEXT), 0)
        coarse = trained.volume("before")[
            tuple(map(slice, start, self.stop + (self.start - start)))
        ]
        source = {"volume": Volume(voxels=coarse, unit="1/mm"), "model": trained.files["model"]}
        result = tomoserve.run(source, {"method": {"name": "sr"}}).array
        box = tuple(map(slice, (self.start - start) * FACTOR, (self.stop - start) * FACTOR))
        result = cubic(result) if trained.card.design.variant == "B" else result
        return inner(result[box] / DENSITY), inner(cubic(coarse)[box] / DENSITY)


@dataclass(frozen=True)
class Trained:
    files: dict[str, Path]
    findings: dict[str, Any]
    card: Card
    cpu_s: float

    def volume(self, name: str) -> np.ndarray:
        volume = io.stored.load(self.files[name])
        assert isinstance(volume, Volume)
        return volume.array


def inner(volume: np.ndarray) -> np.ndarray:
    return volume[(slice(BORDER, -BORDER),) * 3]


def cubic(coarse: np.ndarray) -> np.ndarray:
    """SciPy's cubic spline, an axis at a time, so that the baseline shares no code with ours."""
    for _ in range(3):
        columns = [
            ndimage.zoom(row, FACTOR, grid_mode=True, mode="nearest") for row in np.eye(len(coarse))
        ]
        coarse = np.tensordot(coarse, np.array(columns, np.float32), axes=(0, 0))
    return coarse


Check = Callable[[str, bool], None]


def accuracy(experiment: Experiment, case: Case, check: Check) -> tuple[Trained, float, np.ndarray]:
    trained, truth = experiment.train(case), experiment.truth()
    images = experiment.second_region(trained)
    ours, baseline = (quality.squared_error(image, truth) for image in images)
    ssim, cubic_ssim = (quality.ssim(image.clip(0, 1), truth, 1.0) for image in images)
    training = trained.findings["training"]
    check(
        f"{case.name:<11} MSE {ours:.4f} / cubic {baseline:.4f} = {ours / baseline:.3f} "
        f"(paper {case.paper:.2f}, target {case.target:.1f}), SSIM {ssim:.3f} / {cubic_ssim:.3f}; "
        f"{training['steps']} steps in {training['seconds']:.0f} s, "
        f"{trained.cpu_s:.0f} s of CPU with the reconstructions",
        ours / baseline < case.target and ssim > cubic_ssim,
    )
    return trained, ours, np.hstack([image[len(image) // 2] for image in (*images[::-1], truth)])


def subtraction(experiment: Experiment, check: Check) -> None:
    """Without registration, which would also match the region's grey level to the whole's."""
    trained = experiment.train(replace(CASES[0], steps=1), registration=False)
    region, start = trained.volume("region-0"), np.array(trained.findings["regions"][0]["start"])
    grid = experiment.fine_grid(start, start + np.array(region.shape) // FACTOR)
    truth = inner(experiment.foam.sample(grid, 2))
    values = experiment.scan(experiment.zoomed, False).projections
    plain, padded = (
        fbp(values, experiment.zoomed, grid, continue_edges=on) for on in (False, True)
    )
    ours, *others = (
        quality.squared_error(inner(v), truth) / DENSITY**2 for v in (region, plain, padded)
    )
    ratios = [(other / ours) ** 0.5 for other in others]
    check(
        f"subtraction RMSE {ours**0.5:.4f}: {ratios[0]:.1f} times less than FDK of the truncated "
        f"scan (target 5), {ratios[1]:.1f} times less than with its edges continued",
        ratios[0] >= 5,
    )


def registration(experiment: Experiment, case: Case, aligned: float, check: Check) -> None:
    shift = np.array([2, -1, 2]) / 3 * 1.5 / FACTOR
    runs = [experiment.train(case, tuple(shift), registration=on) for on in (True, False)]
    ratios = [
        quality.squared_error(experiment.second_region(run)[0], experiment.truth()) / aligned
        for run in runs
    ]
    left = np.linalg.norm(runs[0].findings["regions"][0]["shift_mm"] + shift) * FACTOR
    check(
        f"displaced by 1.5 fine voxels, found to {left:.3f}: MSE {ratios[0]:.3f} times the aligned "
        f"case's (target 1.1), and {ratios[1]:.2f} times without registration",
        ratios[0] <= 1.1,
    )


def structure(trained: Trained, check: Check) -> None:
    paper = build_network(Design(variant="A", factor=FACTOR, slices=1, network="msd", depth=100))
    count = sum(parameter.numel() for parameter in paper.parameters())
    check(f"the depth-100 network on one slice has {count} parameters", count == 45_652)
    design, coarse = trained.card.design, trained.card.normalise(trained.volume("before"))
    network, z = load_network(trained.files["model"], design), len(coarse) * design.scale // 2
    whole, tiled = (enhance(network, design, coarse, z, z + 1, tile=tile) for tile in (4096, 96))
    gap = np.abs(whole - tiled).max() / 2
    check(f"tiled and whole-slice application differ by {gap:.1e} of the range", gap < 1e-4)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--size", type=int, default=192, help="side of the whole's grid")
    parser.add_argument("--steps", type=int, help="training steps, in place of each case's own")
    parser.add_argument(
        "--only", default="", help="cases whose name holds this, such as 'sharp A9'"
    )
    parser.add_argument("--cache", type=Path, help="folder that keeps the simulated scans")
    parser.add_argument("--picture", type=Path, help="PNG of cubic, network and phantom")
    options, missed, rows = parser.parse_args(), [], []

    def check(line: str, met: bool) -> None:
        print(f"{'met   ' if met else 'MISSED'} {line}", flush=True)
        missed.extend([line] * (not met))

    with tempfile.TemporaryDirectory() as scratch:
        experiment = Experiment(options.size, Path(scratch), options.cache or Path(scratch))
        print(f"{len(experiment.foam.parts) - 1} voids, {options.size}^3, {thread_count()} threads")
        for listed in (case for case in CASES if options.only in case.name):
            case = replace(listed, steps=options.steps or listed.steps)
            trained, error, row = accuracy(experiment, case, check)
            rows += [row] * (case.slices > 1)
            if listed is CASES[0]:
                subtraction(experiment, check)
                registration(experiment, case, error, check)
                structure(trained, check)
    if options.picture and rows:
        options.picture.write_bytes(io.png.png(np.vstack(rows), (0, 1)))
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
