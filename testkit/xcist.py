"""Scans simulated by XCIST 1.6.8, and their scores."""

from pathlib import Path

import numpy as np
from scipy import ndimage

# Of XCIST's own reconstruction.
OWN_BODY_HU, OWN_FLAT_HU, OWN_SECONDS = 29.7, 5.6, 100


class Helix:
    def __init__(self, folder):
        self.scan = Path(folder, "scan.npz")
        with np.load(Path(folder, "truth.npz")) as truth:
            self.truth, self.body = truth["mu"], truth["body"]
            self.hu = 1000 / float(truth["water_per_mm"])
            self.grid = {name: float(truth[name]) for name in ("voxel_mm", "slice_mm")}
        spread = ndimage.maximum_filter(self.truth, 5) - ndimage.minimum_filter(self.truth, 5)
        self.flat = self.body & (spread * self.hu < 1)

    def job(self, name, **method):
        return {
            "method": {"name": name, **method},
            "geometry": {"detector": "curved"},
            "grid": {"shape": self.truth.shape, **self.grid},
        }

    def scores(self, image):
        """RMSE in HU over the body, and where it is flat."""
        squares = (self.hu * (image - self.truth).astype(float)) ** 2
        return tuple(float(np.sqrt(squares[where].mean())) for where in (self.body, self.flat))


class Metal:
    """Two titanium hips, with a lesion between them."""

    def __init__(self, folder):
        self.scan = Path(folder, "scan.npz")
        with np.load(Path(folder, "truth.npz")) as truth:
            self.truth = dict(truth)

    def job(self, name, **method):
        return {
            "method": {"name": name, **method},
            "geometry": {"detector": "curved"},
            "grid": {"shape": self.truth["hu"].shape, "voxel_mm": float(self.truth["voxel_mm"])},
            "output": {"water_per_mm": float(self.truth["water_per_mm"])},
        }

    def scores(self, image):
        """RMSE in HU away from the metal, and the share of the lesion's contrast that is kept."""
        hu, scored, lesion, ring = (self.truth[n] for n in ("hu", "scored", "lesion", "ring"))
        found, true = (each[lesion].mean() - each[ring].mean() for each in (image, hu))
        return float(np.sqrt(np.mean((image - hu)[scored] ** 2))), float(found / true)
