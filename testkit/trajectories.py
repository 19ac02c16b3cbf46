"""Scans that are no circle, as vectors."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from tomoserve import ConeBeam, VectorBeam


def as_vectors(geometry):
    beam = "fan" if geometry.independent_slices else "cone"
    return VectorBeam(
        vectors=geometry.to_vectors(),
        rows=geometry.rows,
        columns=geometry.columns,
        beam=beam if geometry.divergent else "parallel",
        detector="curved" if geometry.curved else "flat",
    )


def turned(scan, rotations, triples=slice(0, 4)):
    """`scan` with some of each view's four triples turned about the origin."""
    vectors = scan.vectors.reshape(-1, 4, 3).copy()
    vectors[:, triples] = vectors[:, triples] @ np.swapaxes(rotations.as_matrix(), -1, -2)
    return replace(scan, vectors=vectors)


def circle(views, side, pixel_mm=1.5, span_deg=360, source_mm=None):
    """A square detector of `side` pixels at a magnification of 1.5."""
    source_mm = source_mm or 2.6 * side * pixel_mm
    return as_vectors(
        ConeBeam(
            angles_deg=np.arange(views) * span_deg / views,
            rows=side,
            columns=side,
            pixel_mm=pixel_mm,
            source_to_axis_mm=source_mm,
            source_to_detector_mm=1.5 * source_mm,
        )
    )


def wobbling(scan, pixels=2.0, degrees=1.5):
    """As a C-arm that sags: source and detector stray smoothly, and the detector leans."""
    phase = np.linspace(0, 7, len(scan.vectors))[:, None] * np.linspace(1, 2.3, 9) + np.arange(9)
    vectors = scan.vectors.copy()
    moved = slice(0 if scan.divergent else 3, 6)
    vectors[:, moved] += pixels * scan.pixel_mm * np.sin(phase[:, moved])
    leans = Rotation.from_rotvec(degrees * np.sin(phase[:, 6:]), degrees=True)
    return turned(replace(scan, vectors=vectors), leans, slice(2, 4))


def raised(scan, elevations_deg):
    """Each view of a circle tipped out of its plane, about its own row direction."""
    axes = scan.vectors[:, 6:9] / scan.pixel_mm
    angles = np.reshape(elevations_deg, (-1, 1))
    return turned(scan, Rotation.from_rotvec(axes * angles, degrees=True))


def laminography(views, side, pixel_mm=1.5):
    return raised(circle(views, side, pixel_mm), 35)


def saddle(views, side, pixel_mm=1.5):
    """A robotic C-arm that rises and falls twice in a turn."""
    return raised(circle(views, side, pixel_mm), 25 * np.sin(np.arange(views) * 4 * np.pi / views))


def tomosynthesis(views, side, pixel_mm=1.5):
    """A source that moves along x, above a fixed detector."""
    size = side * pixel_mm
    vectors = np.tile(
        [0, 0, 4 * size, 0, 0, -size / 4, pixel_mm, 0, 0, 0, -pixel_mm, 0], (views, 1)
    )
    vectors[:, 0] = np.linspace(-1.6, 1.6, views) * size
    return VectorBeam(vectors=vectors, rows=side, columns=side)


def tumbling(scan, seed=0):
    """Every view turned at random."""
    return turned(scan, Rotation.random(len(scan.vectors), random_state=seed))
