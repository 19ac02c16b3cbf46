"""Any volume as a derived CT series.

Every UID is a hash of the voxels, the geometry and the headers. So a stored result gives the same
files each time it is written, and results that differ in anything share no UID.
"""

import hashlib
import io
import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset, FileMetaDataset, dcmwrite, uid

import tomoserve
from tomoserve.data import Volume
from tomoserve.errors import InputError
from tomoserve.io.dicom.headers import (
    ACQUISITION,
    EQUIPMENT,
    FRAME,
    OFFSET,
    PATIENT,
    STUDY,
    Attributes,
    Headers,
    Stamp,
    to_dataset,
)
from tomoserve.io.dicom.planes import Planes
from tomoserve.io.dicom.scaling import HIGH, LOW, Scale, Survey, survey
from tomoserve.io.dicom.values import decimals, derive_uid, is_derived_uid, mend, numbers, text

MAKER = "tomoserve"
_SOFT_TISSUE = (40.0,), (400.0,)
_CONVERTED = "Converted to DICOM"
IMPLEMENTATION_UID = uid.UID(derive_uid(MAKER))
_PRESENT_EVEN_IF_EMPTY = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "PatientPosition"),
    *("StudyDate", "StudyTime", "StudyID", "AccessionNumber", "ReferringPhysicianName"),
    *("PositionReferenceIndicator", "KVP", "AcquisitionNumber"),
)


def is_our_result(header: Dataset) -> bool:
    """Whether an instance is the result of one of our jobs, and not merely converted by us."""
    # The UIDs tell, since an archive may drop the sequence that names us.
    uids = (text(header, keyword) for keyword in ("SeriesInstanceUID", "SOPInstanceUID"))
    derived = text(header, "ImageType").startswith("DERIVED") and all(map(is_derived_uid, uids))
    made_here = derived or MAKER in (text(header, "Manufacturer"), *_contributors(header))
    return made_here and text(header, "DerivationDescription") != _CONVERTED


def _contributors(header: Dataset) -> list[str]:
    try:
        return [text(item, "Manufacturer") for item in header.ContributingEquipmentSequence]
    except Exception:  # absent, or damaged in any of pydicom's many ways
        return []


