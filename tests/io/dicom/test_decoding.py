import random
import subprocess
import sys
import zlib

import imagecodecs
import numpy as np
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate

from testkit.dicom import ct_series, ramp, save
from tomoserve.errors import InputError, LimitError
from tomoserve.io import dicom
from tomoserve.io.dicom import instance

HU = ramp(1, 32, 40)
ENCODERS = {
    uid.JPEGLosslessSV1: lambda a: imagecodecs.jpeg8_encode(a, lossless=True, bitspersample=16),
    uid.JPEGLSLossless: imagecodecs.jpegls_encode,
    uid.JPEG2000Lossless: lambda a: imagecodecs.jpeg2k_encode(a, codecformat="j2k"),
    uid.HTJ2KLossless: lambda a: imagecodecs.htj2k_encode(a, reversible=True),
}


def compressed(syntax, folder, change=lambda stream: stream, fragments=1):
    (image,) = ct_series(HU, PixelRepresentation=0)
    stream = change(bytes(ENCODERS[syntax](image.pixel_array)))
    image.add_new("PixelData", "OB", encapsulate([stream], fragments))
    image.file_meta.TransferSyntaxUID = syntax
    return save([image], folder, [syntax.keyword])


@pytest.mark.parametrize("syntax", ENCODERS)
def test_fragmented_streams_of_each_codec(tmp_path, syntax):
    assert np.array_equal(dicom.read_series(compressed(syntax, tmp_path, fragments=3)).array, HU)


@pytest.mark.parametrize("syntax", ENCODERS)
def test_a_stream_cut_short_is_not_filled_in(tmp_path, syntax):
    files = compressed(syntax, tmp_path, lambda stream: stream[:-40])
    with pytest.raises(InputError, match="truncated"):
        _ = dicom.read_series(files).array


def test_a_stream_larger_than_its_header_is_not_decoded(tmp_path):
    size = b"\x00\x20\x00\x28"
    files = compressed(uid.JPEGLosslessSV1, tmp_path, lambda s: s.replace(size, b"\xf0" * 4, 1))
    with pytest.raises(InputError, match="damaged"):
        _ = dicom.read_series(files).array


def test_a_deflated_file_cannot_swell_without_limit(tmp_path, monkeypatch):
    (image,) = ct_series(HU)
    image.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
    (path,) = save([image], tmp_path)
    assert np.array_equal(dicom.read_series([path]).array, HU)
    meta = path.read_bytes()[: instance.open_instance(path).start]
    path.write_bytes(meta + zlib.compress(bytes(1 << 22), wbits=-15))
    monkeypatch.setattr(instance, "MAX_INFLATED_BYTES", 1 << 20)
    with pytest.raises(LimitError):
        dicom.read_series([path])


def test_one_real_slice_in_every_syntax(real_data):
    folder = real_data("transfer-syntaxes")
    reference = dicom.read_series([folder / "CTImage.dcm"]).array
    assert (reference.min(), reference.max()) == (-3024, 1378)
    tolerances = {"4.81": 1, "4.91": 5, "4.51": 36, "4.50": 64.5}
    files = sorted(folder.glob("CTImage.dcm_*"))
    assert len(files) == 15
    for path in files:
        if (syntax := path.stem[-4:]) in ("4.53", "4.55"):
            with pytest.raises(InputError, match=rf"Process .*{syntax}\), which is retired"):
                dicom.read_series([path])
        else:
            error = np.abs(dicom.read_series([path]).array - reference).max()
            assert error <= tolerances.get(syntax, 0), path.name


READ_ALL = """
import sys, pathlib, resource
from tomoserve import InputError
from tomoserve.io import dicom
resource.setrlimit(resource.RLIMIT_DATA, (3 << 30, 3 << 30))
folder, refused = pathlib.Path(sys.argv[1]), 0
for path in sorted(folder.iterdir()):
    print(path.name, flush=True)
    try:
        dicom.write_zip(dicom.read_series([path]), folder.with_suffix(".zip"))
    except InputError:
        refused += 1
print(refused)
"""


def test_altered_files_are_read_or_refused_and_never_end_the_process(tmp_path, cases=60):
    (image,) = ct_series(HU)
    originals = [compressed(syntax, tmp_path)[0] for syntax in ENCODERS] + save([image], tmp_path)
    image.compress(uid.RLELossless, encoding_plugin="pydicom")
    originals += save([image], tmp_path, ["rle"])
    (tmp_path / "altered").mkdir()
    chance = random.Random(1)
    for original in originals:
        for case in range(cases):
            altered = bytearray(original.read_bytes())
            for _ in range(chance.randint(1, 4)):
                altered[chance.randrange(132, min(len(altered), 1200))] = chance.randrange(256)
            (tmp_path / "altered" / f"{original.name}-{case}").write_bytes(altered)
    command = [sys.executable, "-W", "ignore", "-c", READ_ALL, tmp_path / "altered"]
    run = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    assert run.returncode == 0, (run.stdout[-60:], run.stderr[-1500:])
    assert 0 < int(run.stdout.split()[-1]) < cases * len(originals)
