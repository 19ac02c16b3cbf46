"""A scanner's own export: projections, and a header that gives their geometry.

A vendor's module has `recognises(file)`, and `exports(files, source)`, which says what scans
those files describe without opening their projections.
"""

import posixpath
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from tomoserve.data import Kind, Scan, Volume
from tomoserve.errors import InputError
from tomoserve.io.discovery.axes import axis_names
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.errors import Ambiguous, reading
from tomoserve.io.scanners import nikon, phoenix, rtk, skyscan, zeiss
from tomoserve.io.scanners.exports import PLAINLY, Export, NoProjections, Source
from tomoserve.io.upload.files import File, Upload

FORMATS = {"nikon": nikon, "skyscan": skyscan, "phoenix": phoenix, "zeiss": zeiss, "rtk": rtk}
_LISTED, _MOST_OPENED = 20, 200


def read(
    upload: Upload,
    kind: Kind | None,
    array: str | None,
    axis_order: str | None,
    arrays: Callable[[Sequence[File]], list[Candidate]],
) -> Scan | Volume | None:
    """The export in an upload, or None where its files are to be read as plain arrays.

    `array` names a header, or else the plain array. `arrays` finds those in some files.
    """
    if kind not in (None, "scan", "volume"):
        return None
    exports = _exports(Source(upload, arrays, array, axis_order))
    if array:
        exports = _named(exports, array)
    if kind == "volume":
        exports = [export for export in exports if export.kind == "volume"]
    if len(exports) > _MOST_OPENED:
        raise _several([export.name for export in exports], "")
    found: dict[str, tuple[Export, Scan | Volume]] = {}
    absent: list[NoProjections] = []
    for rank in sorted({export.rank for export in exports}):
        for export in (export for export in exports if export.rank == rank):
            try:
                with reading(export.name):
                    data = export.open()
            except NoProjections as error:
                absent.append(error)
                continue
            _check_order(export, axis_order)
            # Each reconstruction leaves another header for the same projections.
            stack = data.projections if isinstance(data, Scan) else data.voxels
            found.setdefault(getattr(stack, "name", export.name), (export, data))
        if found:
            return _only(list(found.values()), [one for one in exports if one.rank > rank])
    # A header may also lie beside the slices that were reconstructed from its scan.
    with suppress(InputError):
        if not absent or (not kind and any(one.long_axes > 1 for one in arrays(upload.files))):
            return None
    raise absent[0]


def follow_headers(upload: Upload, arrays: Callable[[Sequence[File]], list[Candidate]]) -> None:
    """Add the files that the upload's headers refer to, to `upload.linked`."""
    for export in _exports(Source(upload, arrays)):
        # Whoever reads the upload will name its faults.
        with suppress(InputError), reading(export.name):
            export.open()


def _exports(source: Source) -> list[Export]:
    headers: dict[str, list[File]] = {}
    for file in source.upload.files:
        with reading(file.name):
            if name := next((name for name, one in FORMATS.items() if one.recognises(file)), None):
                headers.setdefault(name, []).append(file)
    found = [one for name, files in headers.items() for one in FORMATS[name].exports(files, source)]
    return sorted(found, key=lambda export: len(export.name))


def _named(exports: list[Export], array: str) -> list[Export]:
    """The exports whose name ends in `array`, with or without its suffix; or that hold it."""
    wanted = f"/{array.strip().strip('/').casefold()}"
    for spelt in (str, lambda name: posixpath.splitext(name)[0]):
        if found := [one for one in exports if spelt(f"/{one.name}".casefold()).endswith(wanted)]:
            return found
    return [export for export in exports if export.takes_array]


def _several(names: list[str], remarks: str) -> Ambiguous:
    listing = ", ".join(names[:_LISTED]) + ", ..." * (len(names) > _LISTED)
    message = f"The input holds several scans: {listing}. Choose one with the read option 'array'."
    return Ambiguous(f"{message} {remarks}".strip(), names[:1000], "array")


def _check_order(export: Export, axis_order: str | None) -> None:
    """A header's geometry is that of the images as they are stored."""
    usual = axis_names(axis_order or "view,row,column", "scan") == ["view", "row", "column"]
    if not usual and export.kind == "scan" and not export.takes_array:
        raise InputError(f"{export.name} gives the order of the axes. {PLAINLY}", "axis_order")


def _only(found: list[tuple[Export, Scan | Volume]], lesser: list[Export]) -> Scan | Volume:
    if len(found) > 1:
        raise _several([export.name for export, _ in found], " ".join(found[0][1].notes))
    ((export, data),) = found
    if not lesser:
        return data
    passed = ", ".join(one.name for one in lesser[:_LISTED])
    return replace(data, notes=(*data.notes, f"Read {export.name}; passed over {passed}."))
