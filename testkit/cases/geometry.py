"""Seeded scans of many kinds, clean or with the geometric troubles of real ones.

`draw(seed, "short_cone", "tilt")` gives a `Case`: exact line integrals, the true geometry, and what
its user would state. Detector pixels are 1 mm wide at the axis.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tomoserve.data import Scan
from tomoserve.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam
from tomoserve.phantoms import Ellipsoid, Phantom, ellipse, foam, shepp_logan
from tomoserve.resolve import describe_geometry

BEAMS = ("parallel", "fan", "curved", "cone")
KINDS = (
    *BEAMS,
    *(
        f"{kind}_{beam}"
        for kind in ("offset", "truncated", "noisy", "round", "few")
        for beam in BEAMS
    ),
    *("short_fan", "short_curved", "short_cone", "limited_parallel", "golden_parallel", "helix"),
)
CORRECTED = ("reversed", "other_turn", "closing_view", "views_axis", "horizontal", "centre", "tilt")
"""Troubles of which the job says nothing, so that the data must decide."""
MISSTATED = {
    "stated_direction": "direction",
    "stated_turn": "(half|full) turn",
    "stated_radians": "radians",
    "stated_centre": "axis_column",
    "stated_tilt": "axis_tilt_deg",
}
"""Wrong values in the job, which are obeyed. Each has a pattern that a true warning matches."""
WARNINGS = MISSTATED | {
    "reversed": "direction",
    "other_turn": "angles_deg",
    "closing_view": "angles_deg",
    "views_axis": "axis_order",
    "horizontal": "axis_order",
    "centre": "axis_column",
    "tilt": "axis_tilt_deg",
}
_OF_ANGLES = {"reversed", "other_turn", "closing_view"}


@dataclass(frozen=True)
class Case:
    """One scan. `stated` is its job's `geometry`, and `axes` the transposition in its file."""

    phantom: Phantom
    geometry: Geometry
    tilt_deg: float
    photons: float
    stated: dict[str, Any]
    axes: tuple[int, int, int]

    def integrals(self) -> np.ndarray:
        """`[view, row, column]`, however the file is laid out."""
        return project(self.phantom, self.geometry, self.tilt_deg)

    def stored(self, scan: Scan) -> Scan:
        """`scan` as its file has it. Views on another axis come as a bare transmission array."""
        if self.axes[0]:
            bare = scan.projections / np.mean(scan.flats, axis=0, dtype=np.float32)
            return Scan(projections=bare.transpose(self.axes), signal="transmission")
        views, flats = (np.transpose(each, self.axes) for each in (scan.projections, scan.flats))
        return replace(scan, projections=views, flats=flats)


def possible(kind: str, troubles: tuple[str, ...]) -> bool:
    """Whether a scan of `kind` can have all of `troubles`."""
    named, parallel = set(troubles), kind.endswith("parallel")
    uneven = kind.startswith(("short", "limited", "golden", "helix"))
    of_angles = named & {"stated_direction", "stated_turn", "stated_radians"}
    return not (
        (uneven and named & {*_OF_ANGLES, "stated_turn"})
        or (parallel and named & {"reversed", "stated_direction"})
        or ("other_turn" in named and (not parallel or kind.startswith("offset")))
        or len(of_angles) + bool(named & _OF_ANGLES) > 1
        or (kind == "helix" and named & {"tilt", "stated_tilt"})  # whose tilt is not looked for
        or {"views_axis", "horizontal"} <= named
        or {"tilt", "stated_tilt"} <= named
        # A stack of fans has no detector plane to lean in.
        or (kind.endswith(("fan", "curved")) and named & {"tilt", "stated_tilt", "horizontal"})
    )


