import copy
import json
from dataclasses import replace
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pydicom
import pytest

import tomoserve
from testkit.dicom import assert_valid, ct_series, ramp, save
from tomoserve import io
from tomoserve.data import Inputs, Volume
from tomoserve.errors import InputError
from tomoserve.io import dicom
from tomoserve.io.dicom.derived import Derived, is_our_result
from tomoserve.io.dicom.headers import load_headers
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


SCANNER = {
    "Manufacturer": "Acme",
    "ManufacturerModelName": "Slicer 64",
    "DeviceSerialNumber": "4711",
    "StationName": "CT2",
    "SoftwareVersions": ["VB10", "2.1"],
}


def labelled(tmp_path, **attributes):
    volume = io.read(save(ct_series(ramp(), **attributes), tmp_path / "in"))
    return label(replace(volume, description="Глаже"), parse_job(FBP), Inputs({}))


def test_a_derived_series_is_the_scanners_and_names_us_as_contributing(tmp_path):
    image = first_image(SimpleNamespace(volume=labelled(tmp_path, **SCANNER)), tmp_path)
    assert {keyword: image[keyword].value for keyword in SCANNER} == SCANNER
    (ours,) = image.ContributingEquipmentSequence
    assert (ours.Manufacturer, ours.ContributionDescription) == ("tomoserve", "Глаже")
    assert ours.PurposeOfReferenceCodeSequence[0].CodeValue == "109102"
    renamed, stripped = copy.deepcopy(image), copy.deepcopy(image)
    renamed.SeriesInstanceUID = "1.2.3"
    del stripped.ContributingEquipmentSequence
    assert is_our_result(renamed)
    assert is_our_result(stripped)
    assert not is_our_result(ct_series(ramp(), ImageType=["DERIVED", "SECONDARY"], **SCANNER)[0])


@pytest.mark.parametrize(
    ("stated", "offset"), [("-0930", "-0930"), ("+14:00", "+1400"), ("CET", None), (None, None)]
)
def test_times_are_given_at_the_offset_of_the_source(tmp_path, stated, offset):
    before = datetime.now().astimezone().replace(microsecond=0)
    image = Derived(labelled(tmp_path, TimezoneOffsetFromUTC=stated)).header(0)
    assert (image.TimezoneOffsetFromUTC, image.StudyTime) == (offset or f"{before:%z}", "101500")
    made = image.SeriesDate + image.SeriesTime + image.TimezoneOffsetFromUTC
    assert before <= datetime.strptime(made, "%Y%m%d%H%M%S%z") <= datetime.now().astimezone()
    assert image.ContributingEquipmentSequence[0].ContributionDateTime == made


def test_a_result_with_headers_of_format_1_keeps_its_files(tmp_path):
    stamp = {"token": "t", "created": "20250101120000"}
    shared = {"Manufacturer": "Acme", "StudyInstanceUID": "1.2"}
    stored = {"format_version": 1, "stamp": stamp, "shared": shared, "slices": [{}]}
    (tmp_path / "headers.json").write_text(json.dumps(stored))
    volume = Volume(voxels=ramp(), unit="HU", headers=load_headers(tmp_path / "headers.json"))
    image = Derived(volume).header(0)
    assert image.SOPInstanceUID == "2.25.167073490436183299845295412561004846838"
    assert image.Manufacturer == "tomoserve"
    assert "ContributingEquipmentSequence" not in image


@pytest.mark.parametrize("position", ["hfs", "HFP", "HFDR", "HFDL", "FFS", "FFP", "FFDR", "FFDL"])
def test_a_reconstruction_gets_the_axes_of_the_patient_as_they_lay(tmp_path, position):
    scan = np.repeat(SINOGRAM[:, None], 2, axis=1)
    result = tomoserve.run(scan, FBP | {"output": {"patient_position": position}})
    first, second = map(Derived(result.volume).header, (0, 1))
    position = position.upper()
    assert first.PatientPosition == position
    right, down = np.reshape(first.ImageOrientationPatient, (2, 3))
    inwards = np.subtract(second.ImagePositionPatient, first.ImagePositionPatient)
    on_the_table = {"S": (0, 1, 0), "P": (0, -1, 0), "DR": (-1, 0, 0), "DL": (1, 0, 0)}
    assert tuple(down) == on_the_table[position[2:]]
    assert tuple(inwards) == (0, 0, 1 if position.startswith("HF") else -1)
    assert tuple(np.cross(right, down)) == tuple(inwards), "a turn, and no mirror"
    middle = first.ImagePositionPatient + (first.Rows - 1) / 2 * (right + down)
    assert np.allclose(middle[:2], 0)


def test_images_that_have_an_orientation_keep_it(tmp_path):
    job = {"method": {"name": "denoise"}, "output": {"patient_position": "FFS"}}
    image = first_image(tomoserve.run(save(ct_series(ramp()), tmp_path / "in"), job), tmp_path)
    assert (image.PatientPosition, image.ImageOrientationPatient) == ("FFS", [1, 0, 0, 0, 1, 0])
    with pytest.raises(InputError, match="states the position HFS"):
        tomoserve.run(save(ct_series(ramp(), PatientPosition="HFS"), tmp_path / "in"), job)
    placed = tomoserve.run(replace(io.read(tmp_path / "in"), headers=()), job)
    assert placed.volume.placement.x_direction == (1, 0, 0)
    assert any("only noted" in warning for warning in placed.report["warnings"])
    assert tomoserve.run(ramp(), job).volume.placement.x_direction == (-1, 0, 0)
