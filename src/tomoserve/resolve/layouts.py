"""The ways in which a scan's stored axes can be its views, rows and columns."""

from dataclasses import replace
from itertools import permutations
from typing import TYPE_CHECKING, TypeAlias

from tomoserve.data import Inputs, Scan
from tomoserve.errors import InputError
from tomoserve.io.discovery.axes import axis_names
from tomoserve.io.stacks import Arranged
from tomoserve.spec.base import Demand

if TYPE_CHECKING:
    from tomoserve.spec.job import Job

Axes: TypeAlias = tuple[int, ...]
"""Which axes of a scan as it was read are its views, its rows and its columns."""
AS_READ: Axes = (0, 1, 2)
FEWEST_VIEWS, FEWEST_COLUMNS = 8, 16
"""A smaller scan says too little about its geometry."""
_NAMES = ("view", "row", "column")
_SHAPE_FIELDS = (
    *(f"geometry.{name}" for name in ("angles_deg", "views", "rows", "columns", "axis_column")),
    *("grid.shape", "inputs.reference"),
)


def other_layouts(scan: Scan) -> list[Axes]:
    """Those that the arrays allow. Flats and darks show which axis holds the views."""
    shape, framed = scan.projections.shape, scan.flats is not None or scan.darks is not None
    return [
        axes
        for axes in permutations(AS_READ)
        if axes != AS_READ
        and not (framed and axes[0])
        and shape[axes[0]] >= FEWEST_VIEWS
        and shape[axes[2]] >= FEWEST_COLUMNS
    ]


def layout_is_open(scan: Scan) -> bool:
    """Whether neither job nor file gave the order, and the file places nothing on the detector."""
    placing = {"axis_column", "centre_row", "vectors"}
    return scan.axis_order is None and not placing & set(scan.geometry)


def axis_order(scan: Scan, axes: Axes) -> str:
    """The `read.scan.axis_order` that reads the file of `scan` in the layout `axes`."""
    stored = axis_names(scan.axis_order or "", "scan") or _NAMES
    names = [_NAMES[axes.index(_NAMES.index(name))] for name in stored]
    single = scan.projections.shape[axes[1]] == 1
    return ",".join(name for name in names if not (single and name == "row"))


def laid_out(scan: Scan, axes: Axes) -> Scan:
    """`scan` with its axes exchanged. Nothing is read."""
    if tuple(axes) == AS_READ:
        return scan
    flats, darks = (
        None if each is None else Arranged(each, axes) for each in (scan.flats, scan.darks)
    )
    return replace(
        scan,
        projections=Arranged(scan.projections, axes),
        flats=flats,
        darks=darks,
        axis_order=axis_order(scan, tuple(axes)),
    )


def with_scan(inputs: Inputs, scan: Scan) -> Inputs:
    """`inputs` with another `scan`."""
    return Inputs({**inputs.roles, "scan": [scan]})


def admit(job: "Job", inputs: Inputs) -> Demand:
    """`job.check`, but a scan whose shape fits only in another layout passes too.

    The data then confirm that layout, or the job fails as it would have here.
    """
    try:
        return job.check(inputs)
    except InputError as error:
        scans = inputs.roles.get("scan", ())
        if error.field in _SHAPE_FIELDS and len(scans) == 1 and isinstance(scan := scans[0], Scan):
            for axes in other_layouts(scan) if layout_is_open(scan) else ():
                try:
                    return job.check(with_scan(inputs, laid_out(scan, axes)))
                except InputError:
                    continue
        raise
