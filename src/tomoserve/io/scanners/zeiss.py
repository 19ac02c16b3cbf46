"""Zeiss Xradia: a scan in one .txrm file or in one .xrm file a view, and a volume in .txm."""

import math
import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from tomoserve.data import Guess, Scan, Stack, Volume
from tomoserve.errors import InputError
from tomoserve.io.discovery.names import words
from tomoserve.io.discovery.numbering import series_of
from tomoserve.io.errors import reading, truncated
from tomoserve.io.formats.numbered import check_alike
from tomoserve.io.limits import ReadLimits
from tomoserve.io.scanners.compound import SIGNATURE, Compound
from tomoserve.io.scanners.exports import Export, Source
from tomoserve.io.scanners.shifts import Shifted
from tomoserve.io.stacks import Frames, RawStack, Scaled
from tomoserve.io.upload.byte_ranges import read_bytes
from tomoserve.io.upload.files import File

_SUFFIXES = (".txrm", ".xrm", ".txm")
_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}
_TOMOGRAPHY, _CONE = 0, 1
_REFERENCE = re.compile(r"(multi)?referencedata/image\d*")
_FLAT_WORDS = {"ref", "refs", "reference", "flat", "flats", "bg", "bkg", "background"}


def recognises(file: File) -> bool:
    return file.head.startswith(SIGNATURE)


class _Contents:
    """One file's images, unread, and what it says of them."""

    def __init__(self, compound: Compound, limits: ReadLimits) -> None:
        self.name = name = compound.file.name

        def values(path: str, dtype: str, count: int = 1) -> np.ndarray:
            """The first `count` numbers of a stream, which may hold more; or none."""
            stream = compound.open(path)
            raw = read_bytes(stream, 0, 4 * count) if stream else b""
            return np.frombuffer(raw if len(raw) == 4 * count else b"", dtype).astype(float)

        def number(path: str, dtype: str = "<u4", default: float = 0) -> float:
            return next(iter(values(path, dtype).tolist()), default)

        count, *size = (
            int(number(f"ImageInfo/{field}"))
            for field in ("NoOfImages", "ImageHeight", "ImageWidth")
        )
        if not count or not all(size):
            raise InputError(f"{name} holds no images. Copy or export it again.")

        def image(path: str, code: float) -> Stack:
            if code not in _TYPES:
                raise InputError(f"{name} has pixels of type {code:g}, which is not read.")
            if (stream := compound.open(path)) is None:
                raise truncated(name)
            return RawStack(name, stream, 0, size, _TYPES[int(code)])

        limits.check_count(name, count, "images")
        code = number("ImageInfo/DataType")
        self.images = [image(f"ImageData{n // 100 + 1}/Image{n + 1}", code) for n in range(count)]
        self.flats = [
            image(path, number(f"{path.partition('/')[0]}/DataType", default=code))
            for path in sorted(filter(_REFERENCE.fullmatch, compound.streams))
            if not number("ImageInfo/OriginalDataRefCorrected")
        ]
        self.angles = values("ImageInfo/Angles", "<f4", count)
        self.pixel_mm = number("ImageInfo/PixelSize", "<f4") / 1000
        self.is_tomography = count == 1 or number("ImageInfo/AcquisitionMode") == _TOMOGRAPHY
        # The vendor spells these two so.
        self.tiles = number("ImageInfo/MosiacRows") * number("ImageInfo/MosiacColumns")
        self.distances_mm = [
            np.abs(values(f"ImageInfo/{end}toRADistance", "<f4", count)) for end in "SD"
        ]
        self.is_cone = number("ImageInfo/XrayGeometry") == _CONE
        self.axis_shift = number("ReconSettings/CenterShift", "<f4")
        self.axis_shift = self.axis_shift or number("AutoRecon/CenterShift", "<f4")
        self.shifts = np.zeros((count, 2))
        for axis, letter in enumerate("YX"):
            if (stated := values(f"Alignment/{letter}-Shifts", "<f4", count)).size:
                self.shifts[:, axis] = stated