class Derived:
    """The instances of `volume`, counted through its phases. Any one can be made by itself.

    Pass the `survey` of an earlier `Derived` of the same volume to save a pass over its voxels.
    """

    def __init__(self, volume: Volume, known: Survey | None = None) -> None:
        *_, self.slices, rows, columns = volume.shape
        if not 0 < min(volume.shape) <= max(rows, columns) <= 65535 or rows * columns >= 2**31:
            raise InputError(f"DICOM cannot hold a volume of shape {volume.shape}.")
        headers = Headers.of(volume.headers)
        self._volume, self._records = volume, list(headers.records)
        self._stamp = headers.stamp or Stamp("", "")
        # A result that was stored in format 1 keeps its files, of which an archive may have some.
        self._format_1 = bool(self._stamp.token and not self._stamp.utc_offset)
        self._planes = Planes(volume, self._records)
        self.survey = known or survey(
            ((self._values(k), self._source_scale(k)) for k in range(len(self))),
            volume.unit == "HU",
        )
        place = volume.placement
        identity = (
            (self.survey.digest, volume.shape, volume.unit, volume.description, *volume.phases),
            [float(each) for each in (*(volume.spacing_mm or ()), volume.padding or 0)],
            place
            and np.vstack([place.positions_mm, place.x_direction, place.y_direction]).tolist(),
            [sorted(record.items()) for record in self._records],
            self._stamp,
            *(() if self._format_1 else ("with contributing equipment",)),
        )
        self._seed = hashlib.sha256(repr(identity).encode()).hexdigest()
        self._common = self._series_attributes()
        self.warnings = list(self.survey.warnings)
        if self._planes.guessed_spacing:
            self.warnings.append("The voxel size is not known, and DICOM needs one: wrote 1 mm.")

    def __len__(self) -> int:
        return math.prod(self._volume.shape[:-2])

    def _values(self, index: int) -> np.ndarray:
        at = divmod(index, self.slices) if len(self._volume.shape) == 4 else index
        return np.asarray(self._volume.voxels[at], dtype=np.float32)

    def _source_scale(self, index: int) -> Scale | None:
        if not self._planes.one_to_one:
            return None
        source = self._planes.sources(index % self.slices)[0]
        slope = float(source.get("RescaleSlope", 1)) or 1.0
        return Scale(slope, float(source.get("RescaleIntercept", 0)))

    def _series_attributes(self) -> dict[str, str]:
        volume, source = self._volume, self._records[0] if self._records else {}
        inherited = (*PATIENT, *STUDY, *(FRAME if self._planes.in_source_frame else ()))
        inherited += () if self._format_1 else ("PatientPosition",)
        common = {
            **dict.fromkeys(_PRESENT_EVEN_IF_EMPTY, ""),
            "StudyInstanceUID": derive_uid(self._seed, "study"),
            "FrameOfReferenceUID": derive_uid(self._seed, "frame"),
            **{keyword: source[keyword] for keyword in inherited if keyword in source},
            "SOPClassUID": uid.CTImageStorage,
            "Modality": "CT",
            "ImageType": "DERIVED\\SECONDARY\\AXIAL",
            **self._equipment(source),
            "DerivationDescription": mend("DerivationDescription", volume.description)
            or ("Processed" if self._stamp.token else _CONVERTED),
            "SamplesPerPixel": "1",
            "PhotometricInterpretation": "MONOCHROME2",
            "Rows": str(volume.shape[-2]),
            "Columns": str(volume.shape[-1]),
            "BitsAllocated": "16",
            "BitsStored": "16",
            "HighBit": "15",
            "PixelRepresentation": "1",
            "RescaleType": volume.unit or "US",
            **self._window(source),
        }
        if common.get("PatientIdentityRemoved") == "YES":
            common.setdefault("DeidentificationMethod", "Not stated in the source")
        created = str(self._stamp.created)
        if (date := mend("SeriesDate", created[:8])) and (time := mend("SeriesTime", created[8:])):
            common |= {"SeriesDate": date, "SeriesTime": time}
            common |= {"ContentDate": date, "ContentTime": time}
        if offset := mend(OFFSET, str(self._stamp.utc_offset)) or source.get(OFFSET):
            common[OFFSET] = offset
        return common

    def _equipment(self, source: Attributes) -> dict[str, str]:
        scanner = {keyword: source[keyword] for keyword in EQUIPMENT if keyword in source}
        if scanner and not self._format_1:
            return {"Manufacturer": "", **scanner}
        return {"Manufacturer": MAKER, "SoftwareVersions": tomoserve.__version__}

    def _contribution(self) -> Dataset:
        """Our item of the Contributing Equipment Sequence."""
        common = self._common
        stated = {
            "Manufacturer": MAKER,
            "ManufacturerModelName": MAKER,
            "SoftwareVersions": tomoserve.__version__,
            "ContributionDescription": common["DerivationDescription"],
        }
        if "SeriesTime" in common:
            moment = (common.get(key, "") for key in ("SeriesDate", "SeriesTime", OFFSET))
            stated["ContributionDateTime"] = "".join(moment)
        return _item(stated, "109102", "Processing Equipment")

    def _window(self, source: Attributes) -> dict[str, str]:
        centres, widths = (numbers(source.get(k, "")) for k in ("WindowCenter", "WindowWidth"))
        if self._volume.unit != "HU":
            centres, widths = ((float(f"{value:.6g}"),) for value in self.survey.window)
        elif not widths or len(centres) != len(widths) or min(widths) < 1:
            centres, widths = _SOFT_TISSUE
        window = {"WindowCenter": decimals(*centres), "WindowWidth": decimals(*widths)}
        # The default function assumes whole units, and forbids a width below 1.
        return window | ({"VOILUTFunction": "LINEAR_EXACT"} if min(widths) < 10 else {})

    def _series_name(self, phase: int) -> dict[str, str]:
        volume, source = self._volume, self._records[0] if self._records else {}
        name = str(self._stamp.series_description) or volume.description or MAKER
        first = self._stamp.series_number or 1000 + int(source.get("SeriesNumber", 0)) % 100_000
        named = {"SeriesNumber": mend("SeriesNumber", str(first))}
        if len(volume.shape) == 4:
            label = volume.phases[phase] if phase < len(volume.phases) else f"phase {phase}"
            name = f"{name[: 62 - len(label[:32])]}, {label[:32]}"
            named = {
                "SeriesNumber": str(int(named["SeriesNumber"] or 1000) + phase),
                "TemporalPositionIdentifier": str(phase + 1),
                "NumberOfTemporalPositions": str(volume.shape[0]),
            }
        return named | {"SeriesDescription": mend("SeriesDescription", name)}

    def attributes(self, index: int) -> dict[str, str]:
        """The header of one instance as text, but for its sequences and its padding."""
        phase, k = divmod(index, self.slices)
        source = (self._planes.sources(k) or [{}])[0]
        scale = self.survey.scales[index]
        own = {keyword: source[keyword] for keyword in ACQUISITION if keyword in source}
        # Laterality is required for paired body parts and forbidden for others; this suits all.
        side = own.pop("Laterality", "")
        own.setdefault("ImageLaterality", side)
        return {
            **self._common,
            **own,
            **self._series_name(phase),
            **self._planes.attributes(k),
            "SeriesInstanceUID": derive_uid(self._seed, "series", phase),
            "SOPInstanceUID": derive_uid(self._seed, "instance", index),
            "InstanceNumber": str(k + 1),
            "RescaleSlope": decimals(scale.slope),
            "RescaleIntercept": decimals(scale.intercept),
        }

    def header(self, index: int) -> Any:
        """One instance without its pixels, as a pydicom dataset."""
        dataset = to_dataset(self.attributes(index))
        sources = self._planes.sources(index % self.slices)
        if references := [_reference(source) for source in sources if "SOPClassUID" in source]:
            dataset.SourceImageSequence = references
        if not self._format_1:
            dataset.ContributingEquipmentSequence = [self._contribution()]
        if (padding := self._stored_padding(index)) is not None:
            dataset.add_new("PixelPaddingValue", "SS", padding)
        dataset.file_meta = meta = FileMetaDataset()
        meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        meta.ImplementationClassUID = IMPLEMENTATION_UID
        meta.ImplementationVersionName = f"{MAKER} {tomoserve.__version__}"[:16]
        return dataset

    def _stored_padding(self, index: int) -> int | None:
        padding, scale = self._volume.padding, self.survey.scales[index]
        if padding is None or not abs((padding - scale.intercept) / scale.slope + 0.5) < -LOW:
            return None  # the scale spans every value that occurs
        return int(scale.stored(np.array(padding, np.float32)))

    def pixels(self, index: int) -> bytes:
        """The pixels of one instance, as little-endian int16."""
        values, lowest = self._values(index), self.survey.lowest
        if not (finite := np.isfinite(values)).all():
            values = np.where(finite, values, np.float32(lowest))
        stored = self.survey.scales[index].stored(values)
        if (padding := self._stored_padding(index)) is not None:
            # A voxel of the body that only rounds to the padding value must not turn into padding.
            mistaken = (stored == padding) & (values != np.float32(self._volume.padding))
            stored[mistaken] = padding + 1 if padding < HIGH else padding - 1
        return stored.tobytes()

    def dataset(self, index: int) -> Any:
        """One whole instance, as a pydicom dataset."""
        dataset = self.header(index)
        dataset.add_new("PixelData", "OW", self.pixels(index))
        return dataset

    def file(self, index: int) -> bytes:
        """One instance as a DICOM file."""
        buffer = io.BytesIO()
        dcmwrite(buffer, self.dataset(index), enforce_file_format=True)
        return buffer.getvalue()

    def _names(self) -> Iterator[str]:
        for index in range(len(self)):
            phase, k = divmod(index, self.slices)
            yield f"phase{phase:02}/" * (len(self._volume.shape) == 4) + f"{k + 1:05}.dcm"

    def save(self, folder: Path) -> list[Path]:
        paths = [folder / name for name in self._names()]
        for index, path in enumerate(paths):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(self.file(index))
        return paths

    def save_zip(self, path: Path) -> None:
        # Stored, since deflating would take ten times as long as all the rest.
        with zipfile.ZipFile(path, "w") as archive:
            for index, name in enumerate(self._names()):
                entry = zipfile.ZipInfo(name)
                entry.external_attr = 0o644 << 16
                archive.writestr(entry, self.file(index))


def _reference(source: Attributes) -> Dataset:
    named = {
        "ReferencedSOPClassUID": source["SOPClassUID"],
        "ReferencedSOPInstanceUID": source["SOPInstanceUID"],
        **{key: source[key] for key in ("ReferencedFrameNumber",) if key in source},
    }
    return _item(named, "121322", "Source image for image processing operation")


def _item(attributes: Attributes, code: str, meaning: str) -> Dataset:
    """An item of a sequence, with its purpose as one of DICOM's own codes."""
    purpose = Dataset()
    purpose.CodeValue, purpose.CodingSchemeDesignator, purpose.CodeMeaning = code, "DCM", meaning
    item: Dataset = to_dataset(attributes)
    del item.SpecificCharacterSet
    item.PurposeOfReferenceCodeSequence = [purpose]
    return item
