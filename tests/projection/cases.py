"""Random geometries and grids, and measures of agreement."""

import numpy as np

from tomoserve import ConeBeam, FanBeam, Grid, ParallelBeam

CONES = ["cone", "helix", "curved cone", "curved helix"]
BEAMS = ["parallel", "flat", "curved", *CONES]


def relative_error(value, expected):
    return np.linalg.norm(value - expected) / np.linalg.norm(expected)


def make_geometry(beam, source_to_axis_mm=300, source_to_detector_mm=450, **fields):
    distances = {
        "source_to_axis_mm": source_to_axis_mm,
        "source_to_detector_mm": source_to_detector_mm,
    }
    if beam == "parallel":
        return ParallelBeam(**fields)
    if beam in ("flat", "curved"):
        return FanBeam(detector=beam, **distances, **fields)
    own = {"feed_mm": 12 * ("helix" in beam), "detector": "curved" if "curved" in beam else "flat"}
    return ConeBeam(**distances, **own | fields)


def random_case(beam, seed):
    """Odd sizes, offsets, a source from very near to very far, and 0.15 to 6 pixels a voxel."""
    random = np.random.default_rng(seed)
    voxel = 10 ** random.uniform(-3, 0.5)
    rows = int(random.integers(1, 20))
    slices = int(random.integers(1, 24)) if beam in CONES else rows
    grid = Grid(
        shape=(slices, *random.integers(3, 75, 2)),
        voxel_mm=voxel,
        slice_mm=voxel * random.uniform(0.5, 2),
        centre_mm=random.uniform(-3, 3, 3) * voxel * (0.2, 1, 1),
    )
    source = grid.reach_mm * (1.02 + 10 ** random.uniform(-2, 3))
    magnification = 1 if beam == "parallel" else random.uniform(1, 3)
    pixel = min(voxel * 2 ** random.uniform(-2.6, 2.6), source / 12)
    columns = int(min(random.uniform(1, 3) * grid.reach_mm, 1.6 * source) / pixel) + 2
    fields = {
        "angles_deg": [*random.uniform(-400, 400, 9), 0, 45, 90, 180, 270],
        "rows": rows,
        "columns": columns,
        "pixel_mm": pixel * magnification,
        "row_mm": pixel * magnification * random.uniform(0.5, 2),
        "axis_column": (columns - 1) * random.uniform(0.45, 0.55),
    }
    if beam in CONES:
        fields["centre_row"] = (rows - 1) * random.uniform(0.2, 0.8)
        fields["feed_mm"] = ("helix" in beam) * slices * voxel / 2
    return make_geometry(beam, source, source * magnification, **fields), grid


def random_arrays(geometry, grid, seed=0):
    random = np.random.default_rng(seed)
    return random.standard_normal(grid.shape, "f4"), random.standard_normal(geometry.shape, "f4")
