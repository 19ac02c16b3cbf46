"""Waygate (GE) phoenix: a .pca header, numbered TIFFs, and the angles in .pcj or .pcp."""

from collections.abc import Sequence
from functools import partial

from tomoserve.data import Scan
from tomoserve.io.scanners.cone import Declared, open_scan
from tomoserve.io.scanners.exports import Export, Source, cannot
from tomoserve.io.scanners.headers import Header, start_of
from tomoserve.io.upload.files import File

_NOT_READ = (
    ("Helixscan", "Active", "a helical scan"),
    ("Trajectory", "Active", "a scan on a free trajectory"),
    ("CT", "NoRotation", "images that were taken without rotation"),
)


def recognises(file: File) -> bool:
    if file.suffix == ".pca" and not file.size:
        return True
    # The other files of a scan repeat parts of its header.
    if file.suffix in (".pcj", ".pcp", ".pcr") or not (start := start_of(file)):
        return False
    marked = "version-pca=" in start or all(s in start for s in ("[geometry]", "fod=", "fdd="))
    return marked or file.suffix == ".pca"


def exports(files: Sequence[File], source: Source) -> list[Export]:
    return [Export(file.name, partial(_open, file, source)) for file in files]


def _open(file: File, source: Source) -> Scan:
    return open_scan(declared(Header(file)), source)


def declared(header: Header) -> Declared:
    """What a .pca file says."""
    number, positive = header.number, header.positive
    for section, name, what in _NOT_READ:
        if header.is_on(section, name):
            raise cannot(header.file, what)
    to_axis, to_detector = positive("Geometry", "FOD"), positive("Geometry", "FDD")
    views = positive("CT", "NumberImages")
    # Unlike the detector's pixel size, that of a voxel allows for both kinds of binning.
    voxel = positive("Geometry", "VoxelSizeX")
    levels = number("Image", "FreeRay", 0), number("CT", "Level", 0)
    said = Declared(
        header=header.file,
        format="phoenix",
        prefix=header.stem,
        digits="{4,9}",
        views=int(views),
        rows=int(positive("Image", "DimY")),
        columns=int(positive("Image", "DimX")),
        source_to_axis_mm=to_axis,
        source_to_detector_mm=to_detector,
        pixel_mm=voxel * to_detector / to_axis,
        row_mm=positive("Geometry", "VoxelSizeY", voxel) * to_detector / to_axis,
        step_deg=number("CT", "RotationSector") / views,
        angle_files=((".pcj", ("rs",)), (".pcp", ("rotpos",))),
        axis_shift=number("Geometry", "CalibValue", 0),
        axis_tilt_deg=number("Geometry", "DetectorRot", 0),
        lean_deg=number("Geometry", "Tilt", 0),
        open_beam=next((level for level in levels if level > 0), 0),
    )
    if 0 < (row := number("Geometry", "cy", 0)) < said.rows:
        said.centre_row = row
    if header.is_on("Multiscan", "Active"):
        said.notes.append(
            f"{header.file.name} is one part of a multiscan, stacked along the axis. The parts are "
            "not joined: only this one is reconstructed."
        )
    if (tiles := number("VSensor", "NumTiles", 1)) > 1:
        said.notes.append(
            f"The images were stitched from {tiles:g} detector positions, and are taken as those "
            "of one flat detector. A seam is not corrected."
        )
    return said
