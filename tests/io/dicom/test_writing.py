from dataclasses import replace

import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testkit.dicom import assert_valid, ct_series, hounsfield, plant, ramp, save
from tomoserve import io
from tomoserve.data import Placement, Volume
from tomoserve.io import dicom
from tomoserve.io.dicom.derived import Derived, is_our_result
from tomoserve.io.dicom.values import decimals
from tomoserve.io.formats import stored

HU = ramp()


def written(volume, folder, sample=False):
    paths = dicom.write_series(volume, folder / "out")
    assert_valid(paths[:: max(1, len(paths) - 1)] if sample else paths)
    return [pydicom.dcmread(path) for path in paths]


def source(folder, hu=HU, **attributes):
    return io.read(save(ct_series(hu, **attributes), folder / "in"))


def test_a_derived_series_joins_its_source(tmp_path):
    volume = source(tmp_path, KVP=120, WindowCenter=40, WindowWidth=350)
    images = written(replace(volume, voxels=HU + 0.3, description="Smoothed"), tmp_path)
    assert len({image.SOPInstanceUID for image in images}) == 4
    for image, before, hu in zip(images, volume.headers, HU, strict=True):
        for keyword in ("PatientName", "PatientID", "StudyInstanceUID", "FrameOfReferenceUID"):
            assert image[keyword].value == before[keyword].value
        assert image.SeriesInstanceUID != before.SeriesInstanceUID
        assert image.SOPInstanceUID != before.SOPInstanceUID
        assert image.SourceImageSequence[0].ReferencedSOPInstanceUID == before.SOPInstanceUID
        assert (image.ImageType[0], image.DerivationDescription) == ("DERIVED", "Smoothed")
        assert (image.SeriesNumber, image.WindowWidth, image.KVP) == (1002, 350, 120)
        assert np.array_equal(hounsfield(image), hu)
    assert is_our_result(images[0])
    assert not is_our_result(Derived(volume).header(0))


@pytest.mark.parametrize(
    "name",
    [
        "dental-metal",
        "jaw-fillings/series",
        "jaw-no-metal",
        "head-tilted",
        "transfer-syntaxes/enhanced-multiframe.dcm",
        "transfer-syntaxes/CTImage.dcm",
        "transfer-syntaxes/CTImage.dcm_JPEGProcess1TransferSyntax_1.2.840.10008.1.2.4.50.dcm",
        "transfer-syntaxes/CTImage.dcm_JPEGProcess2_4TransferSyntax_1.2.840.10008.1.2.4.51.dcm",
    ],
)
def test_real_series_come_back_valid_and_identical(real_data, tmp_path, name):
    volume = io.read(real_data(name))
    written(volume, tmp_path, sample=True)
    back = io.read(tmp_path / "out")
    assert np.array_equal(back.array, volume.array)
    assert np.array_equal(back.placement.positions_mm, volume.placement.positions_mm)
    assert back.placement.y_direction == volume.placement.y_direction
    if name == "head-tilted":
        assert back.padding == -1500
        assert (back.array == -1500).any()


@pytest.mark.parametrize(
    ("character_set", "raw", "name"),
    [
        (b"ISO_IR 100", "Müller^Jörg".encode("latin-1"), "Müller^Jörg"),
        (b"ISO_IR 144", "Иванов^Пётр".encode("iso8859_5"), "Иванов^Пётр"),
        (b"GB18030", "Wang^Li=王^丽".encode("gb18030"), "Wang^Li=王^丽"),
        (
            b"\\ISO 2022 IR 87",
            "Yamada^Tarou=山田^太郎".encode("iso2022_jp"),
            "Yamada^Tarou=山田^太郎",
        ),
        (b"", "Łukasz^Żak".encode(), "Łukasz^Żak"),
    ],
)
def test_names_are_kept(tmp_path, character_set, raw, name):
    paths = save(ct_series(HU[:1]), tmp_path)
    plant(paths, SpecificCharacterSet=("CS", character_set), PatientName=("PN", raw))
    assert written(io.read(paths), tmp_path)[0].PatientName == name


