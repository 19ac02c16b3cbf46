"""Faint lesions planted in real anatomy, scanned by ASTRA, and how much of them an image keeps."""

from dataclasses import dataclass
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy import ndimage, special

from testkit.real_scans import real_data
from tomoserve import Grid, ParallelBeam, io, run
from tomoserve.data import Scan, Volume

WATER = 0.02
DOSES = (1e5, 2e4)
DIAMETERS_MM = (6.0, 7.5, 9.0)
CONTRASTS_HU = (30, -35, 40, -30, 35, -40)
_CHANNELS = 4


def _packaged(name):
    """A file of the package pydicom-data, where that is installed."""
    spec = find_spec("data_store")
    return Path(spec.submodule_search_locations[0], "data", name) if spec else None


# Where each slice is, and its index there. The defaults were chosen on the first three alone.
SLICES = {
    "abdomen": (lambda: _packaged("explicit_VR-UN.dcm"), 0),
    "brain": (lambda: real_data("head-tilted"), 16),
    "chest": (lambda: real_data("lung/3DCT_lung.mha"), 30),
    "jaw": (lambda: real_data("jaw-no-metal"), 3),
    "shoulders": (lambda: real_data("transfer-syntaxes/CTImage.dcm"), 0),
    "stroke": (lambda: _packaged("693_UNCR.dcm"), 0),
}
HELD_OUT = tuple(SLICES)[3:]


@dataclass(frozen=True)
class Lesion:
    row: int
    column: int
    radius: float
    """In voxels."""
    contrast_hu: float


@dataclass(frozen=True)
class Scores:
    rmse_hu: float
    """Over soft tissue."""
    kept: float
    """The mean over the lesions of the share of their contrast that the image shows."""
    detectability: float
    """d' of a channelised Hotelling observer; NaN from a single noise realisation."""


@dataclass(frozen=True, eq=False)
class Patient:
    """One slice in HU. Its scans are stacks: some rows without the lesions, then as many with."""

    hu: np.ndarray
    voxel_mm: float
    views: int = 720

    @cached_property
    def soft(self):
        return ndimage.binary_erosion(np.abs(self.hu - 25) < 175, iterations=2)

    @cached_property
    def lesions(self):
        """Up to twelve, at seeded places well within soft tissue."""
        tissue = np.abs(ndimage.gaussian_filter(self.hu, 1.5 / self.voxel_mm) - 70) < 90
        room = ndimage.distance_transform_edt(tissue) * self.voxel_mm
        free, found = np.random.default_rng(0).permutation(np.argwhere(room > 7)), []
        while len(free) and len(found) < 12:
            radius = DIAMETERS_MM[len(found) // 2 % 3] / 2 / self.voxel_mm
            found.append(Lesion(*free[0], radius, CONTRASTS_HU[len(found) % 6]))
            free = free[np.hypot(*(free - free[0]).T) * self.voxel_mm > 20]
        return found

    def distance(self, lesion):
        rows, columns = np.indices(self.hu.shape)
        return np.hypot(rows - lesion.row, columns - lesion.column)

    @cached_property
    def planted(self):
        """What the lesions add, in HU."""
        return sum(
            lesion.contrast_hu * (self.distance(lesion) <= lesion.radius) for lesion in self.lesions
        )

    def job(self, rows):
        side = len(self.hu)
        geometry = ParallelBeam(
            angles_deg=np.arange(self.views) * 180 / self.views,
            rows=rows,
            columns=side + side // 8 * 2,
            pixel_mm=self.voxel_mm,
        )
        grid = Grid(shape=(rows, side, side), voxel_mm=self.voxel_mm)
        return {"geometry": geometry, "grid": grid, "output": {"water_per_mm": WATER}}

    @cached_property
    def integrals(self):
        """Line integrals `[view, 1, column]` without the lesions, and with them."""
        import astra

        geometry = self.job(1)["geometry"]
        angles = np.radians(geometry.angles_deg)
        rays = astra.create_proj_geom("parallel", 1, geometry.columns, angles)
        image = astra.create_vol_geom(*self.hu.shape)
        operator = astra.OpTomo(astra.create_projector("linear", rays, image))
        return [
            operator.FP(np.float32(WATER * self.voxel_mm * (1 + hu / 1000)))[:, None].astype(float)
            for hu in (self.hu, self.hu + self.planted)
        ]

    def scan(self, photons, realisations=1):
        """Counts. The rows with the lesions have the same noise as those without."""
        healthy, ill = self.integrals
        expected = np.repeat(photons * np.exp(-healthy), realisations, axis=1)
        counts = np.random.default_rng(1).poisson(expected)
        both = np.concatenate([counts, counts * np.exp(healthy - ill)], axis=1)
        return Scan(projections=both.astype(np.float32), signal="counts", photons=photons)

    def reconstruct(self, scan, method):
        """The result of `method`. `denoise` is given the ramp-filtered backprojection."""
        job = self.job(scan.projections.shape[1])
        if method["name"] != "denoise":
            return run(scan, job | {"method": method})
        images = run(scan, job | {"method": {"name": "fbp"}}).array
        volume = Volume(voxels=images, unit="HU", spacing_mm=job["grid"].spacing_mm)
        return run(volume, {"method": method})

    def score(self, images):
        healthy, ill = np.split(images, 2)
        error = np.sqrt(np.mean((ill - self.hu - self.planted)[:, self.soft] ** 2))
        shown = (ill - healthy).mean(axis=0)
        kept = [
            shown[self.distance(lesion) <= lesion.radius].mean() / lesion.contrast_hu
            for lesion in self.lesions
        ]
        found = self._detectability(healthy, ill) if len(ill) > 1 else np.nan
        return Scores(float(error), float(np.mean(kept)), found)

    def _detectability(self, healthy, ill):
        """With Laguerre-Gauss channels, for a lesion whose place and background are known.

        The channels grow with each lesion, so that all share one template and one covariance.
        """
        signals, scatter = [], []
        for lesion in self.lesions:
            scaled = (self.distance(lesion) / lesion.radius) ** 2
            near = scaled < 16
            channels = special.eval_laguerre(np.arange(_CHANNELS)[:, None], 2 * scaled[near])
            channels = channels * np.exp(-scaled[near]) / lesion.radius**2
            absent, present = (images[:, near] @ channels.T for images in (healthy, ill))
            signals.append((present - absent).mean(axis=0) * np.sign(lesion.contrast_hu))
            scatter += [np.cov(absent.T), np.cov(present.T)]
        signal = np.mean(signals, axis=0)
        return float(np.sqrt(signal @ np.linalg.solve(np.mean(scatter, axis=0), signal)))


@cache
def patient(name, binning=1):
    """A slice of `SLICES`, with `binning` times the voxel and fewer views; None where absent."""
    locate, index = SLICES[name]
    if (path := locate()) is None:
        return None
    volume = io.read(path)
    hu = np.maximum(np.asarray(volume.voxels[index], float), -1000)
    side = -(-max(hu.shape) // (2 * binning)) * 2 * binning
    if hu.shape != (side, side):
        # A rectangle that is full to its corners must still lie within the field of view.
        side = -(-int(np.hypot(*hu.shape)) // (2 * binning)) * 2 * binning
        spare = [((side - size) // 2, (side - size + 1) // 2) for size in hu.shape]
        hu = np.pad(hu, spare, constant_values=-1000)
    hu = hu.reshape(side // binning, binning, -1, binning).mean(axis=(1, 3))
    return Patient(hu, volume.spacing_mm[2] * binning, 720 // binning)
