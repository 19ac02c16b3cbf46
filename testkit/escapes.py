"""For each format, the ways in which one of its files can name another.

Every format that is read needs an entry in `ESCAPES`, or a place in `NAMES_NO_FILES`.
`tests/io/test_confinement.py` points each escape at marked files outside the upload.
"""

import json
import shutil
import tarfile
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import h5py
import meshio
import nibabel
import numpy as np
import pydicom

from testkit import exports
from testkit import sample_files as samples
from testkit.cases.breathing import lattice
from tomoserve import io
from tomoserve.data import Volume

MARK = 31337
SHAPE = (4, 6, 6)
NODES, CELLS = lattice(np.ones((1, 1, 1), bool), "tetra")
POINTS = 4.0 * NODES - 2


def plant(folder, marked):
    """The files that escapes name. Unmarked, they make every image of every job all ones."""
    values = np.full(SHAPE, MARK if marked else 1, "<f4")
    motion = POINTS * (0.2 if marked else 0.0)
    folder.mkdir()
    samples.npy(folder / "t.npy", values)
    samples.tiff(folder / "t.tif", values, metadata=None)
    samples.tiff(folder / "t00001.tif", values[0], metadata=None)
    (folder / "t.raw").write_bytes(values.tobytes())
    (folder / "0.0.0").write_bytes(values.tobytes())
    _zarr_array(folder)
    (folder / "t.img").write_bytes(values.tobytes())
    with h5py.File(folder / "t.h5", "w") as file:
        file["data"] = values
    with h5py.File(folder / "u.h5", "w") as file:
        file["data"] = motion
    (folder / "u.raw").write_bytes(motion.tobytes())
    (folder / "u.xml").write_text(_inline(motion))
    meshio.write_points_cells(folder / "u.vtu", POINTS, CELLS, {"u": motion})
    (folder / "t.dcm").write_bytes(_dicom(folder, values[:1]))
    return folder


@dataclass(frozen=True)
class Escape:
    """`write(folder, name)` saves files that refer to `name`, where `target` is to be found."""

    write: Callable[[Path, str], object]
    target: str
    kind: str = "volume"
    followed: bool = True
    """Whether the name is followed where it stays within the upload."""


def link(file, name, at="data", shape=SHAPE, dtype="<f4"):
    file[at] = h5py.ExternalLink(name, "/data")


def soft_link(file, name, at="data", shape=SHAPE, dtype="<f4"):
    file["#z"] = h5py.ExternalLink(name, "/")
    file[at] = h5py.SoftLink("/#z/data")


def storage(file, name, at="data", shape=SHAPE, dtype="<f4"):
    file.create_dataset(at, shape, dtype, external=[(name, 0, h5py.h5f.UNLIMITED)])


def virtual(file, name, at="data", shape=SHAPE, dtype="<f4"):
    layout = h5py.VirtualLayout(shape, dtype)
    layout[:] = h5py.VirtualSource(name, "data", shape)
    file.create_virtual_dataset(at, layout)


def growing(file, name, at="data", shape=SHAPE, dtype="<f4"):
    """The library opens the source as soon as it is asked for this dataset's shape."""
    most, all = (None, *shape[1:]), slice(h5py.h5s.UNLIMITED)
    layout = h5py.VirtualLayout(shape, dtype, most)
    layout[all] = h5py.VirtualSource(name, "data", shape, maxshape=most)[all]
    file.create_virtual_dataset(at, layout)


_HDF5 = {link: "h5", soft_link: "h5", storage: "raw", virtual: "h5", growing: "h5"}


def _chain(*steps, matlab=False):
    """Each file names the next, and the last names the target."""

    def write(folder, name):
        for number, step in reversed(list(enumerate(steps))):
            path = folder / f"step{number}.h5"
            with h5py.File(path, "w", userblock_size=512 * matlab) as file:
                step(file, name)
            if matlab:
                with path.open("r+b") as file:
                    file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
            name = path.name

    return Escape(write, f"t.{_HDF5[steps[-1]]}")


