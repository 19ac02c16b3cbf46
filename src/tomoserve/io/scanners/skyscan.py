"""Bruker SkyScan: a .log header and numbered TIFFs."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from tomoserve.data import Scan
from tomoserve.errors import InputError
from tomoserve.io.scanners.cone import Declared, open_scan
from tomoserve.io.scanners.exports import PLAINLY, Export, Source, cannot
from tomoserve.io.scanners.headers import Header, start_of
from tomoserve.io.upload.files import File

_MAIN = "Acquisition"
# The step is written with three decimals.
_STEP_ROUNDING_DEG = 0.00051


def recognises(file: File) -> bool:
    start = start_of(file)
    signs = ("scanner=skyscan", "camerapixelsize(", "objecttosource(mm)=")
    return ("[system]" in start or "[acquisition]" in start) and any(s in start for s in signs)


def exports(files: Sequence[File], source: Source) -> list[Export]:
    return [Export(file.name, partial(_open, file, source)) for file in files]


def _open(file: File, source: Source) -> Scan:
    said = declared(Header(file))
    drift = f"{said.prefix}_ts.csv".casefold()
    for table in source.beside(file, lambda base: base.casefold() == drift):
        said.notes.append(f"The shifts of each view in {table.name} are not applied.")
    return open_scan(said, source)


def declared(header: Header) -> Declared:
    """What a scan's log says. That of a reconstruction repeats it."""
    number, positive = partial(header.number, _MAIN), partial(header.positive, _MAIN)
    text = partial(header.text, _MAIN)
    path = text("Scanning Trajectory").lower()
    if path not in ("", "round", "circular") or header.is_on(_MAIN, "Spiral Scan"):
        raise cannot(header.file, "a spiral scan, or another path than a circle")
    to_axis, to_detector = positive("Object to Source (mm)"), positive("Camera to Source (mm)")
    views, step = int(positive("Number of Files")), number("Rotation Step (deg)")
    if header.is_on(_MAIN, "Use 360 Rotation"):
        exact = min((360 / max(1, views - 1), 360 / max(1, views)), key=lambda one: abs(one - step))
        step = exact if abs(exact - step) < _STEP_ROUNDING_DEG else step
    length, corrected = int(number("Filename Index Length", 0)), text("Flat Field Correction")
    said = Declared(
        header=header.file,
        format="skyscan",
        prefix=text("Filename Prefix") or header.stem,
        first_number=0,
        views=views,
        rows=int(positive("Number of Rows")),
        columns=int(positive("Number of Columns")),
        source_to_axis_mm=to_axis,
        source_to_detector_mm=to_detector,
        pixel_mm=_pixel_um(header, to_detector / to_axis) / 1000,
        step_deg=step,
        sign=-1 if text("Rotation Direction").upper() == "CW" else 1,
        axis_shift=_post_alignment(header),
        open_beam=number("Reference Intensity", 0),
    )
    if 0 < length < 10:
        said.digits = f"{{{length}}}"
    if 0 < (line := number("Optical Axis (line)", 0)) < said.rows:
        said.centre_row = line
    if corrected.upper().startswith("OFF"):
        said.open_beam = 0
        said.notes.append(
            f"{header.file.name} says that the images are not flat-field corrected, and no flats "
            f"are applied. {PLAINLY}"
        )
    if (parts := number("Number of connected scans", 1)) > 1:
        said.notes.append(
            f"{said.prefix[:100]} is one of {parts:g} connected scans, stacked along the axis. "
            "They are not joined: only this part is reconstructed."
        )
    if (places := number("Number of Horizontal Offset Positions", 1)) > 1:
        said.notes.append(
            f"The images were stitched from {places:g} camera positions, and are taken as those of "
            "one flat detector. A seam is not corrected."
        )
    return said


def _pixel_um(header: Header, magnification: float) -> float:
    """A pixel of the stored images, on the detector."""
    at_object = header.positive(_MAIN, "Image Pixel Size (um)", 0)
    if at_object:
        return at_object * magnification
    binning = re.match(r"\d{1,2}", header.text(_MAIN, "Camera binning"))
    if not binning:
        raise cannot(header.file, "a scan with neither Image Pixel Size nor Camera binning")
    name = "Camera Pixel Size (um)"
    return (header.positive(_MAIN, name, 0) or header.positive("System", name)) * int(binning[0])


def _post_alignment(header: Header) -> float:
    """NRecon's shift of the axis. It is only a first guess, so one that is unusable is none."""
    with suppress(InputError):
        part = int(header.number(_MAIN, "Current scan number", 1)) - 1
        names = (f"Sub-scan post alignment [{part}]", "Postalignment")
        return next(filter(None, (header.number("Reconstruction", one, 0) for one in names)), 0.0)
    return 0.0
