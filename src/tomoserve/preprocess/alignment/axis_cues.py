"""Three ways in which a sinogram shows its rotation axis.

Each takes a guess of the axis, which sets the angle of a fan's rays, and returns a better one.
"""

import math

import numpy as np

from tomoserve.preprocess.alignment.mirroring import Estimate, mirror_column
from tomoserve.preprocess.alignment.sinogram import Sinogram
from tomoserve.preprocess.sampling import robust_deviation, spread

_MOST_PROJECTIONS = 128
_GROUPS = 16
# Projections within this angle of each end of a half turn are extrapolated to the seam.
_SEAM_DEG = 1.5


def _least_sigma(sinogram: Sinogram) -> float:
    return max(1.5, sinogram.geometry.columns / 400)


def _angles(sinogram: Sinogram, guess: float) -> np.ndarray:
    """Angles at which parallel projections are complete, about a view apart."""
    angles = sinogram.angles
    return angles[sinogram.covers(angles, guess)]


def opposite_rays(ahead: Sinogram, behind: Sinogram, guess: float) -> Estimate:
    """A ray that is measured again half a turn later lands at the mirror image of its column."""
    angles = _angles(ahead, guess)
    angles = angles[behind.covers(angles + 180, guess)]
    whole_turn = ahead.periodic and len(angles) > 0.9 * len(ahead.angles) > 2
    if ahead.periodic:
        angles = angles[angles < angles[:1] + 179.99]  # the rest are the same pairs again
    if not len(angles):
        return Estimate(guess)
    angles = angles[spread(len(angles), _MOST_PROJECTIONS)]
    # Sums of mirror images are mirror images, with less noise.
    starts = np.unique(np.linspace(0, len(angles), _GROUPS, endpoint=False).astype(int))
    sizes = np.diff(starts, append=len(angles))[:, None]
    one, other = (
        np.add.reduceat(side.parallel(at, guess), starts) / sizes
        for side, at in ((ahead, angles), (behind, angles + 180))
    )
    # Between sparse views only coarse shapes can be interpolated.
    measured = np.isin(np.round((angles + 180) % 360, 2), np.round(behind.angles % 360, 2)).all()
    exact = measured and not ahead.geometry.fan_angles_rad().any()
    sigma = max(_least_sigma(ahead), 0 if exact else ahead.sweep_columns / 8)
    found = mirror_column(one, other, sigma, 0.04 if whole_turn or not ahead.periodic else 0.3)
    if whole_turn and not math.isfinite(found.error):
        # In an offset detector's narrow overlap, noise can outweigh a smooth object.
        means = [np.mean(side, axis=0, keepdims=True) for side in (one, other)]
        found = mirror_column(means[0], means[1], 2 * sigma, 0.04)
    if whole_turn and not math.isfinite(found.error):
        found = mirror_column(one, other, 2 * sigma, 0.1, drifting=True)
    return found


def seam(sinogram: Sinogram, guess: float) -> Estimate:
    """The end of a half turn runs on into the mirror image of its start."""
    angles, step = _angles(sinogram, guess), sinogram.step_deg
    if len(angles) < 8 or not -10 <= (gap := 180 - (angles[-1] - angles[0])) <= 3.01 * step:
        return Estimate(guess)
    reach = max(_SEAM_DEG, -gap / 2)
    sides = []
    for run, at in ((angles, angles[0] - gap / 2), (angles[::-1], angles[-1] + gap / 2)):
        near = run[: max(2, int((np.abs(run - run[0]) <= reach).sum()))]
        # A straight line from each side: the error of its curvature is the same on both.
        sides.append(np.polyfit(near - at, sinogram.parallel(near, guess), 1)[1:])
    sweep = sinogram.sweep_columns * max(1, gap / step)
    found = mirror_column(sides[0], sides[1], max(_least_sigma(sinogram), sweep / 2), 0.3)
    # A shift that extrapolation leaves in the whole profile shows in no residual.
    return Estimate(found.column, math.hypot(found.error, 0.02 * sweep))


def centre_of_mass(sinogram: Sinogram, guess: float) -> Estimate:
    """An object that stays in view has its centre of mass at `u = x cos t + y sin t`."""
    angles, geometry = _angles(sinogram, guess), sinogram.about(guess)
    if len(angles) < 6 or geometry.columns < 8:
        return Estimate(guess)
    angles = angles[spread(len(angles), _MOST_PROJECTIONS)]
    profiles = sinogram.parallel(angles, guess)
    width = max(1, geometry.columns // 64)
    edges = np.stack([profiles[:, :width].mean(axis=1), profiles[:, -width:].mean(axis=1)])
    air, peak = edges.mean(axis=1), float(np.percentile(profiles.max(axis=1), 50))
    if not np.abs(air).max() < 0.05 * peak or robust_deviation(edges) > 0.2 * peak:
        return Estimate(guess)
    native = geometry.pixel_mm / geometry.magnification
    u = geometry.ray_offsets_mm() / native
    weighted = (profiles - air.mean()) * np.gradient(u)
    mass = weighted.sum(axis=1)
    if not mass.min() > 0:
        return Estimate(guess)
    t = np.deg2rad(angles)
    design = np.stack([np.ones_like(t), np.cos(t), np.sin(t)], axis=1)
    inverse = np.linalg.pinv(design)
    centres = weighted @ u / mass
    fit = inverse @ centres
    scatter = math.sqrt(((centres - design @ fit) ** 2).sum() / (len(t) - 3))
    leverage = float(np.linalg.norm(inverse[0])) * math.sqrt(len(t))
    radius = math.sqrt(abs(float((weighted.mean(axis=0) * (u - fit[0]) ** 2).sum() / mass.mean())))
    # Errors that the fit absorbs: those of a mass that is not kept, as with beam hardening or an
    # object that leaves the view, of uneven air, and of interpolating a fan between views.
    slow = np.array([part.mean() for part in np.array_split(mass, 6)])
    errors = (
        leverage * scatter / math.sqrt(min(len(t), 12)),
        leverage * radius * float(slow.std() / slow.mean()) / 2,
        abs(air[1] - air[0]) * geometry.columns**2 / 12 / float(mass.mean()),
        leverage
        * np.ptp(geometry.fan_angles_rad())
        * radius
        * math.radians(sinogram.step_deg) ** 2
        / 8,
    )
    return Estimate(guess + float(fit[0]), math.hypot(*errors))
