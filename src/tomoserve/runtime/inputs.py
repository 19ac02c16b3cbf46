"""Opening the inputs of a job that runs in this process."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from tomoserve import io
from tomoserve.data import Data, Inputs, Scan, Volume
from tomoserve.errors import InputError
from tomoserve.io.discovery.assembly import select_phase
from tomoserve.io.discovery.axes import arrange, arrange_frames
from tomoserve.spec.job import Job
from tomoserve.spec.reading import ReadSpec, choice_at_fault


def open_inputs(source: Any, job: Job) -> Inputs:
    """`source` is one input, or a mapping from role to an input or a list of them."""
    by_role = source if isinstance(source, Mapping) else {main_role(source, job): source}
    opened = {}
    for role, given in by_role.items():
        several = isinstance(given, list | tuple) and (
            job.role(role).several or all(isinstance(each, Data) for each in given)
        )
        opened[role] = [_open(each, job, role) for each in (given if several else [given])]
    return Inputs(opened)


def main_role(source: Any, job: Job) -> str:
    """The role of an input that is given without one.

    That is the method's first. Where it takes images or else a scan, a `Scan` is the scan, and so
    are files that state a geometry or hold flats.
    """
    roles = job.method.roles
    first = next(iter(roles))
    if roles[first].required or roles[first].kind != "volume" or "scan" not in roles:
        return first
    listed = source if isinstance(source, list | tuple) and len(source) else [source]
    if "scan" in job.read or isinstance(listed[0], Scan):
        return "scan"
    if all(isinstance(each, str | os.PathLike) for each in listed):
        with suppress(InputError):
            data = io.read(source)
            if isinstance(data, Scan) and (data.geometry or data.flats is not None):
                return "scan"
    return first


def _open(source: Any, job: Job, role: str) -> Data:
    kind, choices = job.role(role).kind, job.read.get(role, ReadSpec())
    if isinstance(source, Volume) and choices.phase is not None and len(source.shape) == 4:
        return select_phase(source, choices.phase)
    if isinstance(source, Scan) and choices.axis_order and source.axis_order is None:
        return _arranged(source, choices.axis_order)
    if isinstance(source, Data):
        return source
    listed = source if isinstance(source, list | tuple) and len(source) else [source]
    if all(isinstance(each, str | os.PathLike) for each in listed):
        try:
            return io.read(source, kind, **choices.model_dump())
        except InputError as error:
            error.field = choice_at_fault(error, role) or error.field
            raise
    try:
        array = np.asarray(source)
    except ValueError:  # rows of different lengths
        array = np.empty(0)
    if array.dtype.kind not in "biuf" or not array.size or kind not in ("scan", "volume"):
        raise InputError(
            f"The input '{role}' must be a path"
            + (" or an array of real numbers." if kind in ("scan", "volume") else "."),
            f"inputs.{role}",
        )
    # A view that cannot be written, so that no step changes the caller's array.
    array = array.view()
    array.flags.writeable = False
    stack = arrange(array, kind, choices.axis_order, "The array")
    if kind == "scan":
        return Scan(projections=stack, axis_order=choices.axis_order)
    return _open(Volume(voxels=stack), job, role)


def _arranged(scan: Scan, order: str) -> Scan:
    """`scan` as if it had been read with that axis order."""
    views = arrange(scan.projections, "scan", order, "The scan")
    flats, darks = (
        None if frames is None else arrange_frames(frames, views.shape, order, name)
        for frames, name in ((scan.flats, "The array of flats"), (scan.darks, "The array of darks"))
    )
    return replace(scan, projections=views, flats=flats, darks=darks, axis_order=order)
