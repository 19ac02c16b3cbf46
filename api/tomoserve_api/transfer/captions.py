"""Whose images these are, and which way they lie in the patient."""

from typing import Any

import numpy as np

from tomoserve import io
from tomoserve.data import Volume
from tomoserve.io.dicom.headers import Headers
from tomoserve.io.metadata.placement import to_affine

_TEXTS = {
    "patient_name": "PatientName",
    "patient_id": "PatientID",
    "study_date": "StudyDate",
    "series_number": "SeriesNumber",
    "series_description": "SeriesDescription",
}
# Against and along each of DICOM's x, y and z.
_LETTERS = ("RL", "AP", "IS")
# An oblique direction gets a further letter from this cosine on, which is about 15 degrees.
_OBLIQUE = 0.25


def describe_images(volume: Volume) -> dict[str, Any]:
    """The fields of a `Caption`. They name a patient: never log them."""
    stated = io.describe(volume)["stated"]
    fields: dict[str, Any] = {
        "placed": volume.placement is not None,
        "irregular": bool(stated.get("tilted") or stated.get("uneven_slices")),
    }
    if not len(volume.headers):
        return fields
    headers = Headers.of(volume.headers)
    first = headers.records[0]
    fields |= {name: str(first.get(keyword, "")) for name, keyword in _TEXTS.items()}
    if stamp := headers.stamp:  # A result is a new series, and the headers are its source's.
        fields["series_number"] = str(stamp.series_number or "")
        fields["series_description"] = stamp.series_description or volume.description
    # Only a scanner knows how the patient lay; a reconstruction that joins a study does not.
    if volume.placement is not None and "ImageOrientationPatient" in first:
        fields["directions"] = [_letters(step) for step in to_affine(volume)[:3, 2::-1].T]
    return fields


def _letters(step: np.ndarray) -> str:
    unit = step / np.linalg.norm(step)
    axes = [axis for axis in np.argsort(-np.abs(unit)) if abs(unit[axis]) >= _OBLIQUE]
    return "".join(_LETTERS[axis][int(unit[axis] > 0)] for axis in axes)