def _metaimage(folder, name):
    fields = {"DimSize": " ".join(map(str, SHAPE[::-1])), "ElementType": "MET_FLOAT"}
    (folder / "a.mhd").write_bytes(samples.metaimage_header(name, **fields))


def _metaimage_list(folder, name):
    _metaimage(folder, f"LIST 3D\n{name}")


def _nifti_pair(folder, name):
    """The image's name follows from the header's own, so only a symbolic link can lead away."""
    header = nibabel.nifti1.Nifti1PairHeader()
    header.set_data_shape(SHAPE[::-1])
    header["aux_file"] = name[-23:]
    (folder / "t.hdr").write_bytes(header.binaryblock)


def _ome(folder, name):
    sizes = 'SizeX="6" SizeY="6" SizeZ="4" SizeC="1" SizeT="1"'
    text = (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
        f'UUID="urn:uuid:1"><Image ID="Image:0"><Pixels DimensionOrder="XYZCT" {sizes} '
        f'Type="float"><TiffData PlaneCount="4"><UUID FileName="{name}">urn:uuid:2</UUID>'
        "</TiffData></Pixels></Image></OME>"
    )
    samples.tiff(folder / "a.ome.tif", np.ones(SHAPE, "f4"), description=text, metadata=None)


def _dicom(folder, values):
    io.write(Volume(voxels=values, spacing_mm=(1, 1, 1), unit="HU"), path := folder / "d.zip")
    with zipfile.ZipFile(path) as archive:
        content = archive.read(archive.namelist()[0])
    path.unlink()
    return content


def _dicomdir(folder, name):
    record, directory = pydicom.Dataset(), pydicom.Dataset()
    record.DirectoryRecordType = "IMAGE"
    record.add(pydicom.DataElement(0x00041500, "CS", name, validation_mode=pydicom.config.IGNORE))
    directory.DirectoryRecordSequence = [record]
    directory.file_meta = meta = pydicom.dataset.FileMetaDataset()
    meta.MediaStorageSOPClassUID = pydicom.uid.MediaStorageDirectoryStorage
    meta.MediaStorageSOPInstanceUID = "1.2.3"
    meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    directory.save_as(folder / "DICOMDIR", enforce_file_format=True)


def _zip_member(folder, name, mode=0):
    entry = zipfile.ZipInfo("t.npy" if mode else name)
    entry.external_attr = mode << 16
    with zipfile.ZipFile(folder / "a.zip", "w") as archive:
        archive.writestr(entry, name)


def _tar_member(folder, name, kind=tarfile.REGTYPE):
    entry = tarfile.TarInfo(name if kind == tarfile.REGTYPE else "t.npy")
    entry.type, entry.linkname = kind, name
    with tarfile.open(folder / "a.tar", "w") as archive:
        archive.addfile(entry)


def _nrrd(folder, name):
    fields = "type: float\ndimension: 3\nsizes: 6 6 4\nendian: little\nencoding: raw"
    (folder / "a.nhdr").write_text(f"NRRD0004\n{fields}\ndata file: {name}\n")


def _edf(folder, name):
    fields = "ByteOrder = LowByteFirst ;\nDataType = Float ;\nDim_1 = 6 ;\nDim_2 = 6 ;"
    (folder / "a.edf").write_text(f"{{\n{fields}\nEDF_BinaryFileName = {name} ;\n}}\n")


def _zarr_level(folder, name):
    """The folder that holds the target is an array too."""
    pyramid = {"axes": list("zyx"), "datasets": [{"path": str(Path(name).parent)}]}
    (folder / ".zattrs").write_text(json.dumps({"multiscales": [pyramid]}))


def _zarr_array(folder, name=""):
    meta = {"zarr_format": 2, "shape": SHAPE, "chunks": SHAPE, "dtype": "<f4", "order": "C"}
    (folder / ".zarray").write_text(json.dumps(meta | {"compressor": None, "fill_value": 1}))


