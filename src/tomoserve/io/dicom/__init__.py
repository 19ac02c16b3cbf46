"""DICOM: any CT series in, a derived CT series out. pydicom is imported only once it is needed."""

from collections.abc import Iterable
from pathlib import Path

from tomoserve.data import Volume
from tomoserve.io.dicom.headers import dump_headers, load_headers
from tomoserve.io.dicom.sniff import is_dicom
from tomoserve.io.limits import ReadLimits
from tomoserve.io.upload.files import File

__all__ = ["dump_headers", "is_dicom", "load_headers", "read_series", "write_series", "write_zip"]


def read_series(
    files: Iterable[Path | File], *, series: str | None = None, limits: ReadLimits | None = None
) -> Volume:
    """The axial series among `files`, sorted along its normal. Pixels are read on indexing."""
    from tomoserve.io.dicom.reading import read

    return read(files, series, limits or ReadLimits())


def write_series(volume: Volume, folder: Path) -> list[Path]:
    """Write `volume` as a derived CT series, one file a slice and one series a phase."""
    from tomoserve.io.dicom.derived import Derived

    return Derived(volume).save(Path(folder))


def write_zip(volume: Volume, path: Path) -> list[str]:
    """Write the files of `write_series` into a zip archive, and return warnings."""
    from tomoserve.io.dicom.derived import Derived

    derived = Derived(volume)
    derived.save_zip(Path(path))
    return derived.warnings
