"""The sound files from which the fuzz run starts: one folder for each way of saving data."""

import contextlib
import gzip
import json
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from io import StringIO
from pathlib import Path

import numpy as np
from PIL import Image

from testkit import exports
from testkit import sample_files as samples
from tomoserve import io
from tomoserve.data import Placement, Scan, Volume

_VOLUME = Volume(
    voxels=np.random.default_rng(0).integers(0, 900, (3, 32, 32)).astype(np.float32),
    spacing_mm=(2.0, 1.0, 1.0),
    unit="HU",
    placement=Placement(positions_mm=np.arange(3)[:, None] * np.array([0, 0, 2.0])),
)
RAW = {"shape": [5, 7], "dtype": "uint16", "offset": 8}
_SCAN = Scan(projections=samples.PROJECTIONS, flats=samples.FLATS, geometry={"pixel_mm": 0.2})


def _dicom(path: Path, syntax: str | None = None) -> None:
    import imagecodecs
    import pydicom
    from pydicom.encaps import encapsulate

    from tomoserve.io import dicom

    for file in dicom.write_series(_VOLUME, path.parent):
        if syntax:
            dataset = pydicom.dcmread(file)
            if syntax == "RLELossless":
                dataset.compress(pydicom.uid.RLELossless, generate_instance_uid=False)
            else:
                # pydicom encodes the others only with plugins that we do not install.
                pixels = dataset.pixel_array.view(np.uint16)
                if syntax == "JPEGLSLossless":
                    stream = imagecodecs.jpegls_encode(pixels)
                else:
                    stream = imagecodecs.jpeg2k_encode(pixels, codecformat="j2k", reversible=True)
                dataset.add_new("PixelData", "OB", encapsulate([bytes(stream)]))
                dataset.file_meta.TransferSyntaxUID = getattr(pydicom.uid, syntax)
            dataset.save_as(file)


def _mesh(path: Path, **options) -> None:
    import meshio

    points = np.vstack([np.zeros(3), np.eye(3), np.ones(3)])
    cells = [("tetra", np.array([[0, 1, 2, 3], [1, 2, 3, 4]]))]
    # meshio writes numbers by their repr, and chatters.
    with np.printoptions(legacy="1.25"), contextlib.redirect_stderr(StringIO()):
        meshio.write(path, meshio.Mesh(points, cells, {"displacement": points / 9}), **options)


def _model(path: Path) -> None:
    from safetensors.numpy import save_file

    save_file({"weight": np.ones((3, 3), np.float32)}, path, {"depth": "1"})


def _metaimage_pair(path: Path) -> None:
    path.write_bytes(samples.metaimage_header("a.raw", ElementSpacing="1 1 2", Offset="0 0 9"))
    path.with_name("a.raw").write_bytes(samples.PROJECTIONS.tobytes())


def _job(path: Path) -> None:
    job = {"method": {"name": "osem", "subsets": 8}, "geometry": {"angles_deg": "a.txt"}}
    path.write_text(json.dumps(job, indent=1))
    path.with_name("a.txt").write_text("View;Angle\r\n1;0,5\r\n2;1\r\n3;1,5\r\n", "utf-16")


def _picture(path: Path) -> None:
    for number, frame in enumerate(samples.PROJECTIONS[:2]):
        Image.fromarray((frame >> 4).astype(np.uint8)).save(path.with_stem(f"p{number}"))


def _headerless(path: Path) -> None:
    for number, frame in enumerate(samples.PROJECTIONS[:3]):
        path.with_name(f"p{number}.raw").write_bytes(bytes(8) + frame.tobytes())


def _packed_edf(path: Path) -> None:
    samples.edf(plain := path.with_suffix(""))
    path.write_bytes(gzip.compress(plain.read_bytes(), mtime=0))
    plain.unlink()


def _nrrd_pair(path: Path) -> None:
    fields = {"space": "RAS", "space directions": np.eye(3) / 2, "space origin": np.ones(3)}
    samples.nrrd_file(path, **fields)


def _export(write, path: Path) -> None:
    """Of one view, so that it is mostly the header that is altered."""
    write(path.parent, replace(exports.TINY, views=1))


SEEDS = {
    **samples.WHOLE_SCANS,
    **samples.ARRAYS,
    "tiff-folder": lambda path: samples.unpack(path.parent, samples.tiff_series()),
    **{name: partial(_export, write) for name, write in exports.VENDORS.items()},
    "pair.mhd": _metaimage_pair,
    "pair.nhdr": _nrrd_pair,
    **{f"picture.{end}": _picture for end in ("png", "jpg", "bmp")},
    "packed.edf.gz": _packed_edf,
    "headerless": _headerless,
    "version2.zarr": partial(samples.zarr_scan, version=2),
    "sharded.zarr": partial(samples.zarr_scan, version=3, shards=(8, 4, 7)),
    "own-slices": partial(io.write, _VOLUME, format="tiff16_folder"),
    "own-16-bit.tif": partial(io.write, _VOLUME, format="tiff16"),
    "table.csv": lambda path: np.savetxt(path, samples.PROJECTIONS[:, 0], "%g", ",", header="A"),
    "job.json": _job,
    "net.safetensors": _model,
    "own-scan.h5": partial(io.write, _SCAN),
    **{
        f"own-volume.{end}": partial(io.write, _VOLUME)
        for end in ("h5", "tif", "nii", "nrrd", "zarr")
    },
    "own-stored": lambda path: io.stored.save(_VOLUME, path.parent),
    "dicom": _dicom,
    "dicom-rle": partial(_dicom, syntax="RLELossless"),
    "dicom-jpeg-ls": partial(_dicom, syntax="JPEGLSLossless"),
    "dicom-jpeg-2000": partial(_dicom, syntax="JPEG2000Lossless"),
    "dicom.zip": partial(io.write, _VOLUME),
    **{f"mesh.{end}": _mesh for end in ("vtu", "vtk", "xdmf", "med")},
    "mesh-text.vtu": partial(_mesh, binary=False),
    "mesh-text.vtk": partial(_mesh, binary=False),
    "mesh.msh": partial(_mesh, file_format="gmsh22", binary=False),
    "mesh-binary.msh": partial(_mesh, file_format="gmsh"),
}


def write_seeds(root: Path) -> Iterator[Path]:
    """Write each seed into a folder of its name, and yield that."""
    for name, write in SEEDS.items():
        (root / name).mkdir()
        write(root / name / name)
        yield root / name
