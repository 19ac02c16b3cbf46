"""A circular cone-beam scan that is saved as one numbered TIFF a view, beside its header."""

import posixpath
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tomoserve.data import Guess, Scan
from tomoserve.errors import InputError
from tomoserve.io.discovery.numbering import Series, series_of
from tomoserve.io.errors import outside
from tomoserve.io.formats.images import tiff
from tomoserve.io.formats.numbered import read_series
from tomoserve.io.scanners.exports import PLAINLY, NoProjections, Source, cannot
from tomoserve.io.scanners.headers import listed_angles
from tomoserve.io.stacks import Arranged
from tomoserve.io.upload.files import File, leaves_upload

# A lean of the axis towards the source: the least that is named, and the most that is ignored.
_LEAN_DEG = (0.05, 2.0)
_MOST_TILT_DEG = 15.0


@dataclass(kw_only=True)
class Declared:
    """What a header says, in our units and conventions."""

    header: File
    format: str
    prefix: str
    """What stands before the counter in the projections' names."""
    digits: str = "{1,9}"
    folder: str = ""
    first_number: int = 1
    views: int
    rows: int
    columns: int
    source_to_axis_mm: float
    source_to_detector_mm: float
    pixel_mm: float
    row_mm: float | None = None
    start_deg: float = 0.0
    step_deg: float
    sign: int = 1
    """What turns the scanner's angles into ours."""
    angle_files: Sequence[tuple[str, tuple[str, ...]]] = ()
    """The ends of their names, the most trusted first, each with the titles of its angles."""
    axis_shift: float = 0.0
    """From the middle, in columns. Scanners write 0 where they do not know."""
    axis_tilt_deg: float = 0.0
    lean_deg: float = 0.0
    centre_row: float | None = None
    open_beam: float = 0.0
    notes: list[str] = field(default_factory=list)


def open_scan(said: Declared, source: Source) -> Scan:
    """The scan that a header declares, once its files are found to fit."""
    header, upload = said.header, source.upload
    if abs(said.lean_deg) > _LEAN_DEG[1]:
        raise cannot(header, f"an axis that leans {said.lean_deg:g} degrees towards the source")
    if abs(said.lean_deg) > _LEAN_DEG[0]:
        said.notes.append(
            f"{header.name} says that the axis leans {said.lean_deg:g} degrees towards the source, "
            "which is not corrected."
        )
    numbered = _projection_files(said, source)
    views = _views(said, list(numbered))
    files = list(numbered.values())
    name = posixpath.join(posixpath.dirname(files[0].name), f"{said.prefix}*{files[0].suffix}")
    found = read_series(
        Series(name, files), upload.limits, lambda file: tiff.read_all([file], upload)[0]
    )[0]
    if found.fault:
        raise found.fault
    stack = found.stack if len(found.stack.shape) != 2 else Arranged(found.stack, (None, 0, 1))
    if (shape := tuple(stack.shape)) != (len(files), said.rows, said.columns):
        raise InputError(
            f"{header.name} describes images of {said.rows} x {said.columns} pixels, but "
            f"{files[0].name} holds {' x '.join(map(str, shape[-2:]))}"
            f"{' in several pages' * (shape[0] != len(files))}. {PLAINLY}"
        )
    upload.limits.check_decoded(name, shape[2] * max(shape[:2]) * stack.dtype.itemsize)
    geometry: dict[str, Any] = {
        "beam": "cone" if said.rows > 1 else "fan",
        "angles_deg": (said.sign * _angles(said, views, source) + 0.0).tolist(),
        "pixel_mm": said.pixel_mm,
        "row_mm": said.row_mm or said.pixel_mm,
        "source_to_axis_mm": said.source_to_axis_mm,
        "source_to_detector_mm": said.source_to_detector_mm,
    }
    if said.centre_row is not None and said.rows > 1:
        geometry["centre_row"] = said.centre_row
    guessed: set[Guess] = {"direction"}
    if 0 < abs(said.axis_shift) < said.columns / 2:
        geometry["axis_column"] = (said.columns - 1) / 2 + said.axis_shift
        guessed.add("axis_column")
    if 0 < abs(said.axis_tilt_deg) < _MOST_TILT_DEG and said.rows > 1:
        geometry["axis_tilt_deg"] = said.axis_tilt_deg
        guessed.add("axis_tilt_deg")
    # The air level is that of the scanner's own integers, and not of images converted since.
    whole = stack.dtype.kind in "iu"
    fits = whole and 0 < said.open_beam <= np.iinfo(stack.dtype).max
    return Scan(
        projections=stack,
        geometry=geometry,
        guessed=frozenset(guessed),
        axis_order="view,row,column",
        signal="counts" if whole else None,
        open_beam=said.open_beam if fits else None,
        format=said.format,
        notes=tuple(said.notes),
    )


