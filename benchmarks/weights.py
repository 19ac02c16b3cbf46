"""The constants of the automatic weights, each varied in turn on simulated scans.

    python -m benchmarks.weights [tv] [cl] [denoise]

The scans are analytic, with beam hardening, detector blur and Poisson noise. For each value it
prints the dB of error lost against each scan's best value: the mean, the worst, and the mean for
each object. A constant is right while its mean is within 0.2 dB of the least in its table.
"""

import argparse
import itertools
from dataclasses import dataclass, replace
from unittest.mock import patch

import numpy as np
from scipy.ndimage import gaussian_filter1d

import tomoserve
from tomoserve import FanBeam, Grid, ParallelBeam
from tomoserve.data import Scan, Volume
from tomoserve.methods.cl import pipeline as cl
from tomoserve.methods.denoise import pipeline as denoise
from tomoserve.methods.tv import pipeline as tv
from tomoserve.phantoms import Phantom, ellipse
from tomoserve.solvers import estimates

FIELD_MM, WATER = 200, 0.02
# The constants for textured objects are judged by benchmarks/lesions.py.
PLAIN = {"texture": "flatten"}
PHOTONS = (3e3, 3e4, 1e6)
SIDES_AND_VIEWS = ((128, 200), (128, 48), (128, 18), (256, 32))
SHARED = [
    (estimates, "_EDGE_SHARE", (0.125, 0.25, 0.5, 1)),
    (estimates, "_SPARSITY_POWER", (0, 0.15, 0.3, 0.5)),
]
CONSTANTS = {
    "tv": [(tv, "_WEIGHT", (0.3, 0.6, 0.85, 1.2, 1.7, 2.4)), *SHARED],
    "cl": [
        (cl, "_WEIGHT", (0.4, 0.8, 1.1, 1.6, 2.3)),
        (cl, "_THRESHOLD_SHARE", (0.001, 0.003, 0.01, 0.03)),
        *SHARED,
    ],
    "denoise": [
        (denoise, "_WEIGHT_PER_NOISE", (0.45, 0.65, 0.9, 1.1, 1.3, 1.8, 2.5)),
        (denoise, "_THRESHOLD_PER_NOISE", (0.03, 0.06, 0.125, 0.25, 0.5, 1)),
        (estimates, "_TILE", (2, 3, 4, 6, 8, 12)),
    ],
}


def scattered(random, count, reach_mm, radii_mm, spread):
    """Ellipses of random place, shape and value."""
    return [
        ellipse(
            random.normal(0, spread),
            np.exp(random.uniform(*np.log(radii_mm), 2)),
            np.multiply(reach_mm, random.uniform(-1, 1, 2)),
            random.uniform(0, 180),
        )
        for _ in range(count)
    ]


def ring(count, reach_mm):
    angles = 2 * np.pi * (np.arange(count) + 0.3) / count
    return np.multiply(reach_mm, np.stack([np.sin(angles), np.cos(angles)], axis=1))


def objects():
    random = np.random.default_rng(0)
    part = [ellipse(WATER, (70, 88), angle_deg=20), ellipse(2 * WATER, (6, 9))]
    for centre in (*ring(9, 54), *ring(5, 26)):
        part.append(ellipse(-WATER, random.uniform(1.5, 12, 2), centre, random.uniform(0, 180)))
    chest = [ellipse(0.9 * WATER, (70, 92)), ellipse(0.15 * WATER, (62, 84))]
    chest += [ellipse(0.8 * WATER, (3, 5), centre) for centre in ring(12, (56, 78))]
    chest += [ellipse(0.6 * WATER, (11, 12), (38, 0))]
    for x in (-42, 42):
        vessels = scattered(random, 25, (24, 13), (0.6, 3), 1)
        vessels = Phantom([replace(vessel, value=0.5 * WATER) for vessel in vessels])
        chest += [ellipse(-0.7 * WATER, (38, 22), (0, x)), *vessels.shifted((0, 0, x)).parts]
    chest += scattered(random, 250, (42, 58), (1, 9), 0.03 * WATER)
    faint = [ellipse(WATER, (85, 85)), *scattered(random, 30, (48, 48), (3, 14), 0.04 * WATER)]
    return {"part": Phantom(part), "chest": Phantom(chest), "faint": Phantom(faint)}


