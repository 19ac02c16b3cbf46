"""Nikon (X-Tek): an .xtekct header, numbered TIFFs, and the angles in .ang or _ctdata.txt."""

import math
from collections.abc import Sequence
from functools import partial

from tomoserve.data import Scan
from tomoserve.io.metadata.units import millimetres
from tomoserve.io.scanners.cone import Declared, open_scan
from tomoserve.io.scanners.exports import Export, Source, cannot
from tomoserve.io.scanners.headers import Header, start_of
from tomoserve.io.upload.files import File

_MAIN = "XTekCT"


def recognises(file: File) -> bool:
    start = start_of(file)
    return "[xtekct]" in start or "[xtekhelix" in start or file.suffix == ".xtekct"


def exports(files: Sequence[File], source: Source) -> list[Export]:
    return [Export(file.name, partial(_open, file, source)) for file in files]


def _open(file: File, source: Source) -> Scan:
    if "[xtekhelix" in start_of(file):
        raise cannot(file, "a helical scan")
    return open_scan(declared(Header(file)), source)


def declared(header: Header) -> Declared:
    """What an .xtekct file says. The signs are those of public readers, which do not all agree."""
    number, positive = partial(header.number, _MAIN), partial(header.positive, _MAIN)
    text = partial(header.text, _MAIN)
    if (mm := millimetres(1, text("Units") or "mm")) is None:
        raise cannot(header.file, "its lengths in an unknown unit")
    pixel, rows = positive("DetectorPixelSizeX"), int(positive("DetectorPixelsY"))
    row = positive("DetectorPixelSizeY", pixel)
    to_axis, to_detector = positive("SrcToObject"), positive("SrcToDetector")
    # Older programs give the axis on the detector, and newer ones at the object.
    top, bottom = number("CentreOfRotationTop", 0), number("CentreOfRotationBottom", 0)
    shift = number("ObjectOffsetX", 0) * to_detector / to_axis or (top + bottom) / 2
    said = Declared(
        header=header.file,
        format="nikon",
        prefix=(text("Name") or header.stem) + text("InputSeparator"),
        folder=text("InputFolderName"),
        views=int(positive("Projections")),
        rows=rows,
        columns=int(positive("DetectorPixelsX")),
        source_to_axis_mm=mm * to_axis,
        source_to_detector_mm=mm * to_detector,
        pixel_mm=mm * pixel,
        row_mm=mm * row,
        start_deg=number("InitialAngle", 0),
        step_deg=number("AngularStep"),
        sign=-1,
        angle_files=(("_ctdata.txt", ()), (".ang", ())),
        axis_shift=(shift - number("DetectorOffsetX", 0)) / pixel,
        axis_tilt_deg=-number("ObjectRoll", 0)
        or math.degrees(math.atan2(top - bottom, rows * row)),
        lean_deg=number("ObjectTilt", 0),
        open_beam=number("WhiteLevel", 0),
    )
    if raised := number("DetectorOffsetY", 0) / row:
        said.centre_row = (rows - 1) / 2 + raised
        said.notes.append(
            f"DetectorOffsetY is taken to put the central ray on row {said.centre_row:.1f}. If it "
            f"counts the other way, set geometry.centre_row to {rows - 1 - said.centre_row:.1f}."
        )
    if [number(f"CoefX{power}", power == 1) for power in range(5)] != [0, 1, 0, 0, 0]:
        said.notes.append(
            f"The beam-hardening polynomial in {header.file.name} (CoefX) is not applied."
        )
    return said
