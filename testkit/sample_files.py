"""One small scan, saved in every format by the library that users would save it with."""

import gzip
import io
import re
import tarfile
import tempfile
import zipfile
import zlib
from pathlib import Path

import h5py
import imagecodecs
import mrcfile
import nibabel
import nrrd
import numpy as np
import scipy.io
import tifffile

PROJECTIONS = np.random.default_rng(0).integers(100, 4000, (12, 5, 7)).astype(np.uint16)
FLATS = np.random.default_rng(1).integers(4000, 4100, (3, 5, 7)).astype(np.uint16)
DARKS = np.random.default_rng(2).integers(0, 50, (2, 5, 7)).astype(np.uint16)
ANGLES = np.arange(12) * 14.5


def npy(path, values=PROJECTIONS):
    with path.open("wb") as file:
        np.save(file, values)


def npz(path, save=np.savez_compressed):
    with path.open("wb") as file:
        save(file, proj=PROJECTIONS, flats=FLATS, darks=DARKS, theta=ANGLES)


def mat5(path, compress=True):
    scan = {"projections": PROJECTIONS, "flatField": FLATS, "darkField": DARKS, "angles": ANGLES}
    with path.open("wb") as file:
        scipy.io.savemat(file, {"scan": scan, "operator": "A. N. Other"}, do_compression=compress)
        # Without the date, so that a seeded fuzz run alters the same bytes each time.
        file.seek(0)
        file.write(b"MATLAB 5.0 MAT-file".ljust(116))


def mat73(path, variables=None):
    variables = variables or {"proj": PROJECTIONS, "flat": FLATS, "dark": DARKS, "angles": ANGLES}
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            text = isinstance(value, str)
            values = np.array([ord(c) for c in value], np.uint16) if text else value
            file[name] = np.atleast_2d(values).T
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if text else "double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def data_exchange(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", data=PROJECTIONS, chunks=(4, 2, 7), compression="gzip")
        file["exchange/data_white"], file["exchange/data_dark"] = FLATS, DARKS
        file["exchange/theta"] = np.deg2rad(ANGLES)
        file["exchange/theta"].attrs["units"] = "rad"


def nexus(path):
    with h5py.File(path, "w") as file:
        detector = file.create_group("entry/instrument/detector")
        detector["data"] = np.concatenate([DARKS, FLATS[:2], PROJECTIONS, 0 * DARKS, FLATS[2:]])
        detector["image_key"] = [2, 2, 1, 1, *[0] * 12, 3, 3, 1]
        detector["x_pixel_size"] = 6.5
        detector["x_pixel_size"].attrs["units"] = "\u00b5m"
        file["entry/sample/rotation_angle"] = [0, 0, 0, 0, *ANGLES, 0, 0, 0]
        file["entry/sample/rotation_angle"].attrs["units"] = np.bytes_("degree")
        file["entry/data/data"] = h5py.SoftLink("/entry/instrument/detector/data")
        file["entry/data/image_key"] = detector["image_key"]
        file["entry/monitor"] = h5py.ExternalLink("absent.h5", "/counts")


def plain_hdf5(path):
    with h5py.File(path, "w", libver="latest", track_times=False) as file:
        file.create_group("run", track_times=False)
        file["run/images"], file["run/angles"] = PROJECTIONS, ANGLES
        file["run/open_beam"], file["run/dark"] = FLATS, DARKS


def tiff(path, values=PROJECTIONS, **options):
    tifffile.imwrite(path, values, photometric="minisblack", **options)


def tiff_series():
    """The names and bytes of a scanner's folder, with what a desktop leaves in it."""
    files = {"Thumbs.db": b"\xd0\xcf\x11\xe0", "__MACOSX/._p1.tif": b"II*\0", "README": b"A scan."}
    for name, frames in (("p", PROJECTIONS), ("flat_", FLATS), ("darks/img", DARKS)):
        for number, frame in enumerate(frames, 1):
            tiff(buffer := io.BytesIO(), frame, metadata=None)
            files[f"{name}{number}.tif"] = buffer.getvalue()
    return files | {"angles.txt": "\n".join(map(str, ANGLES)).encode()}