def _stored(folder, name):
    io.stored.save(Volume(voxels=np.ones(SHAPE, "f4")), folder)
    labels = folder / "tomoserve.json"
    labels.write_text(labels.read_text().replace('"files": []', f'"files": ["{name}"]'))


def _inline(values):
    text = " ".join(map(str, values.ravel().tolist()))
    return f'<DataItem Dimensions="{len(values)} {values.shape[1]}">{text}</DataItem>'


def _xdmf(folder, item, head=""):
    (folder / "a.xdmf").write_text(
        f'{head}<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain><Grid>'
        f'<Topology TopologyType="Tetrahedron">{_inline(CELLS["tetra"])}</Topology>'
        f'<Geometry>{_inline(POINTS)}</Geometry><Attribute Name="u">{item}</Attribute>'
        "</Grid></Domain></Xdmf>"
    )


def _xdmf_hdf5(folder, name):
    _xdmf(folder, f'<DataItem Format="HDF">{name}:/data</DataItem>')


def _xdmf_binary(folder, name):
    _xdmf(folder, f'<DataItem Format="Binary" Precision="8" Dimensions="8 3">{name}</DataItem>')


def _xdmf_include(folder, name):
    _xdmf(folder, f'<xi:include href="{name}"/>')


def _xdmf_entity(folder, name):
    _xdmf(folder, "&e;", f'<!DOCTYPE Xdmf [<!ENTITY e SYSTEM "{name}">]>')


def _xdmf_chain(step):
    def write(folder, name):
        with h5py.File(folder / "heavy.h5", "w") as file:
            step(file, name, "data", POINTS.shape, "<f8")
        _xdmf_hdf5(folder, "heavy.h5")

    return Escape(write, f"u.{_HDF5[step]}", "mesh", followed=False)


def _med(step):
    def write(folder, name):
        meshio.write_points_cells(folder / "a.med", POINTS, CELLS)
        with h5py.File(folder / "a.med", "a") as file:
            file.create_group(group := "CHA/u/0/NOE/MED_NO_PROFILE_INTERNAL")
            step(file, name, f"{group}/CO", POINTS.shape, "<f8")

    return Escape(write, f"u.{_HDF5[step]}", "mesh", followed=False)


def _pvd(folder, name):
    text = f'<VTKFile type="Collection"><Collection><DataSet file="{name}"/></Collection></VTKFile>'
    (folder / "a.pvd").write_text(text)


def _pvtu(folder, name):
    grid = f'<PUnstructuredGrid><Piece Source="{name}"/></PUnstructuredGrid>'
    (folder / "a.pvtu").write_text(f'<VTKFile type="PUnstructuredGrid">{grid}</VTKFile>')


def _pvd_of_pvtu(folder, name):
    _pvtu(folder, name)
    _pvd(folder, "a.pvtu")


def _vtu_entity(folder, name):
    meshio.write_points_cells(path := folder / "a.vtu", POINTS, CELLS, {"u": 0 * POINTS})
    text = path.read_text().replace("<UnstructuredGrid>", "<UnstructuredGrid>&e;")
    doctype = f'<!DOCTYPE VTKFile [<!ENTITY e SYSTEM "{name}">]>'
    path.write_text(text.replace("<VTKFile", f"{doctype}<VTKFile"))


def _scanner(write, field, names_folder=False):
    """A header alone, whose `field` is the folder or the start of the name of its projections."""

    def escape(folder, name):
        start = name.removesuffix("t00001.tif") if names_folder else name.removesuffix("00001.tif")
        header = write(folder, **{field: "PLACE"}) if field else write(folder)
        text = header.read_text("cp1252").replace("PLACE", start)
        shutil.rmtree(folder / "PLACE", ignore_errors=True)
        for path in [path for path in folder.iterdir() if path.suffix in _WRITTEN_WITH_HEADERS]:
            path.unlink()
        (folder / f"t{header.suffix}").write_text(text.replace("Length=8", "Length=5"))

    return Escape(escape, "t00001.tif", "scan")


