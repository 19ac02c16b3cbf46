"""The DICOM instances that a dataset or a result holds: a manifest, made once and kept with it."""

from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from tomoserve.data import Volume
from tomoserve.errors import InputError
from tomoserve.io.dicom import is_dicom
from tomoserve.io.dicom.derived import Derived
from tomoserve.io.dicom.headers import PATIENT, STUDY
from tomoserve.io.dicom.instance import Instance, open_instance
from tomoserve.io.dicom.scaling import Survey
from tomoserve.io.dicom.values import is_uid, mend, text
from tomoserve.io.formats import stored
from tomoserve.io.limits import ReadLimits
from tomoserve.io.reader import open_upload
from tomoserve.io.upload.files import File
from tomoserve.service.errors import NotFound, StorageFull
from tomoserve.service.storage.records import Record
from tomoserve.service.storage.store import replacing

EXPLICIT = "1.2.840.10008.1.2.1"
OF_STUDY = (*PATIENT[:6], *STUDY)
OF_SERIES = (
    *("SeriesInstanceUID", "Modality", "SeriesNumber", "SeriesDescription", "SeriesDate"),
    *("SeriesTime", "BodyPartExamined", "Manufacturer"),
)
OF_INSTANCE = (
    *("SOPInstanceUID", "SOPClassUID", "InstanceNumber", "Rows", "Columns", "BitsAllocated"),
    "NumberOfFrames",
)
UIDS = ("StudyInstanceUID", "SeriesInstanceUID", "SOPInstanceUID")


class Held(BaseModel):
    """One instance. `at` is the name of its file, or its index in a result."""

    at: int | str
    syntax: str
    attributes: dict[str, str]


class HeldSeries(BaseModel):
    attributes: dict[str, str]
    """Of its patient, its study and itself."""
    instances: dict[str, Held] = {}
    """By SOP Instance UID."""


class Manifest(Record):
    series: list[HeldSeries] = []
    survey: Survey | None = None


class Holder(BaseModel, frozen=True):
    """A dataset's folder or a stored result, with the place of its manifest."""

    id: str
    folder: Path
    manifest_path: Path
    limits: ReadLimits

    @classmethod
    def of_dataset(cls, id: str, folder: Path, limits: ReadLimits) -> "Holder":
        # Readers pass over hidden files, and no uploader knows the id in time to forge this one.
        return cls(id=id, folder=folder, manifest_path=folder / f".{id}.json", limits=limits)

    @classmethod
    def of_result(cls, id: str, folder: Path, exports: Path) -> "Holder":
        return cls(id=id, folder=folder, manifest_path=exports / "dicom.json", limits=ReadLimits())

    @property
    def is_result(self) -> bool:
        return self.id.startswith("job_")

    def saved_manifest(self) -> Manifest | None:
        try:
            return Manifest.model_validate_json(self.manifest_path.read_bytes())
        except (FileNotFoundError, ValueError):
            return None

    def manifest(self) -> Manifest:
        """Reads every header, or every voxel of a result, the first time only."""
        if (saved := self.saved_manifest()) is not None:
            return saved
        manifest = self._of_result() if self.is_result else self._of_files()
        with suppress(StorageFull, OSError), replacing(self.manifest_path, durable=False) as draft:
            draft.write_text(manifest.model_dump_json())
        return manifest

    def _of_files(self) -> Manifest:
        found = []
        with suppress(InputError):
            for file in filter(is_dicom, open_upload([self.folder], self.limits).files):
                with suppress(InputError):
                    instance = open_instance(file)
                    found.append((file.name, str(instance.syntax), searchable(instance)))
        return Manifest(series=_grouped(found))

    def _of_result(self) -> Manifest:
        derived = Derived(self._volume())
        found = [(k, EXPLICIT, derived.attributes(k)) for k in range(len(derived))]
        return Manifest(series=_grouped(found), survey=derived.survey)

    def _volume(self) -> Volume:
        volume = stored.load(self.folder)
        if not isinstance(volume, Volume):
            raise InputError("This result holds projections, and a DICOM series holds images.")
        return volume

    def derived(self) -> Derived:
        """The instances of a result."""
        return Derived(self._volume(), self.manifest().survey)

    def file(self, name: str) -> File:
        """A file of a dataset, which may lie in an archive."""
        if (path := self.folder / name).is_file() and path.resolve().is_relative_to(
            self.folder.resolve()
        ):
            return File.on_disk(path, name)
        if self.folder.is_dir() and (member := _members(self).get(name)):
            return member
        raise NotFound("That instance has just been deleted.")


@lru_cache(maxsize=2)
def _members(source: Holder) -> Mapping[str, File]:
    return {file.name: file for file in open_upload([source.folder], source.limits).files}


def searchable(instance: Instance) -> dict[str, str]:
    """The attributes by which an instance is found. Refuses one that its UIDs do not name."""
    for keyword in (*UIDS, "SOPClassUID"):
        if not is_uid(text(instance.header, keyword)):
            raise InputError(f"The instance has no valid {keyword}.")
    keywords = (*OF_STUDY, *OF_SERIES, *OF_INSTANCE)
    return {keyword: mend(keyword, text(instance.header, keyword)) for keyword in keywords}


def _grouped(found: list[tuple[Any, str, dict[str, str]]]) -> list[HeldSeries]:
    series: dict[tuple[str, str], HeldSeries] = {}
    for at, syntax, attributes in found:
        key = attributes["StudyInstanceUID"], attributes["SeriesInstanceUID"]
        if key not in series:
            series[key] = HeldSeries(attributes=_only(attributes, (*OF_STUDY, *OF_SERIES)))
        held = Held(at=at, syntax=syntax, attributes=_only(attributes, OF_INSTANCE))
        series[key].instances[attributes["SOPInstanceUID"]] = held
    return list(series.values())


def _only(attributes: Mapping[str, str], keywords: tuple[str, ...]) -> dict[str, str]:
    return {keyword: attributes[keyword] for keyword in keywords if attributes.get(keyword)}
