"""From the `geometry.vectors` of a job or a file to a beam."""

import numpy as np

from tomoserve.errors import InputError
from tomoserve.geometry import Geometry, VectorBeam
from tomoserve.geometry.facing import find_facing
from tomoserve.geometry.orbits import find_orbit, regular_orbit, regular_scan
from tomoserve.resolve.beam import check_shape, describe_geometry, order_hint
from tomoserve.resolve.grid import resolve_grid
from tomoserve.spec.geometry import GeometrySpec, GridSpec

# What a job may adjust in vectors that are a circle, and what else vectors state.
_ADJUSTED = ("axis_column", "axis_tilt_deg", "centre_row")
_REPLACED = (
    *("angles_deg", "pixel_mm", "row_mm", "source_to_axis_mm", "source_to_detector_mm"),
    *("feed_mm", "mid_angle_deg"),
)


def build_vectors(
    spec: GeometrySpec, shape: tuple[int, int, int]
) -> tuple[VectorBeam, dict[str, str]]:
    """The geometry of projections of `shape`, and a warning for each field that was assumed."""
    check_shape(spec, shape)
    vectors, beam, warnings = np.array(spec.vectors), spec.beam, {}
    if len(vectors) != shape[0]:
        raise InputError(
            f"There are vectors for {len(vectors)} views, but the projections have shape {shape} "
            f"(view, row, column). {order_hint(len(vectors), shape, 'twelve numbers')}",
            "geometry.vectors",
        )
    if beam is None and np.allclose(np.linalg.norm(vectors[:, :3], axis=1), 1, atol=1e-4):
        beam = "parallel"
        warnings["beam"] = (
            "The first triple of the vectors has length 1, so it is taken as the direction of "
            "parallel rays. Set geometry.beam."
        )
    try:
        built = VectorBeam(
            vectors=vectors,
            rows=shape[1],
            columns=shape[2],
            beam=beam,
            detector=spec.detector or "flat",
        )
    except InputError as error:
        raise InputError(str(error), f"geometry.{error.field}") from None
    if built.curved:
        regular_orbit(find_facing(built).scan(built))
    return built, warnings


def refuse_placing_fields(job: GeometrySpec) -> None:
    """Refuse what `job` states that vectors already do."""
    for name in _placing(job):
        raise InputError(
            f"geometry.{name} does not apply, since the vectors place the source and the detector "
            "in each view. Remove it, or change the vectors.",
            f"geometry.{name}",
        )


def settle_vectors(
    job: GeometrySpec, merged: GeometrySpec, grid: GridSpec, shape: tuple[int, int, int]
) -> tuple[GeometrySpec, VectorBeam | None, dict[str, str]]:
    """What holds of `merged`, which is `job` over its file; its beam if vectors stay; warnings.

    Vectors that are a circle or a helix about z become its fields. A file's vectors give way to a
    job that changes the circle which the two state together.
    """
    placing = _placing(job)
    distances = merged.source_to_axis_mm and merged.source_to_detector_mm
    if (
        not job.vectors
        and placing
        and merged.angles_deg
        and (distances or merged.beam == "parallel")
    ):
        warning = f"The file's vectors are not used, since the job states geometry.{placing[0]}."
        return merged.model_copy(update={"vectors": None}), None, {"vectors": warning}
    own = merged.model_copy(update={"beam": job.beam} if job.vectors else {})
    built, warnings = build_vectors(own, shape)
    if not set(placing) & set(_REPLACED) and (regular := _regular(built, grid)):
        adjusted = {"axis_tilt_deg": 0.0} | {name: getattr(job, name) for name in placing}
        return describe_geometry(regular).model_copy(update=adjusted), None, warnings
    refuse_placing_fields(job)
    return describe_geometry(built), built, warnings


def _placing(job: GeometrySpec) -> list[str]:
    return [
        name
        for name in (*_REPLACED, *_ADJUSTED)
        if getattr(job, name) not in (None, 0 if name in ("axis_tilt_deg", "feed_mm") else None)
    ]


def _regular(scan: VectorBeam, grid: GridSpec) -> Geometry | None:
    """The regular scan that has these vectors, and takes this grid."""
    if not (orbit := find_orbit(scan)) or any(orbit.centre_mm):
        return None
    if not -0.5 <= orbit.geometry.axis_column <= scan.columns - 0.5:
        return None
    try:
        return orbit.geometry if regular_scan(scan, resolve_grid(grid, orbit.geometry)) else None
    except InputError:
        return None