def _projection_files(said: Declared, source: Source) -> dict[int, File]:
    """By their numbers, in order."""
    pattern = _pattern(said.prefix, said.digits)
    below = said.folder.replace("\\", "/")
    place = posixpath.normpath(posixpath.join(posixpath.dirname(said.header.name), below))
    # The folder may be that of the scanner's own disk, and uploading can flatten it.
    away = leaves_upload(place) or bool(re.match("[A-Za-z]:", below))
    for folder in dict.fromkeys(("" if away else below, "")):
        if files := source.beside(said.header, pattern.fullmatch, folder):
            break
    else:
        files = _moved(source, pattern)
    if not files and (prefix := _renamed(said, source)):
        pattern = _pattern(prefix, said.digits)
        if files := source.beside(said.header, pattern.fullmatch):
            said.notes.append(
                f"{said.header.name} names files that are absent, so {prefix}*.tif were read."
            )
            said.prefix = prefix
    if not files and away:
        raise outside(said.header.name, "the folder of its projections")
    if not files:
        raise NoProjections(
            f"{said.header.name} describes {said.views} projections of {said.rows} x "
            f"{said.columns} pixels of {said.pixel_mm:g} mm, named {said.prefix[:100]}*.tif, and "
            f"none came with it. Give the whole folder. {PLAINLY}"
        )
    matches = ((pattern.fullmatch(posixpath.basename(file.name)), file) for file in files)
    numbered = {int(match[1]): file for match, file in matches if match}
    if len(numbered) < len(files):
        raise InputError(f"Two projections of {said.header.name} have one number. Remove the copy.")
    return dict(sorted(numbered.items()))


def _pattern(prefix: str, digits: str) -> re.Pattern[str]:
    return re.compile(rf"{re.escape(prefix)}_?(\d{digits})\.tiff?", re.IGNORECASE)


def _renamed(said: Declared, source: Source) -> str | None:
    """The prefix of files that were renamed, or that the header spells in another code page.

    It is that of the only series of the right length beside a lone header, or else the header's.
    """
    folder, base = posixpath.split(said.header.name)
    stem, files = posixpath.splitext(base)[0], source.folders[folder].values()
    if stem.lower().endswith("_rec"):  # Files of that name are reconstructed slices.
        return None
    if sum(file.suffix == said.header.suffix for file in files) == 1:
        found = series_of([file for file in files if file.suffix in (".tif", ".tiff")])
        fitting = [one.name for one in found if len(one.files) - said.views in (0, 1)]
        if len(fitting) == 1 and "*" in fitting[0]:
            return posixpath.basename(fitting[0]).rpartition("*")[0]
    return stem


def _moved(source: Source, pattern: re.Pattern[str]) -> list[File]:
    """The projections in the one other folder that has them."""
    folders = [
        files
        for listed in source.folders.values()
        if (files := [file for base, file in listed.items() if pattern.fullmatch(base)])
    ]
    return folders[0] if len(folders) == 1 else []


def _views(said: Declared, numbers: list[int]) -> np.ndarray:
    """Each file's place in the scan. There may be one more than declared, which closes the turn."""
    whole = len(numbers) >= said.views or numbers[0] > said.views
    views = np.array(numbers) - (numbers[0] if whole else min(numbers[0], said.first_number))
    if views[-1] > said.views:
        raise InputError(
            f"{said.header.name} describes {said.views} projections, but their files are numbered "
            f"from {numbers[0]} to {numbers[-1]}. {PLAINLY}"
        )
    if missing := said.views - int(np.count_nonzero(views < said.views)):
        said.notes.append(
            f"{missing} of the {said.views} projections that {said.header.name} describes are "
            "missing. The others keep their angles."
        )
    return views


def _angles(said: Declared, views: np.ndarray, source: Source) -> np.ndarray:
    """The angles that the scanner logged, or else the header's even steps."""
    stem = posixpath.splitext(posixpath.basename(said.header.name))[0].casefold()
    starts = {"", stem, said.prefix.casefold().rstrip("_")}
    for ending, titles in said.angle_files:
        names = {start + ending for start in starts}
        for file in source.beside(said.header, lambda base: base.casefold() in names)[:1]:  # noqa: B023
            listed = listed_angles(file, titles)
            if len(listed) - said.views not in (0, 1) or len(listed) < 2 or not np.ptp(listed):
                said.notes.append(
                    f"{file.name} is not used: it lists {len(set(listed))} different angles for "
                    f"{said.views} projections."
                )
                continue
            listed = np.unwrap(listed, period=360)
            # The two files of a Nikon scan may count in opposite directions.
            listed *= -1 if (listed[-1] - listed[0]) * said.step_deg < 0 else 1
            off = np.abs(listed - listed[0] - said.step_deg * np.arange(len(listed))).max()
            if off > abs(said.step_deg):
                said.notes.append(
                    f"The angles in {file.name} are used. They differ by up to {off:.3g} degrees "
                    f"from the even steps in {said.header.name}."
                )
            return np.append(listed, listed[-1] + said.step_deg)[views]
    return said.start_deg + said.step_deg * views