@pytest.mark.parametrize(
    ("name", "description", "kept"),
    [
        ("Преображенская^Александра^Константиновна", "Томография головы, " * 3, 56),
        ("Παπαδοπούλου^Αικατερίνη", "Αξονική", 7),
        ("山田^太郎", "頭部単純撮影" * 5, 21),
    ],
)
def test_long_text_in_a_wide_script_stays_valid(tmp_path, name, description, kept):
    paths = save(ct_series(HU[:1]), tmp_path)
    raw = {"PatientName": ("PN", name.encode()), "StudyDescription": ("LO", description.encode())}
    plant(paths, SpecificCharacterSet=("CS", b"ISO_IR 192"), **raw)
    (image,) = written(io.read(paths), tmp_path)
    assert (image.PatientName, image.StudyDescription) == (name, description[:kept])


@pytest.mark.parametrize("suffix", [".nii.gz", ".h5"])
def test_a_volume_from_another_format_keeps_its_place(tmp_path, suffix):
    positions = np.array([[5.0, -7 + 3 * k, 40] for k in range(4)])
    place = Placement(positions_mm=positions, y_direction=(0, 0, -1))
    volume = Volume(voxels=HU, unit="HU", spacing_mm=(3, 0.5, 0.7), placement=place)
    io.write(volume, tmp_path / f"volume{suffix}")
    written(io.read(tmp_path / f"volume{suffix}"), tmp_path)
    back = io.read(tmp_path / "out")
    assert np.array_equal(back.array, HU)
    assert np.allclose(back.placement.positions_mm, positions)
    assert back.spacing_mm == pytest.approx((3, 0.5, 0.7))


def test_faulty_headers_give_a_valid_series_and_no_warning_quotes_them(tmp_path, recwarn, caplog):
    series = ct_series(HU, FrameOfReferenceUID=None, SeriesNumber=None, SliceThickness=None)
    paths = save(series, tmp_path)
    plant(
        paths,
        PatientBirthDate=("DA", b"20001532"),
        StudyDate=("DA", b"2024.01.31"),
        StudyTime=("TM", b"10:15:00\0\0"),
        PatientSex=("CS", b"female"),
        PatientAge=("AS", b"52"),
        PatientID=("LO", b"A\\B\0"),
        AccessionNumber=("SH", b"12345678901234567890"),
        KVP=("DS", b"NaN"),
        PixelSpacing=("DS", b"0.48828125000000000001\\0.48828125000000000001"),
        ImageOrientationPatient=("DS", b"1\\0\\0\\0\\0.95\\-0.32"),
    )
    recwarn.clear()
    caplog.clear()
    image = written(io.read(paths), tmp_path)[0]
    assert (image.PatientBirthDate, image.StudyDate, image.StudyTime) == ("", "20240131", "101500")
    assert (image.PatientSex, image.PatientAge, image.PatientID) == ("F", "052Y", "A/B")
    assert image.PixelSpacing == [0.48828125, 0.48828125]
    assert not recwarn.list
    assert not caplog.records


@pytest.mark.parametrize("part", [None, "HEAD", "KNEE", "Zahn 36"])
@pytest.mark.parametrize("side", [None, "", "L"])
def test_laterality_is_valid_for_any_body_part(tmp_path, part, side):
    volume = source(tmp_path, HU[:1], BodyPartExamined=part and part.upper(), Laterality=side)
    (image,) = written(volume, tmp_path)
    assert (image.get("ImageLaterality") or image.get("Laterality") or None) == (side or None)


def test_untouched_slices_stay_identical_beside_values_that_do_not_fit(tmp_path):
    volume = source(tmp_path, RescaleSlope=lambda k: (1, 0.7, 2.0002442, 1)[k])
    values = volume.array
    values[3, 0, :2] = 250_000, -90_000
    result = replace(volume, voxels=values)
    assert "do not fit 16 bits" in io.write(result, tmp_path / "out.zip")[0]
    back = io.read(tmp_path / "out.zip").array
    assert np.array_equal(back[:3], values[:3])
    assert np.abs(back[3] - values[3]).max() <= 3


def test_unsigned_extended_hu_stay_whole(tmp_path):
    hu = HU.copy()
    hu[1, 2, 3] = 64_000
    images = written(source(tmp_path, hu, PixelRepresentation=0), tmp_path)
    assert np.array_equal([hounsfield(image) for image in images], hu)
    assert len({(image.RescaleSlope, image.RescaleIntercept) for image in images}) == 1


