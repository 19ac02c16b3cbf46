"""Filing a finished result under its patient and study."""

import secrets
import uuid
from dataclasses import replace
from datetime import datetime
from typing import TypeVar

from tomoserve.data import Inputs, Scan, Volume
from tomoserve.io.dicom.headers import OFFSET, PATIENT, STUDY, Attributes, Headers, Stamp
from tomoserve.spec.job import Job
from tomoserve.spec.output import STUDY as JOINED
from tomoserve.spec.output import OutputSpec

Result = TypeVar("Result", bound=Volume | Scan)
_KEYWORDS = {
    "patient": {
        "name": "PatientName",
        "id": "PatientID",
        "birth_date": "PatientBirthDate",
        "sex": "PatientSex",
    },
    "study": {
        "instance_uid": "StudyInstanceUID",
        "id": "StudyID",
        "accession_number": "AccessionNumber",
        "description": "StudyDescription",
        "date": "StudyDate",
        "time": "StudyTime",
        "referring_physician": "ReferringPhysicianName",
    },
}
_SEPARATORS = {"birth_date": "-", "date": "-", "time": ":"}


def label(data: Result, job: Job, inputs: Inputs) -> Result:
    """`data` with the patient and study that the job asks for, and stamped as a new series.

    A result that has nothing to do with DICOM comes back as it is.
    """
    output = job.output
    asked = (output.patient, output.study, output.series_description, output.series_number)
    position = {"PatientPosition": output.patient_position} if output.patient_position else {}
    if not isinstance(data, Volume) or not (
        len(data.headers) or any(asked) or position or job.deliver or JOINED in inputs
    ):
        return data
    records = list(Headers.of(data.headers).records) or [{}]
    source = records[0]
    if JOINED in inputs:
        source = Headers.of(inputs.one(JOINED, Volume).headers).records[0]
    # One offset holds for all times of an instance, so ours are given at that of the study.
    now = _now_at(source.get(OFFSET) or records[0].get(OFFSET))
    offset = f"{now:%z}"[:5]
    filing = _filing(source, output, now) | position
    records = [_unfiled(record, offset) | filing for record in records]
    stamp = Stamp(
        secrets.token_hex(16),
        f"{now:%Y%m%d%H%M%S}",
        output.series_description or "",
        output.series_number,
        offset,
    )
    return replace(data, headers=Headers(records, stamp))


def _now_at(offset: str | None) -> datetime:
    """The time at that offset from UTC; without one, in this host's zone."""
    return datetime.now().astimezone(datetime.strptime(offset, "%z").tzinfo if offset else None)


def _unfiled(record: Attributes, offset: str) -> dict[str, str]:
    """Without patient and study, and without times that would be wrong at `offset`."""
    times = ("AcquisitionDate", "AcquisitionTime") if record.get(OFFSET, offset) != offset else ()
    dropped = {*PATIENT, *STUDY, *times}
    return {key: value for key, value in record.items() if key not in dropped}


def _filing(source: Attributes, output: OutputSpec, now: datetime) -> dict[str, str]:
    """The patient and study attributes. Stated details never rewrite the source's own study,
    since an archive would then hold one study under two descriptions or two patients."""
    patient, study = _stated(output, "patient"), _stated(output, "study")
    if not patient and not study and "StudyInstanceUID" in source:
        return {key: source[key] for key in (*PATIENT, *STUDY) if key in source}
    if "StudyInstanceUID" not in study:
        study = {
            "StudyInstanceUID": f"2.25.{uuid.uuid4().int}",
            "StudyID": "1",
            "StudyDate": f"{now:%Y%m%d}",
            **({} if "StudyDate" in study else {"StudyTime": f"{now:%H%M%S}"}),
            **study,
        }
    return (patient or {key: source[key] for key in PATIENT if key in source}) | study


def _stated(output: OutputSpec, part: str) -> dict[str, str]:
    return {
        _KEYWORDS[part][name]: value.replace(_SEPARATORS.get(name, ""), "")
        for name, value in getattr(output, part) or ()
        if value
    }
