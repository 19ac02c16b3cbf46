import gzip
import pickle
import zipfile

import h5py
import nibabel
import numpy as np
import pytest

from testkit import sample_files as samples
from testkit.sample_files import PROJECTIONS
from tomoserve import io
from tomoserve.errors import InputError, LimitError

SAMPLES = samples.WHOLE_SCANS | samples.ARRAYS


@pytest.fixture
def upload(tmp_path):
    """An empty upload, beside files that are not part of it."""
    with h5py.File(tmp_path / "private.h5", "w") as file:
        file["data"] = PROJECTIONS
    (tmp_path / "private.raw").write_bytes(PROJECTIONS.tobytes())
    (tmp_path / "upload").mkdir()
    return tmp_path / "upload"


@pytest.mark.parametrize("protocol", [0, 2, 5])
def test_a_pickle(tmp_path, protocol):
    for content in (PROJECTIONS, {"scan": PROJECTIONS}):
        (tmp_path / "a.npy").write_bytes(pickle.dumps(content, protocol))
        with pytest.raises(InputError, match="pickle"):
            io.read(tmp_path / "a.npy")


def test_a_pickle_inside_another_format(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, []], object))
    np.savez(tmp_path / "a.npz", proj=PROJECTIONS, settings={"kv": 80})
    samples.pack(tmp_path / "a.pt", {"net/data.pkl": pickle.dumps({})})
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="pickle"):
            io.read(path)


def link(file, name):
    file["data"] = h5py.ExternalLink(f"{name}.h5", "/data")


def link_behind_a_soft_link(file, name):
    file["z"] = h5py.ExternalLink(f"{name}.h5", "/")
    file["data"] = h5py.SoftLink("/z/data")


def external_storage(file, name):
    file.create_dataset("data", (12, 5, 7), "u2", external=[(f"{name}.raw", 0, 840)])


def virtual_storage(file, name):
    layout = h5py.VirtualLayout((12, 5, 7), "u2")
    layout[:] = h5py.VirtualSource(f"{name}.h5", "data", (12, 5, 7))
    file.create_virtual_dataset("data", layout)


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("how", [link, link_behind_a_soft_link, external_storage, virtual_storage])
def test_hdf5_that_names_a_file_outside(upload, how, absolute):
    with h5py.File(upload / "a.h5", "w") as file:
        how(file, upload.parent / "private" if absolute else "../private")
    zipped = samples.pack(upload.parent / "a.zip", {"a.h5": (upload / "a.h5").read_bytes()})
    for path in (upload, upload / "a.h5"):
        with pytest.raises(InputError, match="outside its upload"):
            io.read(path)
    with pytest.raises(InputError, match=r"outside its upload|did not come with it"):
        io.read(zipped)


def test_a_virtual_dataset_whose_source_leads_outside(upload):
    with h5py.File(upload / "middle.h5", "w") as file:
        link(file, "../private")
    with h5py.File(upload / "a.h5", "w") as file:
        virtual_storage(file, "middle")
    with pytest.raises(InputError, match="outside its upload"):
        io.read(upload / "a.h5")


@pytest.mark.timeout(60, method="thread")
def test_a_damaged_heap_on_which_the_hdf5_library_would_hang(tmp_path):
    samples.data_exchange(path := tmp_path / "a.h5")
    raw = bytearray(path.read_bytes())
    raw[raw.index(b"GCOL") + 16 : raw.index(b"GCOL") + 32] = bytes(16)
    path.write_bytes(raw)
    with pytest.raises(InputError, match="damaged"):
        io.read(path)


