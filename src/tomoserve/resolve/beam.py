"""From the `geometry` of a job to a beam, and back."""

import itertools
import math
from typing import Any

import numpy as np

from tomoserve.errors import InputError
from tomoserve.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam, VectorBeam
from tomoserve.spec.geometry import AngleSteps, GeometrySpec

_BEAMS: dict[str, type[ParallelBeam | FanBeam | ConeBeam]] = {
    "parallel": ParallelBeam,
    "fan": FanBeam,
    "cone": ConeBeam,
}
_DISTANCES = ("source_to_axis_mm", "source_to_detector_mm")
_OWN_FIELDS = {
    "parallel": (),
    "fan": (*_DISTANCES, "detector"),
    "cone": (*_DISTANCES, "detector", "centre_row", "feed_mm", "mid_angle_deg"),
}
# Values that hold for every beam.
_NEUTRAL = {"detector": "flat", "feed_mm": 0}


def beam_name(spec: GeometrySpec, rows: int) -> str:
    if spec.beam:
        return spec.beam
    if spec.feed_mm:
        return "cone"
    if spec.source_to_axis_mm is None and spec.source_to_detector_mm is None:
        return "parallel"
    return (
        "cone" if rows > 1 and (spec.detector != "curved" or spec.centre_row is not None) else "fan"
    )


def foreign_fields(spec: GeometrySpec, beam: str) -> list[str]:
    """The fields that `spec` states and that mean nothing for `beam`."""
    return [
        name
        for name in dict.fromkeys(itertools.chain(*_OWN_FIELDS.values()))
        if name not in _OWN_FIELDS[beam] and getattr(spec, name) not in (None, _NEUTRAL.get(name))
    ]


def refuse_foreign_fields(stated: GeometrySpec, beam: str) -> None:
    for name in foreign_fields(stated, beam):
        raise InputError(
            f"{name} does not apply to a {beam} beam. Remove it, or change geometry.beam.",
            f"geometry.{name}",
        )


def check_shape(spec: GeometrySpec, shape: tuple[int, int, int]) -> None:
    """Refuse stated numbers of views, rows or columns that are not those of the projections."""
    for name, size in zip(("views", "rows", "columns"), shape, strict=True):
        if getattr(spec, name) not in (None, size):
            raise InputError(
                f"geometry.{name} is {getattr(spec, name)}, but the projections have shape "
                f"{shape} (view, row, column).",
                f"geometry.{name}",
            )


def build_geometry(
    spec: GeometrySpec, shape: tuple[int, int, int]
) -> tuple[Geometry, dict[str, str]]:
    """The geometry of projections of `shape`, and a warning for each field that was assumed."""
    beam, warnings = beam_name(spec, shape[1]), {}
    check_shape(spec, shape)
    own = {name: value for name in _OWN_FIELDS[beam] if (value := getattr(spec, name)) is not None}
    for name in _DISTANCES:
        if beam != "parallel" and name not in own:
            raise InputError(f"A {beam} beam needs geometry.{name}.", f"geometry.{name}")
    if dropped := foreign_fields(spec, beam):
        warnings[dropped[0]] = (
            f"The file states {', '.join(dropped)}, which a {beam} beam does not use. If the scan "
            "has another beam, set geometry.beam."
        )
    if spec.beam is None:
        warnings["beam"] = f"The beam is not stated: assumed {beam}. Set geometry.beam."
    if spec.pixel_mm is None:
        warnings["pixel_mm"] = (
            "The pixel size is not stated: assumed 1 mm, so values are per pixel. "
            "Set geometry.pixel_mm."
        )
    if spec.angles_deg is None:
        span = 180 if beam == "parallel" else 360
        angles = np.arange(shape[0]) * (span / shape[0])
        warnings["angles_deg"] = (
            f"The angles are not stated: assumed {shape[0]} even steps over {span} degrees. "
            "Set geometry.angles_deg."
        )
    else:
        angles = _angles(spec.angles_deg, shape)
        if own.get("feed_mm") and _wrapped(angles):
            angles = np.unwrap(angles, period=360)
            warnings["feed_mm"] = (
                "The angles of this helix start again after each turn: taken to run on from "
                f"{angles[0]:g} to {angles[-1]:g} degrees."
            )
    common: dict[str, Any] = {
        "pixel_mm": spec.pixel_mm or 1.0,
        "row_mm": spec.row_mm,
        "axis_column": None if spec.axis_column == "auto" else spec.axis_column,
    }
    try:
        built = _BEAMS[beam](angles_deg=angles, rows=shape[1], columns=shape[2], **common, **own)
    except InputError as error:
        raise InputError(str(error), f"geometry.{error.field}") from None
    if not -0.5 <= built.axis_column <= built.columns - 0.5:
        raise InputError(
            f"axis_column {built.axis_column:g} is off the detector, whose columns are 0 to "
            f"{built.columns - 1}. It counts from the first column, not from the middle.",
            "geometry.axis_column",
        )
    return built, warnings


