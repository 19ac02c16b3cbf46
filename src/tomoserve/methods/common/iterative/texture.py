"""The choice between a prior that keeps texture and one that flattens it, and what that costs."""

from dataclasses import replace

import numpy as np

from tomoserve.geometry import Grid
from tomoserve.methods.common.iterative.parameters import Regularised
from tomoserve.methods.common.iterative.priors import build_prior
from tomoserve.methods.common.scans import ExaminedScan
from tomoserve.solvers import faint_disc
from tomoserve.solvers.estimates import Profile, contrast_per_mm
from tomoserve.solvers.prior import Prior
from tomoserve.solvers.texture import scan_is_textured, spared_width


def choose_texture(
    stated: str, examined: ExaminedScan, seen: Profile, *, published: bool
) -> tuple[str, float]:
    """`keep` or `flatten`, and the width in mm that the prior spares.

    A `published` solver has the prior of its paper.
    """
    geometry = examined.geometry
    if stated == "auto":
        textured = not published and scan_is_textured(
            seen, geometry, lambda views: examined.read_views(views).values
        )
        stated = "keep" if textured else "flatten"
    if stated == "flatten":
        return stated, 0.0
    pitch = geometry.pixel_mm / geometry.magnification
    return stated, max(spared_width(seen.width) * pitch, examined.grid.voxel_mm)


def sparing_prior(method: Regularised, grid: Grid, knee: float | None, spared_mm: float) -> Prior:
    """The method's prior on `grid`."""
    prior = build_prior(method, grid.spacing_mm, knee or 0.0)
    return replace(prior, spared=spared_mm / grid.voxel_mm)


def cost_of(
    prior: Prior,
    examined: ExaminedScan,
    seen: Profile,
    *,
    weights: np.ndarray | float,
    noise: np.ndarray | float,
) -> dict[str, float] | None:
    """The report's `faint_disc` for rays of these weights and noise; None without an object."""
    geometry, grid = examined.geometry, examined.grid
    if not (seen.high and (level := contrast_per_mm(seen, geometry))):
        return None
    disc = faint_disc.Disc.faint(grid.voxel_mm, level)
    kept = faint_disc.kept_in_scan(disc, prior, seen, geometry, grid, weights=weights, noise=noise)
    return faint_disc.finding(disc, kept, grid.voxel_mm)
