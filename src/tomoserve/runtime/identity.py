"""Filing a finished result under its patient and study."""

import secrets
import uuid
from dataclasses import replace
from datetime import datetime
from typing import TypeVar

from tomoserve.data import Inputs, Scan, Volume
from tomoserve.io.dicom.headers import PATIENT, STUDY, Attributes, Headers, Stamp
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
    if not isinstance(data, Volume) or not (
        len(data.headers) or any(asked) or job.deliver or JOINED in inputs
    ):
        return data
    now = datetime.now()
    records = list(Headers.of(data.headers).records) or [{}]
    source = records[0]
    if JOINED in inputs:
        source = Headers.of(inputs.one(JOINED, Volume).headers).records[0]
    filing = _filing(source, output, now)
    records = [
        {key: value for key, value in record.items() if key not in (*PATIENT, *STUDY)} | filing
        for record in records
    ]
    stamp = Stamp(
        secrets.token_hex(16),
        f"{now:%Y%m%d%H%M%S}",
        output.series_description or "",
        output.series_number,
    )
    return replace(data, headers=Headers(records, stamp))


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