def _angles(stated: list[float] | AngleSteps, shape: tuple[int, int, int]) -> np.ndarray:
    views = shape[0]
    if isinstance(stated, AngleSteps):
        angles = stated.start + stated.step * np.arange(views)
    else:
        angles = np.array(stated)
    count, span = len(angles), float(np.ptp(angles)) if len(angles) else 0.0
    # With the end point or without it, and with a fan's overscan.
    if count > 8 and 0.97 * math.pi <= span * count / (count - 1) and span <= 2.04 * math.pi:
        raise InputError(
            f"The whole scan spans {span:.3g} degrees, so its angles are probably in radians. "
            "Give geometry.angles_deg in degrees (multiply by 57.2958), or put 'rad' in the name, "
            "heading or unit of the file's angles.",
            "geometry.angles_deg",
        )
    if len(angles) != views:
        raise InputError(
            f"There are {len(angles)} angles, but the projections have shape {shape} (view, row, "
            f"column). {order_hint(len(angles), shape, 'one angle')}",
            "geometry.angles_deg",
        )
    if views > 1 and span == 0:
        raise InputError("Every view has the same angle.", "geometry.angles_deg")
    return angles


def _wrapped(angles: np.ndarray) -> bool:
    """Whether they keep turning one way, but are folded into a single turn."""
    steps = np.diff(np.unwrap(angles, period=360))
    one_way = (steps >= 0).all() or (steps <= 0).all()
    return bool(one_way and np.ptp(angles) <= 360 and (np.abs(np.diff(angles)) > 180).any())


def order_hint(angles: int, shape: tuple[int, int, int], due: str) -> str:
    """The likely cause where a list for so many `angles` does not fit. Each view is `due` that."""
    if angles == shape[1]:
        order = "row,view,column"
    elif angles == shape[2]:
        order = "column,view" if shape[1] == 1 else "row,column,view"
    elif angles == shape[0] + 1:
        return "Is a view missing, is a heading a number, or does the list add the turn's end?"
    else:
        return f"Give {due} for each view."
    return f"The views are probably on another axis: set read.scan.axis_order to '{order}'."


def describe_geometry(geometry: Geometry) -> GeometrySpec:
    """`geometry` as a job states it, with every value filled in."""
    if isinstance(geometry, VectorBeam):
        stated = {name: getattr(geometry, name) for name in ("beam", "detector", "rows", "columns")}
        return GeometrySpec(vectors=geometry.vectors.tolist(), views=geometry.shape[0], **stated)
    beam = next(name for name, kind in _BEAMS.items() if isinstance(geometry, kind))
    names = ("pixel_mm", "row_mm", "axis_column", "rows", "columns", *_OWN_FIELDS[beam])
    angles = geometry.angles_deg
    step = float(angles[1] - angles[0]) if len(angles) > 1 else 0.0
    even = np.array_equal(angles, angles[0] + step * np.arange(len(angles)))
    own = {name: getattr(geometry, name) for name in names}
    if own.get("mid_angle_deg") == (angles.min() + angles.max()) / 2:
        del own["mid_angle_deg"]
    return GeometrySpec.model_validate(
        {
            "beam": beam,
            "angles_deg": {"start": float(angles[0]), "step": step} if even else angles.tolist(),
            "views": len(angles),
            **own,
        }
    )
