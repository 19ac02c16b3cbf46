import numpy as np
import pydicom
import pytest

import tomoserve
from testkit.dicom import assert_valid, ct_series, ramp, save
from tomoserve import io
from tomoserve.data import Inputs
from tomoserve.errors import InputError
from tomoserve.io import dicom
from tomoserve.io.dicom.derived import Derived
from tomoserve.runtime.identity import label
from tomoserve.spec.job import parse_job

SINOGRAM = np.tile(np.sqrt(np.clip(100 - (np.arange(32) - 15.5) ** 2, 0, None)) / 25, (24, 1))
FBP = {"method": {"name": "fbp"}, "geometry": {"axis_column": 15.5}}


def first_image(result, folder):
    paths = dicom.write_series(result.volume, folder / "out")
    assert_valid(paths)
    return pydicom.dcmread(paths[0])


def test_a_sinogram_without_details_is_valid_and_anonymous(tmp_path):
    assert first_image(tomoserve.run(SINOGRAM, FBP), tmp_path).PatientID == ""


@pytest.mark.parametrize("born", ["1980-02-29", "19800229", 19800229, "1980/02/29"])
def test_a_sinogram_is_filed_under_stated_details(tmp_path, born):
    output = {
        "water_per_mm": 0.02,
        "patient": {"name": "Øre^Åse", "id": 4711, "birth_date": born, "sex": "female"},
        "study": {"accession_number": "A-1", "date": "2024-05-06", "time": "9:30"},
        "series_description": "Recon",
        "series_number": 7,
    }
    image = first_image(tomoserve.run(SINOGRAM, FBP | {"output": output}), tmp_path)
    assert (image.PatientName, image.PatientID, image.PatientSex) == ("Øre^Åse", "4711", "F")
    assert (image.PatientBirthDate, image.StudyDate) == ("19800229", "20240506")
    assert (image.StudyTime, image.AccessionNumber) == ("093000", "A-1")
    assert (image.SeriesDescription, image.SeriesNumber, image.RescaleType) == ("Recon", 7, "HU")


def test_a_sinogram_joins_a_study_but_not_its_frame_of_reference(tmp_path):
    (before, *_) = series = ct_series(ramp())
    save(series, tmp_path / "study")
    image = first_image(
        tomoserve.run({"scan": SINOGRAM, "study": tmp_path / "study"}, FBP), tmp_path
    )
    assert (image.PatientID, image.StudyInstanceUID) == (before.PatientID, before.StudyInstanceUID)
    assert image.FrameOfReferenceUID != before.FrameOfReferenceUID
    assert "SourceImageSequence" not in image


def test_a_study_that_cannot_be_joined_is_refused(tmp_path):
    with pytest.raises(InputError, match="not DICOM"):
        tomoserve.run({"scan": SINOGRAM, "study": ramp()}, FBP)
    save(ct_series(ramp()), tmp_path)
    with pytest.raises(InputError, match="already says who"):
        tomoserve.run({"scan": SINOGRAM, "study": tmp_path}, FBP | {"output": {"patient": {}}})


def test_another_patient_never_lands_in_the_study_of_the_source(tmp_path):
    volume = io.read(save(ct_series(ramp(), PatientBirthDate="19500101"), tmp_path))
    job = parse_job(FBP | {"output": {"patient": {"id": "TRIAL-3"}}})
    header = Derived(label(volume, job, Inputs({}))).attributes(0)
    assert (header["PatientID"], header["PatientName"], header["PatientBirthDate"]) == (
        "TRIAL-3",
        "",
        "",
    )
    assert header["StudyInstanceUID"] != volume.headers[0].StudyInstanceUID


def test_two_runs_are_two_series(tmp_path):
    volume = io.read(save(ct_series(ramp()), tmp_path))
    one, two = (Derived(label(volume, parse_job(FBP), Inputs({}))).attributes(0) for _ in "12")
    assert one["SeriesInstanceUID"] != two["SeriesInstanceUID"]
    assert one["StudyInstanceUID"] == two["StudyInstanceUID"]


@pytest.mark.parametrize(
    ("field", "value"), [("birth_date", "01/02/1980"), ("birth_date", "1981-02-29"), ("id", "A\\B")]
)
def test_wrong_details_are_refused_without_being_quoted(field, value):
    with pytest.raises(InputError) as refusal:
        parse_job(FBP | {"output": {"patient": {field: value}}})
    assert refusal.value.field == f"output.patient.{field}"
    assert value not in str(refusal.value)
