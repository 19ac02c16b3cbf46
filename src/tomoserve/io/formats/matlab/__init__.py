"""MATLAB's MAT-files. Both generations give arrays with the shape that MATLAB shows."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tomoserve.io.discovery import angles
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.discovery.stated import LONGEST_TEXT, as_text, field_named
from tomoserve.io.formats.hdf5.tree import Tree
from tomoserve.io.formats.matlab import version5
from tomoserve.io.formats.matlab.version5 import Variable
from tomoserve.io.metadata.units import millimetres
from tomoserve.io.stacks import reverse_axes
from tomoserve.io.upload.files import File, Upload


def recognises(file: File) -> bool:
    versions = (b"\x00\x01IM", b"\x01\x00MI", b"\x00\x02IM")
    return file.head[124:128] in versions or file.head.startswith(b"MATLAB 7.3 MAT-file")


def read(file: File, upload: Upload) -> list[Candidate]:
    if file.head[512:516] == b"\x89HDF":
        variables = [
            Variable(path, reverse_axes(node.stack), node.attributes.get("MATLAB_class") == "char")
            for path, node in Tree(file, upload).nodes.items()
            if node.stack is not None and "MATLAB_empty" not in node.attributes
            if not path.startswith("#")
        ]
    else:
        variables = version5.variables(file, upload.limits)
    by_path = {variable.path: variable for variable in variables}
    return [
        _with_parameters(
            Candidate(file=file.name, key=path, stack=one.stack, format="mat"), by_path
        )
        for path, one in by_path.items()
        if not one.is_text
    ] + [
        as_text(file.name, path, "mat", _characters(one.stack[...]))
        for path, one in by_path.items()
        if one.is_text and field_named(path) and math.prod(one.stack.shape) <= LONGEST_TEXT
        # In a Helsinki struct, `detector` is a model's name.
        if not (
            path.endswith("parameters/detector")
            and f"{path.removesuffix('detector')}angles" in by_path
        )
    ]


def _characters(codes: np.ndarray) -> str:
    return "".join(chr(int(code) % 0xD800) for code in np.ravel(codes))


def _with_parameters(found: Candidate, variables: Mapping[str, Variable]) -> Candidate:
    """A `sinogram` with the geometry in the `parameters` beside it, as the HelTomo toolbox and
    the Helsinki Tomography Challenge save a scan."""
    prefix = found.key.removesuffix("sinogram") + "parameters/"
    if not found.key.endswith("sinogram") or (listed := variables.get(f"{prefix}angles")) is None:
        return found

    def values(name: str) -> np.ndarray:
        variable = variables.get(prefix + name)
        small = variable is not None and math.prod(variable.stack.shape) <= 64
        return np.ravel(variable.stack[...]) if variable and small else np.zeros(0)

    def text(name: str) -> str:
        return _characters(values(name)).lower()

    def length(name: str, factor: float = 1.0) -> float | None:
        value = values(name)
        return (
            millimetres(factor * float(value[0]), text("distanceUnit") or "mm")
            if value.size
            else None
        )

    geometry: dict[str, Any] = {
        "angles_deg": angles.degrees(replace(found, key=listed.path, stack=listed.stack)),
        "pixel_mm": length("pixelSizePost")
        or length("pixelSize", float(np.prod(values("binningPost")))),
    }
    if text("geometryType").startswith("parallel"):
        geometry["beam"] = "parallel"
    elif distance := length("distanceSourceOrigin"):
        # A single row of a cone-beam scanner is a fan, whatever the header calls it.
        geometry["beam"] = "cone" if found.long_axes > 2 else "fan"
        geometry["source_to_axis_mm"] = distance
        geometry["source_to_detector_mm"] = length("distanceSourceDetector")
    return replace(
        found,
        kind="scan",
        as_scan={"geometry": {name: value for name, value in geometry.items() if value}},
    )
