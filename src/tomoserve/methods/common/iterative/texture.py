"""The choice between a prior that keeps texture and one that flattens it."""

from tomoserve.methods.common.scans import ExaminedScan
from tomoserve.solvers.estimates import Profile
from tomoserve.solvers.texture import scan_is_textured, spared_width


def choose_texture(
    stated: str, examined: ExaminedScan, seen: Profile, *, published: bool
) -> tuple[str, float]:
    """`keep` or `flatten`, and the width in mm that the prior spares.

    A `published` solver has the prior of its paper.
    """
    geometry = examined.geometry
    if stated == "auto":
        stated = "keep" if not published and scan_is_textured(seen, geometry) else "flatten"
    if stated == "flatten":
        return stated, 0.0
    pitch = geometry.pixel_mm / geometry.magnification
    return stated, max(spared_width(seen.width) * pitch, examined.grid.voxel_mm)
