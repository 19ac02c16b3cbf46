"""Making a `Scan` or a `Volume` of the chosen arrays."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from tomoserve.data import Kind, Scan, Volume
from tomoserve.errors import InputError
from tomoserve.io.discovery import angles
from tomoserve.io.discovery.axes import arrange, arrange_frames, order_for
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.discovery.joining import join, pooled
from tomoserve.io.discovery.selection import Selection, guess_kind, is_angles
from tomoserve.io.discovery.stated import field_named, stated
from tomoserve.io.discovery.vectors import is_vectors, listed_vectors
from tomoserve.io.stacks import Arranged, Scaled


def assemble(choice: Selection, kind: Kind | None, axis_order: str | None) -> Scan | Volume:
    """The chosen data as `kind`; the file's word, and then a guess, stand in for None."""
    found, notes = choice.data, (*choice.data.notes, *choice.notes)
    kind = found.kind or kind or found.likely
    if kind is None:
        beside = choice.flats or choice.darks or any(map(is_angles, choice.others))
        beside = beside or any(map(is_vectors, choice.others))
        beside = beside or bool(choice.more or found.named_angles)
        kind = "scan" if beside or "view" in (axis_order or "") else guess_kind(found)
    if kind == "scan":
        return _joined(choice, axis_order) if choice.more else _scan(choice, axis_order)
    if choice.more:
        raise InputError("Only the parts of a scan can be joined. Name one array.", "array")
    stack = arrange(found.stack, kind, axis_order, found.name)
    fields = dict(found.as_volume)
    if axis_order and stack is not found.stack and (fields.keys() & {"spacing_mm", "placement"}):
        fields |= {"spacing_mm": None, "placement": None}
        notes += ("The axes were reordered, so the file's spacing and position are not used.",)
    voxels = stack if stack.dtype == np.float32 else Scaled(stack)
    return Volume(voxels=voxels, format=found.format, notes=notes, **fields)


def _joined(choice: Selection, order: str | None) -> Scan:
    """Flats and darks that lie between the parts are found by each, and count once."""
    parts, seen = [], set[Candidate]()
    for part in (choice, *choice.more):
        flats, darks = ([a for a in own if a not in seen] for own in (part.flats, part.darks))
        seen.update(flats, darks)
        parts.append(_scan(replace(part, flats=flats, darks=darks), order, whole=False))
    scan = join(parts, [part.data.name for part in (choice, *choice.more)])
    flats_of, darks_of = [part.flats for part in parts], [part.darks for part in parts]
    return replace(scan, flats=pooled(flats_of), darks=pooled(darks_of))


def _scan(choice: Selection, order: str | None, *, whole: bool = True) -> Scan:
    found, said = choice.data, stated(choice.others)
    notes = (*found.notes, *choice.notes, *said.notes)
    fields: dict[str, Any] = dict(found.as_scan)
    geometry = dict(fields.get("geometry", {}))
    stated_order, unit = said.fields.pop("axis_order", None), said.fields.pop("angle_unit", "")
    order = order or found.axis_order or stated_order
    stack = arrange(found.stack, "scan", order, found.name)
    if "angles_deg" not in geometry and (listed := _angle_list(choice.others, tuple(stack.shape))):
        geometry["angles_deg"] = angles.degrees(replace(listed, units=f"{listed.units} {unit}"))
        if not is_angles(listed):
            notes += (f"{listed.name} has one number for each view, and was read as the angles.",)
    if "vectors" not in geometry and (vectors := listed_vectors(choice.others)):
        geometry["vectors"] = vectors
    count = len(geometry.get("angles_deg") or geometry.get("vectors", ()))
    if whole and not (order or found.named_angles) and (order := order_for(count, stack.shape)):
        notes += (
            f"{found.name} has shape {tuple(found.stack.shape)} and {count} angles, so its axes "
            f"were read as '{order}'. If they are not, set the read option 'axis_order'.",
        )
        stack = arrange(found.stack, "scan", order, found.name)
    shape = tuple(stack.shape)
    if named := found.named_angles if shape == tuple(found.stack.shape) else ():
        if geometry.get("angles_deg"):
            source = "The list of angles"
            geometry["angles_deg"], note = angles.reconcile(named, geometry["angles_deg"], source)
        else:
            geometry["angles_deg"] = angles.unrounded(named)
            note = (
                f"The angles, {min(named):g} to {max(named):g} degrees, are from the files' names."
            )
        notes += (note,) if note else ()
        fields["angles_in_names"] = True
    for role, beside in (("flats", choice.flats), ("darks", choice.darks)):
        if fields.get(role) is not None:
            fields[role] = arrange_frames(fields[role], shape, order, f"The array of {role}")
        elif beside:
            fields[role] = pooled([arrange_frames(a.stack, shape, order, a.name) for a in beside])
    signal, air = said.fields.pop("signal", None), said.fields.pop("open_beam", 0)
    fields["signal"] = fields.get("signal") or signal
    fields["open_beam"] = fields.get("open_beam") or (air if air > 0 else None)
    fields["geometry"] = said.fields | geometry
    return Scan(projections=stack, axis_order=order, format=found.format, notes=notes, **fields)


def _angle_list(others: list[Candidate], shape: tuple[int, ...]) -> Candidate | None:
    """The best named list; failing that, the only text file or nameless array that fits."""
    named = [other for other in others if is_angles(other) and not field_named(other.key)]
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