def unpack(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


def pack(path, files, compression=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, compression)
    return path


def nifti(path):
    nibabel.Nifti1Image(PROJECTIONS.T, np.eye(4)).to_filename(path)


def metaimage_header(data_file="LOCAL", **fields):
    fields = {"NDims": 3, "DimSize": "7 5 12", "ElementType": "MET_USHORT", **fields}
    lines = [f"{name} = {value}" for name, value in fields.items()]
    return "\n".join(["ObjectType = Image", *lines, f"ElementDataFile = {data_file}\n"]).encode()


def metaimage(path):
    packed = zlib.compress(PROJECTIONS.tobytes())
    path.write_bytes(metaimage_header(CompressedData=True, CompressedDataSize=len(packed)) + packed)


def pack_tar(path, files, *, packed=False, format=tarfile.PAX_FORMAT):
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w", format=format) as archive:
        for name, held in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(held)
            archive.addfile(entry, io.BytesIO(held))
    whole = content.getvalue()[: archive.offset]  # without the padding to a whole record
    path.write_bytes(gzip.compress(whole, mtime=0) if packed else whole)
    return path


def files_in(folder):
    """The names and bytes of all files below `folder`."""
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def fits(path, values=PROJECTIONS):
    from astropy.io.fits import PrimaryHDU

    PrimaryHDU(values).writeto(path)


def edf(path, values=PROJECTIONS):
    from fabio.edfimage import EdfImage

    first, *others = values if values.ndim > 2 else [values]
    image = EdfImage(data=first)
    for frame in others:
        image.append_frame(data=frame)
    image.write(str(path))


def mrc(path, values=PROJECTIONS):
    with mrcfile.new(path, values) as file:
        file.header.label[0] = b"Without the date"


def nrrd_file(path, values=PROJECTIONS, **fields):
    nrrd.write(str(path), values, fields, index_order="C")
    path.write_bytes(re.sub(rb"# on \d{4}-.*\n", b"", path.read_bytes(), count=1))


def zarr_scan(folder, version, **options):
    import zarr

    group = zarr.open_group(folder, mode="w", zarr_format=version)
    group.create_array("exchange/data", data=PROJECTIONS, chunks=(4, 2, 7), **options)
    for name, values in (("data_white", FLATS), ("data_dark", DARKS), ("theta", ANGLES)):
        group.create_array(f"exchange/{name}", data=values)


def zarr_zip(path, version, **options):
    with tempfile.TemporaryDirectory() as folder:
        zarr_scan(folder, version, **options)
        pack(path, files_in(Path(folder)), zipfile.ZIP_STORED)


def png_series():
    return {f"p{n}.png": imagecodecs.png_encode(frame) for n, frame in enumerate(PROJECTIONS)}


# These hold the flats, darks and angles too.
WHOLE_SCANS = {
    "deflated.npz": npz,
    "stored.npz": lambda path: npz(path, np.savez),
    "deflated.mat": mat5,
    "plain.mat": lambda path: mat5(path, compress=False),
    "v73.mat": mat73,
    "exchange.h5": data_exchange,
    "scan.nxs": nexus,
    "plain.h5": plain_hdf5,
    "deflated.zip": lambda path: pack(path, tiff_series()),
    "stored.zip": lambda path: pack(path, tiff_series(), zipfile.ZIP_STORED),
    "plain.tar": lambda path: pack_tar(path, tiff_series()),
    "packed.tar.gz": lambda path: pack_tar(path, tiff_series(), packed=True),
    "version2.zarr.zip": lambda path: zarr_zip(path, 2),
    "sharded.zarr.zip": lambda path: zarr_zip(path, 3, shards=(8, 4, 7)),
}
ARRAYS = {
    "c.npy": npy,
    "fortran.npy": lambda path: npy(path, np.asfortranarray(PROJECTIONS.astype(">f8"))),
    "pages.tif": tiff,
    "imagej.tif": lambda path: tiff(path, imagej=True, truncate=True, byteorder=">"),
    "lzw.tif": lambda path: tiff(path, compression="lzw", predictor=True, rowsperstrip=2),
    "tiled.tif": lambda path: tiff(path, tile=(16, 16), bigtiff=True, compression="zlib"),
    "ome.tif": lambda path: tiff(path, ome=True, metadata={"UUID": "urn:uuid:" + "0" * 32}),
    "plain.nii": nifti,
    "packed.nii.gz": nifti,
    "packed.mha": metaimage,
    "plain.mha": lambda path: path.write_bytes(metaimage_header() + PROJECTIONS.tobytes()),
    "png.zip": lambda path: pack(path, png_series()),
    "cube.fits": fits,
    "frames.edf": edf,
    "stack.mrc": mrc,
    "packed.nrrd": nrrd_file,
    "plain.nrrd": lambda path: nrrd_file(path, encoding="raw"),
}
