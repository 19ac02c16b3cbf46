"""Small CT series for tests, and dicom3tools' verdict on files."""

import shutil
import subprocess

import numpy as np
import pytest
from pydicom import Dataset, FileMetaDataset, config, uid
from pydicom.dataelem import RawDataElement
from pydicom.tag import Tag


def ramp(slices=4, rows=6, columns=8):
    """Whole HU, each voxel different."""
    return np.arange(slices * rows * columns, dtype=np.float32).reshape(slices, rows, columns) - 900


def jaw(slices=3, side=64):
    """Water with two pieces of metal in every slice but the first."""
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    hu = np.repeat(np.where(np.hypot(x, y) < 0.8, 0.0, -1000.0)[None], slices, axis=0)
    hu[1:, np.hypot(abs(x) - 0.3, y) < 0.08] = 8000
    hu[1:, (abs(x) < 0.2) & (abs(y) < 0.05)] = -400
    return hu.astype(np.float32)


def ct_series(hu, **attributes):
    """One dataset a slice, 2 mm apart. An attribute may be a function of the slice's index."""
    shared = {
        "SOPClassUID": uid.CTImageStorage,
        "Modality": "CT",
        "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"],
        "PatientName": "Secretname^Jane",
        "PatientID": "SECRET-17",
        "StudyDate": "20240131",
        "StudyTime": "101500",
        "StudyInstanceUID": uid.generate_uid(),
        "SeriesInstanceUID": uid.generate_uid(),
        "FrameOfReferenceUID": uid.generate_uid(),
        "SOPInstanceUID": lambda k: uid.generate_uid(),
        "SeriesNumber": 2,
        "InstanceNumber": lambda k: k + 1,
        "ImagePositionPatient": lambda k: [-10, -20, 2 * k],
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "PixelSpacing": [0.5, 0.5],
        "SliceThickness": 2,
        "RescaleSlope": 1,
        "RescaleIntercept": -1024,
        "Rows": hu.shape[1],
        "Columns": hu.shape[2],
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 1,
    } | attributes
    series = []
    for k, values in enumerate(hu):
        image = Dataset()
        for keyword, value in shared.items():
            if (value := value(k) if callable(value) else value) is not None:
                setattr(image, keyword, value)
        stored = np.rint((values - image.RescaleIntercept) / image.RescaleSlope)
        image.add_new("PixelData", "OW", stored.astype(np.int64).astype("<u2").tobytes())
        image.file_meta = FileMetaDataset()
        image.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        series.append(image)
    return series


def save(datasets, folder, names=None):
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / name for name in names or (f"{k}.dcm" for k in range(len(datasets)))]
    for dataset, path in zip(datasets, paths, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        dataset.save_as(path, enforce_file_format=True)
    return paths


def plant(paths, **values):
    """Put raw bytes, which pydicom would refuse or mend, into saved files: keyword=(VR, bytes)."""
    from pydicom import dcmread

    for path in paths:
        dataset = dcmread(path)
        for keyword, (vr, value) in values.items():
            value += b" " * (len(value) % 2)
            raw = RawDataElement(Tag(keyword), vr, len(value), value, 0, False, True)
            dataset._dict[raw.tag] = raw
        if "SpecificCharacterSet" in values:
            dataset.set_original_encoding(False, True, dataset._character_set)
        with config.disable_value_validation():
            dataset.save_as(path)


def hounsfield(dataset):
    """The values of an image according to pydicom."""
    return dataset.pixel_array * float(dataset.RescaleSlope) + float(dataset.RescaleIntercept)


def assert_valid(paths):
    """No error from dciodvfy in any file, nor from dcentvfy in the set."""
    if not shutil.which("dciodvfy"):
        pytest.skip("dciodvfy is absent; install dicom3tools")
    for command in [*(["dciodvfy", path] for path in paths), ["dcentvfy", *paths]]:
        run = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
        assert "Error" not in run.stderr, run.stderr
        assert command[0] == "dcentvfy" or "CTImage" in run.stderr