def test_padding_is_restored_and_nothing_else_turns_into_it(tmp_path):
    values = HU.copy()
    values[:, 0, :2] = -1500, -1500.2
    images = written(Volume(voxels=values, unit="HU", padding=-1500), tmp_path)
    for image in images:
        assert (image.pixel_array == image.PixelPaddingValue).sum() == 1
        assert hounsfield(image)[0, 0] == -1500


@given(st.floats(-12, 12), st.floats(-30, 30), st.sampled_from(["1/mm", None]))
def test_any_range_is_rescaled_and_never_wrapped(exponent, offset, unit):
    noise = np.random.default_rng(0).normal(size=(2, 5, 5))
    values = ((noise + offset) * 10**exponent).astype(np.float32)
    derived = Derived(Volume(voxels=values, unit=unit))
    back = np.array([hounsfield(derived.dataset(k)) for k in range(2)])
    assert np.abs(back - values).max() <= np.ptp(values) / 30_000


@given(st.floats(allow_nan=False, allow_infinity=False, width=32))
def test_decimal_strings_fit_16_bytes(value):
    assert len(decimals(value)) <= 16
    assert float(decimals(value)) == pytest.approx(value, rel=1e-8)


def test_a_reconstruction_in_per_mm(tmp_path):
    values = np.random.default_rng(0).uniform(-0.001, 0.04, (3, 8, 8)).astype(np.float32)
    values[0, 0, 0] = np.nan
    volume = Volume(voxels=values, unit="1/mm", spacing_mm=(1 / 3, 0.002 / 3, 0.002 / 3))
    written(volume, tmp_path)
    back = io.read(tmp_path / "out")
    assert back.unit == "1/mm"
    assert back.spacing_mm == pytest.approx(volume.spacing_mm)
    assert np.nanmax(np.abs(back.array - values)) < 1e-6
    assert "not finite" in Derived(volume).warnings[0]


def test_a_finer_grid_names_the_slices_around_each_new_one(tmp_path):
    volume = source(tmp_path)
    positions = np.array([[-10.125, -20.125, z] for z in range(7)], float)
    finer = replace(
        volume,
        voxels=ramp(7, 12, 16),
        spacing_mm=(1, 0.25, 0.25),
        placement=Placement(positions_mm=positions),
    )
    images, uids = written(finer, tmp_path), [header.SOPInstanceUID for header in volume.headers]
    named = [{one.ReferencedSOPInstanceUID for one in i.SourceImageSequence} for i in images]
    assert named[2:4] == [{uids[1]}, {uids[1], uids[2]}]
    assert images[3].ImagePositionPatient == [-10.125, -20.125, 3]
    assert images[3].PixelSpacing == [0.25, 0.25]
    assert images[3].FrameOfReferenceUID == volume.headers[0].FrameOfReferenceUID


@pytest.mark.parametrize("from_dicom", [True, False])
def test_each_phase_is_a_series_of_one_study_and_frame(tmp_path, from_dicom):
    volume = source(tmp_path) if from_dicom else Volume(voxels=HU, unit="HU")
    moving = replace(volume, voxels=np.stack([HU, HU + 5]), phases=("0%", "50%"), description="4D")
    images = written(moving, tmp_path)
    assert len({(image.StudyInstanceUID, image.FrameOfReferenceUID) for image in images}) == 1
    series = sorted({(i.SeriesNumber, i.SeriesDescription, i.SeriesInstanceUID) for i in images})
    assert [description for _, description, _ in series] == ["4D, 0%", "4D, 50%"]
    assert np.array_equal(io.read(tmp_path / "out", series=series[1][2]).array, HU + 5)


def test_a_stored_result_always_gives_the_same_bytes_and_another_result_other_uids(tmp_path):
    volume = replace(source(tmp_path, PatientName="Ørsted^Hans"), description="Done")
    stored.save(volume, tmp_path / "stored")
    for name, data in (("a.zip", volume), ("b.zip", stored.load(tmp_path / "stored"))):
        io.write(data, tmp_path / name)
    assert (tmp_path / "a.zip").read_bytes() == (tmp_path / "b.zip").read_bytes()

    values = HU.copy()
    values[3, 5, 7] += 1
    others = volume, replace(volume, voxels=values), replace(volume, description="Other")
    firsts = [Derived(other).attributes(0) for other in others]
    assert len({one[key] for one in firsts for key in ("SOPInstanceUID", "SeriesInstanceUID")}) == 6