def exports(files: Sequence[File], source: Source) -> list[Export]:
    limits, held = source.upload.limits, {}
    for file in files:
        try:
            with reading(file.name), np.errstate(invalid="ignore"):
                compound = Compound(file, limits)
                if "imageinfo/noofimages" in compound.streams:
                    held[file] = _Contents(compound, limits)
        except InputError:
            if file.suffix in _SUFFIXES:  # Any other may be a spreadsheet.
                raise
    singles = series_of([file for file, one in held.items() if len(one.images) == 1])
    groups = {series.name: [held[file] for file in series.files] for series in singles}
    flats = [name for name in groups if _FLAT_WORDS & {*words(name)}]
    flats = flats if len(flats) < len(groups) else []
    beside = [one.images[0] for name in flats for one in groups.pop(name)]
    groups |= {one.name: [one] for one in held.values() if len(one.images) > 1}
    found = []
    for name, parts in groups.items():
        if name.lower().endswith(".txm"):
            found.append(Export(name, partial(_volume, parts[0], limits), "volume", rank=1))
            continue
        # A scan comes with scout images, and with a series at one angle that measures the drift.
        turns = len({angle for part in parts for angle in part.angles.round(1).tolist()}) > 1
        opener = partial(_scan, name, parts, beside, limits)
        found.append(Export(name, opener, rank=0 if turns else 2))
    return found


def _stack(name: str, images: Sequence[Stack], limits: ReadLimits) -> Stack:
    shape, dtype = (len(images), *images[0].shape), np.result_type(*{i.dtype for i in images})
    for image in images:
        check_alike(getattr(image, "name", name), (image.shape, dtype), (shape[1:], dtype))
    limits.check_array(name, shape, 4)
    limits.check_decoded(name, 4 * math.prod(sorted(shape)[1:]))
    return Frames(name, shape, dtype, lambda number, index: images[number][index])


def _volume(held: _Contents, limits: ReadLimits) -> Volume:
    spacing = (held.pixel_mm,) * 3 if 1e-9 < held.pixel_mm < 1e9 else None
    voxels = Scaled(_stack(held.name, held.images, limits))
    return Volume(voxels=voxels, spacing_mm=spacing, format="zeiss")


def _scan(name: str, parts: list[_Contents], beside: list[Stack], limits: ReadLimits) -> Scan:
    first, notes = parts[0], []
    if not first.is_tomography:
        raise InputError(
            f"{name} holds a series that is no tomography. Give the scan's .txrm file."
        )
    if first.tiles > 1:
        notes.append(f"{name} is a mosaic of {first.tiles:g} tiles, whose seams are not corrected.")
    projections = _stack(name, [image for part in parts for image in part.images], limits)
    frames = first.flats or [flat for flat in beside if flat.shape == first.images[0].shape]
    flats = _stack(name, frames, limits) if frames else None
    geometry = _beam(name, parts, projections.shape[1])
    guessed: set[Guess] = {"direction"}
    angles = np.concatenate([part.angles for part in parts])
    if len(angles) == projections.shape[0] and (np.abs(angles) < 1e9).all():
        geometry["angles_deg"] = (0.0 - angles).tolist()
    if 0 < abs(first.axis_shift) < (columns := projections.shape[2]) / 2:
        geometry["axis_column"] = (columns - 1) / 2 + first.axis_shift
        guessed.add("axis_column")
    signal: Any = "counts" if flats is not None or projections.dtype.kind == "u" else None
    if (shifts := np.concatenate([part.shifts for part in parts])).any():
        if not (np.abs(shifts) < projections.shape[1:]).all():
            raise InputError(f"{name} shifts a view by more than its size: the file is damaged.")
        signal = signal if flats is None else "transmission"
        projections, flats = Shifted(name, projections, shifts, flats), None
    return Scan(
        projections=projections,
        flats=flats,
        geometry=geometry,
        guessed=frozenset(guessed),
        axis_order="view,row,column",
        signal=signal,
        format="zeiss",
        notes=tuple(notes),
    )


def _beam(name: str, parts: list[_Contents], rows: int) -> dict[str, Any]:
    """The file's pixel size is that at the object. A parallel beam has dummy distances."""
    geometry: dict[str, Any] = {"beam": "parallel"}
    magnification = 1.0
    if parts[0].is_cone:
        near, far = (np.concatenate([one.distances_mm[end] for one in parts]) for end in (0, 1))
        if (
            not near.size
            or near.shape != far.shape
            or not ((near > 1e-9) & (near + far < 1e9)).all()
        ):
            raise InputError(f"{name} is a cone-beam scan without usable distances: it is damaged.")
        if max(np.ptp(near), np.ptp(far)) > 0.002 * near.min():
            raise InputError(
                f"{name} describes a source or detector that moves during the scan, which is not "
                "read. Export the projections, and state their geometry."
            )
        to_axis, to_detector = float(near.mean()), float((near + far).mean())
        magnification = to_detector / to_axis
        geometry = {
            "beam": "cone" if rows > 1 else "fan",
            "source_to_axis_mm": to_axis,
            "source_to_detector_mm": to_detector,
        }
    if 1e-9 < parts[0].pixel_mm < 1e9:
        geometry["pixel_mm"] = parts[0].pixel_mm * magnification
    return geometry