def test_links_in_a_circle_end(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["a"], file["b"] = h5py.SoftLink("/b"), h5py.SoftLink("/a")
        file["group/data"] = PROJECTIONS
        file["group/up"] = file["/"]
    assert io.read(tmp_path / "a.h5", "scan").projections.shape == (12, 5, 7)


@pytest.mark.parametrize(
    "name", ["../private.raw", "..\\private.raw", "{root}/private.raw", "near"]
)
def test_metaimage_that_names_a_file_outside(upload, name):
    (upload / "near").symlink_to(upload.parent / "private.raw")
    (upload / "a.mhd").write_bytes(samples.metaimage_header(name.format(root=upload.parent)))
    with pytest.raises(InputError, match="outside its upload"):
        io.read(upload / "a.mhd")


@pytest.mark.parametrize("name", ["../a.npy", "/a.npy", "C:\\a.npy", "b/../../a.npy", "link"])
def test_a_zip_entry_that_leads_outside(tmp_path, name):
    entry = zipfile.ZipInfo(name)
    entry.external_attr = 0o120777 << 16 if name == "link" else 0
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr(entry, b"../private.raw")
    with pytest.raises(InputError, match="outside its upload"):
        io.read(tmp_path / "a.zip")


def test_a_header_that_declares_too_much(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (10**5,) * 3}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (10**5,) * 3, "f4", chunks=(1, 8, 8))
    (tmp_path / "a.mha").write_bytes(samples.metaimage_header(DimSize="99999 99999 99999"))
    header = nibabel.Nifti1Header()
    header.set_data_shape((30000,) * 3)
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(4)))
    for path in tmp_path.iterdir():
        with pytest.raises(LimitError, match="more than the limit of 128 GiB"):
            io.read(path)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("STRUCTURED_POINTS\nDIMENSIONS 9000 9000 9000\nORIGIN 0 0 0\nSPACING 1 1 1", "the limit"),
        ("UNSTRUCTURED_GRID\nPOINTS 99999999999 float\n0 0 0", "is truncated"),
    ],
)
def test_a_mesh_that_declares_too_much(tmp_path, body, message):
    title = "Once a DATASET UNSTRUCTURED_GRID"
    (tmp_path / "a.vtk").write_text(f"# vtk DataFile Version 3.0\n{title}\nASCII\nDATASET {body}\n")
    with pytest.raises(InputError, match=message):
        io.read(tmp_path / "a.vtk")


@pytest.mark.parametrize("name", SAMPLES)
def test_every_reader_keeps_to_the_limit(tmp_path, name):
    SAMPLES[name](tmp_path / name)
    with pytest.raises(LimitError, match="limit of 800 bytes"):
        io.read(tmp_path / name, limits=io.ReadLimits(max_bytes=800))


@pytest.mark.parametrize("name", ["deflated.zip", "pages.tif", "scan.nxs", "plain.mat"])
def test_too_many_files_pages_or_objects(tmp_path, name):
    SAMPLES[name](tmp_path / name)
    with pytest.raises(LimitError, match="limit of 5"):
        io.read(tmp_path / name, limits=io.ReadLimits(max_files=5))


@pytest.mark.parametrize("name", ["exchange.h5", "lzw.tif", "c.npy"])
def test_too_much_in_one_piece(tmp_path, name):
    SAMPLES[name](tmp_path / name)
    with pytest.raises(LimitError, match="in one piece"):
        io.read(tmp_path / name, limits=io.ReadLimits(max_decoded_bytes=50))


@pytest.mark.parametrize("share", [0.3, 0.6, 0.9])
@pytest.mark.parametrize("name", [name for name in SAMPLES if name != "ome.tif"])  # ends in XML
def test_a_truncated_file_is_refused_on_opening(tmp_path, name, share):
    SAMPLES[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="truncated"):
        io.read(path)


def test_a_truncated_file_in_a_series_is_named(tmp_path):
    files = samples.tiff_series()
    files["p9.tif"] = files["p9.tif"][:-10]
    with pytest.raises(InputError, match=r"p9\.tif is truncated"):
        io.read(samples.unpack(tmp_path, files))


def test_damage_inside_an_archive_is_noticed(tmp_path):
    samples.tiff(tmp_path / "a.tif")
    path = samples.pack(tmp_path / "a.zip", {"a.tif": (tmp_path / "a.tif").read_bytes()})
    raw = bytearray(path.read_bytes())
    raw[raw.rindex(b"PK\x01\x02") + 16] ^= 1  # the member's checksum
    path.write_bytes(raw)
    with pytest.raises(InputError, match="damaged"):
        io.read(path, "scan").projections[:]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"GIF89a\0\0", "not in a known format"),
        (b"Dear colleague,\nthe scan is attached.\n", "no table of numbers"),
        (b"1\n2\n3\n", "two or more axes"),
    ],
)
def test_what_is_no_scan(tmp_path, content, message):
    (tmp_path / "a.npy").write_bytes(content)
    with pytest.raises(InputError, match=message):
        io.read(tmp_path / "a.npy")


@pytest.mark.parametrize(
    "values", [np.ones((4, 4), complex), np.ones((0, 4)), np.full((4, 4), "a")]
)
def test_an_array_that_holds_no_real_numbers(tmp_path, values):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(InputError, match="no array of real numbers"):
        io.read(tmp_path / "a.npy")


def test_a_missing_file_and_an_empty_folder(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        io.read(tmp_path / "absent.h5")
    with pytest.raises(InputError, match="holds no files"):
        io.read(tmp_path)
