"""What a derived series inherits from its source, and how that is stored."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, overload

from tomoserve.errors import InputError

FORMAT_VERSION = 2
Attributes = Mapping[str, str]
"""Valid values by keyword, several joined by backslashes."""


def _words(keywords: str) -> tuple[str, ...]:
    return tuple(keywords.split())


PATIENT = _words(
    "PatientName PatientID IssuerOfPatientID PatientBirthDate PatientBirthTime PatientSex "
    "OtherPatientNames PatientIdentityRemoved DeidentificationMethod"
)
STUDY = _words(
    "StudyInstanceUID StudyDate StudyTime StudyID AccessionNumber StudyDescription "
    "ReferringPhysicianName PatientAge PatientSize PatientWeight InstitutionName"
)
ACQUISITION = _words(
    "BodyPartExamined Laterality ImageLaterality PatientPosition ProtocolName AcquisitionNumber "
    "AcquisitionDate AcquisitionTime ContrastBolusAgent KVP DataCollectionDiameter "
    "DistanceSourceToDetector DistanceSourceToPatient GantryDetectorTilt TableHeight "
    "RotationDirection ExposureTime XRayTubeCurrent Exposure FilterType ConvolutionKernel "
    "BurnedInAnnotation LossyImageCompression"
)
FRAME = _words("FrameOfReferenceUID PositionReferenceIndicator")
PLANE = _words(
    "ImagePositionPatient ImageOrientationPatient PixelSpacing SliceThickness SliceLocation "
    "ReconstructionDiameter"
)
EQUIPMENT = _words(
    "Manufacturer ManufacturerModelName DeviceSerialNumber StationName SoftwareVersions "
    "InstitutionalDepartmentName"
)
"""The scanner's identity, by which a planning system chooses its density curve."""
OFFSET = "TimezoneOffsetFromUTC"
SOURCE = _words(
    "SOPClassUID SOPInstanceUID ReferencedFrameNumber SeriesInstanceUID SeriesNumber "
    "SeriesDescription InstanceNumber Modality ImageType Rows "
    "Columns BitsStored PixelRepresentation RescaleSlope RescaleIntercept RescaleType "
    "WindowCenter WindowWidth"
)
KEPT = (*PATIENT, *STUDY, *ACQUISITION, *FRAME, *PLANE, *EQUIPMENT, OFFSET, *SOURCE)
_IDENTIFIERS = ("PatientID", "IssuerOfPatientID", "AccessionNumber", "StudyID")
_BYTES = {"SH": 16, "LO": 64}
_UTF8 = "ISO_IR 192"
_SINGLE_BYTE = {
    "ISO_IR 100": "latin_1",
    "ISO_IR 101": "iso8859_2",
    "ISO_IR 144": "iso8859_5",
    "ISO_IR 126": "iso8859_7",
}


@dataclass(frozen=True)
class Stamp:
    """What sets one job's result apart from any other: its UIDs derive from `token`."""

    token: str
    created: str
    """As YYYYMMDDHHMMSS, at `utc_offset`."""
    series_description: str = ""
    series_number: int | None = None
    utc_offset: str = field(default="", repr=False)
    """As +HHMM. Format 1 has none, and the UIDs of its results hash the repr without it."""


class Headers(Sequence[Any]):
    """One pydicom dataset a slice, each built from its attributes when it is asked for."""

    def __init__(self, records: Sequence[Attributes], stamp: Stamp | None = None) -> None:
        self.records = records
        self.stamp = stamp

    @classmethod
    def of(cls, headers: Sequence[Any]) -> "Headers":
        """`headers`, which may be any pydicom datasets, in this form."""
        return headers if isinstance(headers, cls) else cls([inherit(each) for each in headers])

    def __len__(self) -> int:
        return len(self.records)

    @overload
    def __getitem__(self, index: int) -> Any: ...
    @overload
    def __getitem__(self, index: slice) -> "Headers": ...
    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return Headers([self.records[k] for k in range(len(self))[index]], self.stamp)
        return to_dataset(self.records[index])


def inherit(dataset: Any) -> dict[str, str]:
    """The attributes of a pydicom dataset that outlive it, made valid."""
    from tomoserve.io.dicom.values import mend, text

    stated = ((keyword, text(dataset, keyword)) for keyword in KEPT)
    return {key: valid for key, value in stated if value and (valid := mend(key, value))}


def to_dataset(attributes: Attributes) -> Any:
    """A pydicom dataset of `attributes`, in the oldest character set that holds them."""
    from pydicom import DataElement, Dataset, config

    from tomoserve.io.dicom.values import entry

    dataset = Dataset()
    dataset.SpecificCharacterSet = character_set = _character_set("".join(attributes.values()))
    for keyword, value in attributes.items():
        tag, vr = entry(keyword)
        if character_set == _UTF8 and vr in _BYTES and keyword not in _IDENTIFIERS:
            # The standard limits characters, but validators and some archives count bytes.
            parts = (part.encode()[: _BYTES[vr]] for part in value.split("\\"))
            value = "\\".join(part.decode(errors="ignore") for part in parts)
        typed = int(value) if vr == "US" else value
        dataset[tag] = DataElement(tag, vr, typed, validation_mode=config.IGNORE)
    return dataset


def _character_set(text: str) -> str:
    for name, codec in _SINGLE_BYTE.items():
        with suppress(UnicodeEncodeError):
            text.encode(codec)
            return name
    return _UTF8


def dump_headers(headers: Sequence[Any], path: Path) -> None:
    """Store `headers` as JSON, with the values that all slices share written once."""
    headers = Headers.of(headers)
    records = list(headers.records)
    shared = {
        key: value
        for key, value in (records[0] if records else {}).items()
        if all(record.get(key) == value for record in records)
    }
    document = {
        "format_version": FORMAT_VERSION,
        "stamp": headers.stamp and asdict(headers.stamp),
        "shared": shared,
        "slices": [{k: v for k, v in record.items() if k not in shared} for record in records],
    }
    Path(path).write_text(json.dumps(document), encoding="utf-8")


def load_headers(path: Path) -> Headers:
    """What `dump_headers` stored. The file may have been uploaded, so nothing in it is trusted."""
    from tomoserve.io.dicom.values import mend

    def valid(record: Mapping[str, str]) -> dict[str, str]:
        return {k: kept for k, v in record.items() if k in KEPT and (kept := mend(k, str(v)))}

    try:
        document = json.loads(Path(path).read_bytes())
        version = document["format_version"]
        if version in (1, FORMAT_VERSION):
            shared, stamp = valid(document["shared"]), document["stamp"]
            records = [shared | valid(record) for record in document["slices"]]
            return Headers(records, Stamp(**stamp) if stamp else None)
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError("The DICOM headers of this stored result are damaged.") from None
    raise InputError("A newer tomoserve stored these DICOM headers. Upgrade to read them.")