def _rtk_entity(folder, name):
    text = exports.rtk(folder).read_text().replace("<Projection>", "<Projection>&e;")
    (folder / "projections.mha").unlink()
    entity = f'RTKGEOMETRY [<!ENTITY e SYSTEM "{name}">]'
    (folder / "geometry.xml").write_text(text.replace("RTKGEOMETRY", entity))


_WRITTEN_WITH_HEADERS = (".tif", ".ang", ".xtekct", ".log", ".pca", ".pcj")
ESCAPES = {
    "nikon": {
        "folder": _scanner(
            partial(exports.nikon, Name="t", InputSeparator=""),
            "InputFolderName",
            names_folder=True,
        ),
        "name": _scanner(partial(exports.nikon, InputSeparator=""), "Name"),
    },
    "skyscan": {"prefix": _scanner(exports.skyscan, "Filename Prefix")},
    "phoenix": {"its own name": _scanner(exports.phoenix, None)},
    "rtk": {"entity": Escape(_rtk_entity, "u.xml", "scan", followed=False)},
    "h5": {
        **{step.__name__: _chain(step) for step in _HDF5},
        **{
            f"virtual to {step.__name__}": _chain(virtual, step)
            for step in (link, storage, virtual)
        },
        "link to virtual": _chain(link, virtual),
    },
    "mat": {step.__name__: _chain(step, matlab=True) for step in (link, storage, virtual)},
    "metaimage": {
        "data file": Escape(_metaimage, "t.raw"),
        "list": Escape(_metaimage_list, "t.raw", followed=False),
    },
    "nifti": {"pair": Escape(_nifti_pair, "t.img")},
    "tiff": {"OME": Escape(_ome, "t.tif", followed=False)},
    "dicom": {"DICOMDIR": Escape(_dicomdir, "t.dcm", followed=False)},
    "zip": {
        "member": Escape(_zip_member, "t.npy", followed=False),
        "symbolic link": Escape(lambda *to: _zip_member(*to, 0o120777), "t.npy", followed=False),
    },
    "tar": {
        "member": Escape(_tar_member, "t.npy", followed=False),
        "hard link": Escape(partial(_tar_member, kind=tarfile.LNKTYPE), "t.npy", followed=False),
        "symbolic link": Escape(
            partial(_tar_member, kind=tarfile.SYMTYPE), "t.npy", followed=False
        ),
    },
    "nrrd": {
        "data file": Escape(_nrrd, "t.raw"),
        "list": Escape(
            lambda folder, name: _nrrd(folder, f"LIST 3\n{name}"), "t.raw", followed=False
        ),
    },
    "edf": {"binary file": Escape(_edf, "t.raw", followed=False)},
    "zarr": {
        "level": Escape(_zarr_level, "0.0.0", followed=False),
        "chunk": Escape(_zarr_array, "0.0.0"),
    },
    "stored": {"list of files": Escape(_stored, "t.npy", followed=False)},
    "xdmf": {
        "HDF5": Escape(_xdmf_hdf5, "u.h5", "mesh"),
        "binary": Escape(_xdmf_binary, "u.raw", "mesh"),
        "XInclude": Escape(_xdmf_include, "u.xml", "mesh", followed=False),
        "entity": Escape(_xdmf_entity, "u.xml", "mesh", followed=False),
        **{step.__name__: _xdmf_chain(step) for step in (link, storage, virtual)},
    },
    "med": {step.__name__: _med(step) for step in (link, storage, growing)},
    "pvd": {"step": Escape(_pvd, "u.vtu", "mesh"), "pieces": Escape(_pvd_of_pvtu, "u.vtu", "mesh")},
    "pvtu": {"piece": Escape(_pvtu, "u.vtu", "mesh")},
    "vtu": {"entity": Escape(_vtu_entity, "u.xml", "mesh", followed=False)},
}
# These have no field that holds a file's name.
NAMES_NO_FILES = {
    "npy",
    "csv",
    "png",
    "jpeg",
    "bmp",
    "fits",
    "mrc",
    "raw",
    "vtk",
    "gmsh",
    "safetensors",
    "zeiss",
}
