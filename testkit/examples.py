"""Small generated inputs, under the names that the manual's examples use."""

import numpy as np

from tomoserve import ParallelBeam, io
from tomoserve.data import Scan, Volume
from tomoserve.io import dicom
from tomoserve.phantoms import Phantom, ellipse

ANGLES = np.arange(60) * 3.0


def projections(rows=1, columns=64):
    """A disc of 0.02/mm with a denser spot off its centre, on pixels of 0.5 mm."""
    radius = columns / 5
    disc = [ellipse(0.02, (radius, radius)), ellipse(0.02, (2, 2), (radius / 2, radius / 3))]
    geometry = ParallelBeam(angles_deg=ANGLES, rows=rows, columns=columns, pixel_mm=0.5)
    return Phantom(disc).project(geometry)


def write_examples(folder):
    """`scan.h5`, `sinogram.npy` with `angles.txt`, and the DICOM folder `ct-series`."""
    stated = {"beam": "parallel", "angles_deg": ANGLES.tolist(), "pixel_mm": 0.5}
    io.write(Scan(projections=projections(rows=3), geometry=stated), folder / "scan.h5")
    np.save(folder / "sinogram.npy", projections()[:, 0])
    np.savetxt(folder / "angles.txt", ANGLES)
    hu = np.full((2, 32, 32), -1000, np.float32)
    hu[:, 8:24, 8:24] = 40
    dicom.write_series(Volume(voxels=hu, spacing_mm=(2, 1, 1), unit="HU"), folder / "ct-series")
    return folder