def beam(side, views, fan):
    detector = {"columns": side * 9 // 8, "pixel_mm": FIELD_MM / side}
    if not fan:
        return ParallelBeam(angles_deg=np.arange(views) * 180 / views, **detector)
    return FanBeam(
        angles_deg=np.arange(views) * 360 / views,
        columns=detector["columns"],
        pixel_mm=2 * detector["pixel_mm"],
        source_to_axis_mm=400,
        source_to_detector_mm=800,
    )


def hardened(integrals):
    """What a beam of two energies measures."""
    return -np.log((np.exp(-0.85 * integrals) + np.exp(-1.15 * integrals)) / 2)


@dataclass
class Case:
    name: str
    source: Scan | Volume
    job: dict
    truth: np.ndarray
    noiseless: Scan | None = None

    def error_db(self, method):
        image = tomoserve.run(self.source, self.job | {"method": method | PLAIN}).array
        return 10 * np.log10(np.mean((image - self.truth) ** 2))


def scans(sides_and_views):
    random = np.random.default_rng(1)
    for (name, phantom), (side, views) in itertools.product(objects().items(), sides_and_views):
        grid, dense = Grid(shape=(1, side, side), voxel_mm=FIELD_MM / side), beam(side, 256, False)
        # No prior can remove the cupping, so it belongs to the truth.
        ideal = phantom.project(dense)
        cupping = Scan(projections=hardened(ideal) - ideal, signal="line_integrals")
        truth = phantom.sample(grid, 4) + filtered(cupping, {"geometry": dense, "grid": grid})
        for photons in PHOTONS:
            geometry = beam(side, views, fan=random.random() < 0.5)
            passed = np.exp(-hardened(phantom.project(geometry, 3)))
            expected = photons * gaussian_filter1d(passed, random.uniform(0.3, 0.9))
            noiseless = Scan(projections=expected, signal="counts", photons=photons)
            scan = replace(noiseless, projections=random.poisson(expected).astype(np.float32))
            yield Case(name, scan, {"geometry": geometry, "grid": grid}, truth, noiseless)


def filtered(scan, job, window="ramp"):
    return tomoserve.run(scan, job | {"method": {"name": "fbp", "filter": window}}).array


def images():
    """Filtered backprojections, sharp and smooth, each against its twin without noise."""
    for case, window in itertools.product(scans(((128, 200), (256, 400))), ("ramp", "hann")):
        volume = Volume(voxels=filtered(case.source, case.job, window))
        yield Case(case.name, volume, {}, filtered(case.noiseless, case.job, window))


def vary(cases, method, module, constant, values):
    present, errors = getattr(module, constant), []
    values = sorted({*values, present})
    for value in values:
        with patch.object(module, constant, value):
            errors.append([case.error_db(method) for case in cases])
    names = np.array([case.name for case in cases])
    kinds = list(dict.fromkeys(names))
    title = f"{' '.join(method.values())}: {constant}"
    print(f"\n{title:<36}" + "".join(f"{word:>8}" for word in ("mean", "worst", *kinds)))
    for value, lost in zip(values, errors - np.min(errors, axis=0), strict=True):
        figures = (lost.mean(), lost.max(), *(lost[names == kind].mean() for kind in kinds))
        label = f"{value:g}" + " (in use)" * (value == present)
        print(f"  {label:<34}" + "".join(f"{figure:8.2f}" for figure in figures), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("methods", nargs="*", help="default: all")
    for name in parser.parse_args().methods or CONSTANTS:
        if name not in CONSTANTS:
            parser.error(f"the methods are {', '.join(CONSTANTS)}")
        cases = list(images() if name == "denoise" else scans(SIDES_AND_VIEWS))
        for module, constant, values in CONSTANTS[name]:
            prior = {"prior": "cl"} if constant == "_THRESHOLD_PER_NOISE" else {}
            vary(cases, {"name": name, **prior}, module, constant, values)


if __name__ == "__main__":
    main()
