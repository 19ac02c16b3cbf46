"""Whether there is any object at a region's place, from a glance that is quick at submission."""

import numpy as np

from tomoserve.data import Scan, Volume
from tomoserve.geometry import ConeBeam
from tomoserve.methods.sr.regions.sites import CoarseGrid, Site

_VIEWS = 8
# Of a view's contrast. Noise or an uneven beam above this leaves the question to the worker.
_FLAT = 0.02


def check_in_scan(site: Site, scan: Scan, beam: ConeBeam) -> None:
    """Refuse a region that is out of view, or whose shadow in some view is the same as air."""
    z, y, x = site.centre_mm
    if np.hypot(y, x) >= np.abs(beam.ray_offsets_mm()).max():
        raise site.outside("beyond the whole scan's field of view")
    for view in np.unique(np.linspace(0, beam.shape[0], _VIEWS, endpoint=False).astype(int)):
        cos, sin = np.cos(angle := np.radians(beam.angles_deg[view])), np.sin(angle)
        zoom = beam.source_to_detector_mm / (beam.source_to_axis_mm - x * sin + y * cos)
        rows = (
            beam.centre_row + (z + np.array([site.low_mm[0], site.high_mm[0]])) * zoom / beam.row_mm
        )
        columns = (x * cos + y * sin + np.array([-1, 1]) * site.high_mm[2]) * zoom / beam.pixel_mm
        top, bottom = np.clip(rows, 0, beam.rows).astype(int)
        left, right = np.clip(columns + beam.axis_column, 0, beam.columns).astype(int)
        if bottom > top and right > left:
            image = np.asarray(scan.projections[int(view)], np.float32)
            departure = np.abs(image - np.median(image[:, [0, -1]]))
            if departure[top:bottom, left:right].mean() < _FLAT * np.percentile(departure, 99):
                raise site.outside("in the air around it")


def check_in_volume(site: Site, volume: Volume) -> None:
    """Refuse a region where the volume is blank."""
    (first, top, left), (last, bottom, right) = site.box(CoarseGrid.of(volume))
    slices = np.linspace(first, last - 1, 5).astype(int)
    if not any(np.ptp(volume.voxels[int(z), top:bottom, left:right]) for z in slices):
        raise site.outside("where every voxel has the same value")
