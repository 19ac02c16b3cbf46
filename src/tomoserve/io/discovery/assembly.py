"""Making a `Scan` or a `Volume` of the chosen arrays."""

import math
import posixpath
from dataclasses import replace
from typing import Any

import numpy as np

from tomoserve.data import Kind, Scan, Stack, Volume
from tomoserve.errors import InputError
from tomoserve.io.discovery import angles
from tomoserve.io.discovery.axes import arrange, arrange_frames
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.discovery.selection import Selection, guess_kind, is_angles
from tomoserve.io.stacks import Arranged, Scaled, take

# Single numbers that are taken from beside the projections, by the names that a job gives them.
_NUMBERS = (
    "pixel_mm",
    "row_mm",
    "source_to_axis_mm",
    "source_to_detector_mm",
    "axis_column",
    "centre_row",
    "feed_mm",
)


def assemble(choice: Selection, kind: Kind | None, axis_order: str | None) -> Scan | Volume:
    """The chosen data as `kind`; the file's word, and then a guess, stand in for None."""
    found, notes = choice.data, (*choice.data.notes, *choice.notes)
    kind = found.kind or kind or found.likely
    if kind is None:
        beside = choice.flats or choice.darks or any(map(is_angles, choice.others))
        kind = "scan" if beside or "view" in (axis_order or "") else guess_kind(found)
    order = axis_order or (found.axis_order if kind == "scan" else None)
    stack = arrange(found.stack, kind, order, found.name)
    if kind == "scan":
        return _scan(choice, stack, order, notes)
    fields = dict(found.as_volume)
    if axis_order and stack is not found.stack and (fields.keys() & {"spacing_mm", "placement"}):
        fields |= {"spacing_mm": None, "placement": None}
        notes += ("The axes were reordered, so the file's spacing and position are not used.",)
    voxels = stack if stack.dtype == np.float32 else Scaled(stack)
    return Volume(voxels=voxels, format=found.format, notes=notes, **fields)


def _scan(choice: Selection, stack: Stack, order: str | None, notes: tuple[str, ...]) -> Scan:
    found, shape = choice.data, tuple(stack.shape)
    fields: dict[str, Any] = dict(found.as_scan)
    for role, beside in (("flats", choice.flats), ("darks", choice.darks)):
        if fields.get(role) is not None:
            fields[role] = arrange_frames(fields[role], shape, order, f"The array of {role}")
        elif beside:
            parts = [arrange_frames(part.stack, shape, order, part.name) for part in beside]
            fields[role] = parts[0] if len(parts) == 1 else take(parts)
    geometry = dict(fields.get("geometry", {}))
    if "angles_deg" not in geometry and (listed := _angle_list(choice.others, shape)):
        geometry["angles_deg"] = angles.degrees(listed)
        if not is_angles(listed):
            notes += (f"{listed.name} has one number for each view, and was read as the angles.",)
    for number in choice.others:
        if (name := posixpath.basename(number.key).lower()) in _NUMBERS and not number.long_axes:
            value = float(np.ravel(number.stack[...])[0])
            if math.isfinite(value):
                geometry.setdefault(name, value)
    fields["geometry"] = geometry
    return Scan(projections=stack, axis_order=order, format=found.format, notes=notes, **fields)


def _angle_list(others: list[Candidate], shape: tuple[int, ...]) -> Candidate | None:
    """The best named list; failing that, the only text file or nameless array that fits."""
    named = [other for other in others if is_angles(other)]
    for lengths in (shape[:1], shape):
        if fitting := [one for one in named if math.prod(one.stack.shape) in lengths]:
            return next(filter(_moves, fitting), fitting[0])
    if lists := [one for one in named if one.long_axes]:
        return lists[0]
    unnamed = [one for one in others if one.format == "csv" or one.key.startswith("arr_")]
    unnamed = [one for one in unnamed if math.prod(one.stack.shape) == shape[0]]
    return unnamed[0] if len(unnamed) == 1 else None


def _moves(listed: Candidate) -> bool:
    """Of a goniometer's several angles, the scan's is the one that changes."""
    return len(set(angles.degrees(listed))) > 1


def select_phase(volume: Volume, phase: int) -> Volume:
    """One phase of a 4D volume. A 3D volume is its own phase 0."""
    count = volume.shape[0] if len(volume.shape) == 4 else 1
    if not 0 <= phase < count:
        raise InputError(f"There is no phase {phase}: the phases are 0 to {count - 1}.", "phase")
    if len(volume.shape) == 3:
        return volume
    return replace(volume, voxels=Arranged(volume.voxels, (1, 2, 3), {0: phase}), phases=())
