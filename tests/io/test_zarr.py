"""Zarr and OME-Zarr, against zarr-python in both directions."""

import json

import numcodecs
import numpy as np
import pytest
import zarr
from ome_zarr_models.v04.image import ImageAttrs
from zarr import codecs

from testkit.sample_files import PROJECTIONS
from tomoserve import io
from tomoserve.data import Scan, Volume
from tomoserve.errors import InputError, LimitError

ENCODINGS = [
    *(
        {"zarr_format": 2, "compressors": codec()}
        for codec in (numcodecs.Blosc, numcodecs.Zlib, numcodecs.GZip, numcodecs.LZ4, numcodecs.BZ2)
    ),
    {"zarr_format": 2, "compressors": None, "order": "F", "dtype": ">u2"},
    {"zarr_format": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
    {
        "compressors": [codecs.BloscCodec(), codecs.Crc32cCodec()],
        "dtype": "f4",
        "fill_value": np.nan,
    },
    {"filters": [codecs.TransposeCodec(order=(1, 2, 0))], "compressors": codecs.GzipCodec()},
    {"serializer": codecs.BytesCodec(endian="big"), "chunk_key_encoding": {"name": "v2"}},
    {"shards": {"shape": (10, 4, 8), "index_location": "start"}},
]


def save(path, values=PROJECTIONS, **options):
    options = {"dtype": values.dtype, "chunks": (5, 2, 4)} | options
    zarr.create_array(path, shape=values.shape, **options)[...] = values
    return path


@pytest.mark.parametrize("options", ENCODINGS)
def test_each_encoding(tmp_path, options):
    stack = io.read(save(tmp_path / "a.zarr", **options), "scan").projections
    for index in (np.s_[:], np.s_[7], np.s_[1::6, 1:4], np.s_[..., ::3]):
        assert np.array_equal(stack[index], PROJECTIONS[index])


def test_absent_chunks_are_counted_and_our_own_are_missed(tmp_path):
    (save(tmp_path / "a.zarr", fill_value=3) / "c/0/0/0").unlink()
    scan = io.read(tmp_path / "a.zarr", "scan")
    assert (scan.projections[:5, :2, :4] == 3).all()
    assert "17 of its 18 chunk files" in scan.notes[0]
    io.write(Volume(voxels=PROJECTIONS), tmp_path / "b.zarr")
    (tmp_path / "b.zarr/0/0/0/0").unlink()
    with pytest.raises(InputError, match="truncated"):
        io.read(tmp_path / "b.zarr")


@pytest.mark.parametrize(
    ("changes", "refusal", "message"),
    [
        ({"filters": [{"id": "pickle"}]}, InputError, "is or holds a pickle"),
        ({"filters": [{"id": "delta"}]}, InputError, "codec 'delta'"),
        ({"shape": [1 << 30] * 3}, LimitError, "limit"),
        ({"chunks": [1 << 12] * 3}, LimitError, "in one piece"),
        ({"shape": [1000] * 3, "chunks": [1, 1, 1]}, LimitError, "chunks"),
    ],
)
def test_what_the_metadata_may_not_declare(tmp_path, changes, refusal, message):
    meta = save(tmp_path / "a.zarr", zarr_format=2) / ".zarray"
    meta.write_text(json.dumps(json.loads(meta.read_text()) | changes))
    with pytest.raises(refusal, match=message):
        io.read(tmp_path)


def test_a_chunk_cannot_inflate_beyond_its_size(tmp_path):
    path = save(tmp_path / "a.zarr", zarr_format=2, compressors=numcodecs.Zstd())
    (path / "0.0.0").write_bytes(numcodecs.Zstd().encode(bytes(1 << 24)))
    with pytest.raises(InputError, match="damaged"):
        io.read(path, "scan").projections[0]


@pytest.mark.parametrize("version", [2, 3])
def test_the_finest_level_of_a_foreign_pyramid_is_read_by_channel(tmp_path, version):
    values = np.stack([PROJECTIONS, PROJECTIONS + 1])[None]
    group = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=version)
    levels = []
    for name, step in (("s0", 1), ("s1", 2)):
        group.create_array(name, data=values[..., ::step, ::step])
        scale = {"type": "scale", "scale": [1, 1, 4, 2 * step, 3 * step]}
        levels.append({"path": name, "coordinateTransformations": [scale]})
    axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    pyramid = {"multiscales": [{"axes": axes, "datasets": levels}]}
    group.attrs.update({"ome": pyramid} if version == 3 else pyramid)
    with pytest.raises(io.Ambiguous) as refusal:
        io.read(tmp_path)
    assert refusal.value.candidates == ["s0/channel0", "s0/channel1"]
    volume = io.read(tmp_path, array="s0/channel1")
    assert np.array_equal(volume.voxels[:], PROJECTIONS + 1)
    assert volume.spacing_mm == (0.004, 0.002, 0.003)
    assert io.read(tmp_path, array="s1/channel0").spacing_mm == (0.004, 0.004, 0.006)


def test_a_written_pyramid_is_valid_and_each_level_lies_in_the_same_place(tmp_path):
    z, y, x = np.ogrid[:37, :301, :270]
    volume = Volume(voxels=(z + 2 * y + 3 * x).astype("f4"), spacing_mm=(1, 0.5, 0.5), unit="HU")
    path = tmp_path / "a.ome.zarr"
    assert io.write(volume, path) == []
    group = zarr.open_group(path, mode="r")
    (pyramid,) = ImageAttrs.model_validate(dict(group.attrs)).multiscales
    shapes = [group[level.path].shape for level in pyramid.datasets]
    assert shapes == [(37, 301, 270), (37, 150, 135), (18, 75, 67), (9, 37, 33)]
    for level, shape in zip(pyramid.datasets, shapes, strict=True):
        scale, shift = level.coordinateTransformations
        mm = np.moveaxis(np.indices(shape), 0, -1) * scale.scale + shift.translation
        index = mm / volume.spacing_mm + (np.array(volume.shape) - 1) / 2
        np.testing.assert_allclose(group[level.path][:], index @ [1, 2, 3], atol=1e-3)
    back = io.read(path)
    assert np.array_equal(back.voxels[:], volume.voxels)
    assert (back.spacing_mm, back.unit, back.notes) == (volume.spacing_mm, "HU", ())


def test_a_scan_and_phases_survive_in_a_zip(tmp_path):
    io.write(
        Scan(projections=PROJECTIONS, geometry={"pixel_mm": 2}), path := tmp_path / "a.zarr.zip"
    )
    with zarr.storage.ZipStore(path) as store:
        assert zarr.open_group(store, mode="r")["1"].shape == (12, 2, 3)
    assert io.read(path).geometry == {"pixel_mm": 2}
    io.write(Volume(voxels=(values := np.stack([PROJECTIONS] * 3)), phases=tuple("abc")), path)
    assert np.array_equal(io.read(path).voxels[:], values)