def draw(seed: int, kind: str, *troubles: str, described: bool = True) -> Case:
    """A scan of `kind`. Unless `described`, its job leaves out whatever has a right default."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    geometry = _geometry(random, kind, troubles)
    tilt = float(random.choice([-1, 1]) * random.uniform(0.6, 2.5))
    stated = describe_geometry(geometry).model_dump(
        exclude_none=True, exclude={"views", "rows", "columns", "axis_column", "centre_row"}
    )
    angles, usual = geometry.angles_deg, 360 if geometry.divergent else 180
    default = np.allclose(angles, np.arange(len(angles)) * usual / len(angles))
    if _OF_ANGLES & set(troubles) or (default and not described):
        del stated["angles_deg"]
    if not described and (geometry.rows == 1 or not kind.endswith(("fan", "curved"))):
        del stated["beam"]
    misstated = {
        "stated_direction": {"angles_deg": (-angles).tolist()},
        "stated_turn": {"angles_deg": (angles * (2 if np.ptp(angles) < 200 else 0.5)).tolist()},
        "stated_radians": {"angles_deg": np.radians(angles).tolist()},
        "stated_centre": {
            "axis_column": geometry.axis_column - np.sign(tilt) * random.uniform(2, 7)
        },
        "stated_tilt": {"axis_tilt_deg": tilt},
    }
    for name in troubles:
        stated |= misstated.get(name, {})
    axes = (0, 2, 1) if "horizontal" in troubles else (0, 1, 2)
    if "views_axis" in troubles:
        axes = (2, 1, 0) if geometry.rows == 1 else [(1, 0, 2), (1, 2, 0), (2, 1, 0)][seed % 3]
    photons = (
        random.uniform(150, 600) if kind.startswith("noisy") else 10 ** random.uniform(3.7, 4.6)
    )
    phantom = _phantom(random, kind, geometry, "horizontal" in troubles)
    return Case(phantom, geometry, tilt if "tilt" in troubles else 0.0, photons, stated, axes)


def _geometry(random: np.random.Generator, kind: str, troubles: tuple[str, ...]) -> Geometry:
    columns = int(random.integers(80, 145))
    tall = kind.endswith("cone") or {"tilt", "stated_tilt", "horizontal"} & set(troubles)
    rows = int(random.choice([48, 65, 80] if tall else [1, 1, 4, 9, 40]))
    axis = (columns - 1) / 2
    side, shift = random.choice([-1, 1]), random.uniform(2, 0.08 * columns)
    if kind.startswith("offset"):
        axis += side * random.uniform(0.2, 0.36) * columns
    elif "centre" in troubles:
        axis += side * shift
    zoom, orbit = random.uniform(1.3, 3), columns * random.uniform(2, 6)
    span = 180.0 if kind.endswith("parallel") else 360.0
    if kind.startswith("offset") or "other_turn" in troubles:
        span = 360.0
    elif kind.startswith("short"):
        span = 184 + np.degrees(1.2 * columns / orbit) + random.uniform(0, 30)
    elif kind.startswith("limited"):
        span = random.uniform(100, 160)
    elif kind == "helix":
        span, rows = 360 * random.uniform(2, 3), 16
    views = int(random.integers(20, 46) if kind.startswith("few") else random.integers(120, 241))
    angles = np.arange(views) * span / (views - ("closing_view" in troubles))
    if kind.startswith("golden"):
        angles = np.arange(views) * 111.246 % (180 if random.random() < 0.5 else np.inf)
    if "reversed" in troubles:
        angles = -angles
    shared = {"angles_deg": angles, "columns": columns, "rows": rows, "axis_column": axis}
    if kind.endswith("parallel"):
        return ParallelBeam(**shared)
    shared |= {"pixel_mm": zoom, "source_to_axis_mm": orbit, "source_to_detector_mm": zoom * orbit}
    if kind.endswith(("fan", "curved")):
        return FanBeam(**shared, row_mm=1, detector="curved" if "curved" in kind else "flat")
    return ConeBeam(**shared, feed_mm=random.uniform(8, 16) if kind == "helix" else 0)


def _phantom(random: np.random.Generator, kind: str, geometry: Geometry, lying: bool) -> Phantom:
    edges = np.abs(geometry.ray_offsets_mm()[[0, -1]])
    radius = random.uniform(0.7, 0.92) * (edges.max() if "offset" in kind else edges.min())
    if kind.startswith("truncated"):
        radius = random.uniform(1.15, 1.9) * edges.max()
    value, style = random.uniform(0.5, 2.5) / (2 * radius), random.integers(4)
    if kind.startswith("round"):
        radii = radius * np.array([1, random.uniform(0.5, 0.9), random.uniform(0.1, 0.4)])
        # A ball that lies on its side is the same ball, so that would be no trouble.
        heights = radii if style < 2 and not lying else np.full(3, 1e9)
        shells = zip((value, -value / 2, value), heights, radii, strict=True)
        return Phantom([Ellipsoid(added, (z, r, r)) for added, z, r in shells])
    if style == 0:
        head = shepp_logan(2 * radius, 3 * value, solid=bool(random.integers(2)))
        return head.shifted((0, *random.uniform(-0.05, 0.05, 2) * radius))
    if style == 1:
        return foam(radius, 20, (0.06 * radius, 0.22 * radius), value, int(random.integers(1000)))
    body = ellipse(
        value, (radius, radius * random.uniform(0.6, 1)), angle_deg=random.uniform(0, 180)
    )
    parts = [body] if style == 2 else []
    for number in range(12):
        height = random.uniform(-0.45, 0.45) * geometry.rows if number > 1 else 0
        sizes = radius * random.uniform(0.05, 0.2, 3)
        centre = (height, *random.uniform(-0.45, 0.45, 2) * radius)
        added = value * random.uniform(*((-0.5, 2) if style == 2 else (2, 5)))
        parts.append(Ellipsoid(added, tuple(sizes), centre, random.uniform(0, 180)))
    return Phantom(parts)


def project(phantom: Phantom, geometry: Geometry, tilt_deg: float) -> np.ndarray:
    """Exact line integrals on a flat detector that is turned in its plane."""
    if not tilt_deg:
        return phantom.project(geometry)
    v, u = np.meshgrid(geometry.row_heights_mm(), geometry.column_mm(), indexing="ij")
    cos, sin = np.cos(np.radians(tilt_deg)), np.sin(np.radians(tilt_deg))
    # Across the beam, along it and up, in the frame that turns with the source.
    pixel = np.stack([cos * u + sin * v, 0 * u, cos * v - sin * u]).reshape(3, -1)
    start = pixel / geometry.magnification
    heading = pixel / geometry.detector_distance_mm + np.array([[0], [1], [0]])
    heading /= np.linalg.norm(heading, axis=0)
    total = np.zeros((len(geometry.angles_deg), u.size), np.float32)
    for view, angle, lift in zip(total, geometry.angles_deg, geometry.source_z_mm(), strict=True):
        for part in phantom.parts:
            to_unit = _turn(-part.angle_deg) / np.array(part.radii_mm[::-1])[:, None]
            centre = to_unit @ (np.array(part.centre_mm[::-1]) - (0, 0, lift))
            origin, step = (to_unit @ _turn(angle) @ each for each in (start, heading))
            origin -= centre[:, None]
            a, b = (step * step).sum(0), (origin * step).sum(0)
            inside = b * b - a * ((origin * origin).sum(0) - 1)
            view += 2 * part.value * np.sqrt(inside.clip(0)) / a
    return total.reshape(geometry.shape)


def _turn(angle_deg: float) -> np.ndarray:
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
