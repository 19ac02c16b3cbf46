"""Folders as each vendor's scanner writes them, from exact projections of a phantom."""

import struct
from dataclasses import dataclass

import numpy as np

from testkit import sample_files as samples

# x, y, z and radius, and the added attenuation, for a field of view of radius 1.
BALLS = [
    (0.08, -0.05, 0, 0.7, 0.5),
    (0.4, 0.2, 0, 0.16, 0.5),
    (-0.3, 0.3, 0.1, 0.1, -0.5),
    (-0.1, -0.45, -0.12, 0.07, 1.5),
]
_END, _FREE, _TABLE = 0xFFFFFFFE, 0xFFFFFFFF, 0xFFFFFFFD


@dataclass(frozen=True)
class Rig:
    """A cone-beam scanner. The axis falls `shift` columns from the middle."""

    views: int = 120
    rows: int = 24
    columns: int = 72
    pixel: float = 0.4
    to_axis: float = 60.0
    to_detector: float = 240.0
    shift: float = 0.0

    @property
    def voxel(self):
        return self.pixel * self.to_axis / self.to_detector

    @property
    def balls(self):
        """In mm and 1/mm."""
        radius = self.voxel * self.columns / 2
        return [(*(radius * np.array(ball[:4])), ball[4] / radius) for ball in BALLS]

    def along(self, sources, pixels):
        """Line integrals from `sources[view]` to `pixels[view, row, column]`, each x, y, z."""
        rays = pixels - sources[:, None, None]
        rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
        total = 0
        for *centre, radius, value in self.balls:
            to_centre = (centre - sources)[:, None, None]
            missed = (to_centre**2).sum(-1) - (to_centre * rays).sum(-1) ** 2
            total = total + 2 * value * np.sqrt(np.maximum(radius**2 - missed, 0))
        return total

    def integrals(self, angles_deg, moved=(0, 0)):
        """The content of each image is `moved` by so many rows and columns."""
        t = np.radians(angles_deg)
        down, right = (np.broadcast_to(one, t.shape)[:, None, None, None] for one in moved)
        v, u = (np.arange(n) - (n - 1) / 2 for n in (self.rows, self.columns))
        across = np.stack([np.cos(t), np.sin(t), 0 * t], 1)[:, None, None]
        ahead = np.stack([-np.sin(t), np.cos(t), 0 * t], 1)
        pixels = (self.to_detector - self.to_axis) * ahead[:, None, None] + self.pixel * (
            (u[:, None] - self.shift - right) * across + (v[:, None, None] - down) * [0, 0, 1]
        )
        return self.along(-self.to_axis * ahead, pixels)

    def counts(self, angles_deg, air, moved=(0, 0)):
        return np.rint(air * np.exp(-self.integrals(angles_deg, moved))).astype(np.uint16)


TINY = Rig(views=4, rows=6, columns=6)


def ini(path, sections, encoding="cp1252"):
    lines = []
    for section, fields in sections.items():
        lines += [f"[{section}]", *(f"{name}={value}" for name, value in fields.items())]
    path.write_bytes("\r\n".join([*lines, ""]).encode(encoding))
    return path


def _tiffs(folder, name, first, frames):
    folder.mkdir(parents=True, exist_ok=True)
    for number, frame in enumerate(frames, first):
        samples.tiff(folder / name.format(number), frame, metadata=None)


def nikon_fields(rig):
    return {
        "Name": "rock 7",
        "InputSeparator": "_",
        "InputFolderName": "",
        "VoxelSizeX": rig.voxel,
        "SrcToObject": rig.to_axis,
        "SrcToDetector": rig.to_detector,
        "DetectorPixelsX": rig.columns,
        "DetectorPixelsY": rig.rows,
        "DetectorPixelSizeX": rig.pixel,
        "DetectorPixelSizeY": rig.pixel,
        "CentreOfRotationTop": 0.0,
        "CentreOfRotationBottom": 0.0,
        "WhiteLevel": 60000.0,
        "Projections": rig.views,
        "InitialAngle": 0.0,
        "AngularStep": 360 / rig.views,
        "Units": "mm",
    }


def nikon(folder, rig=TINY, turn=1, angles=None, **fields):
    """`turn` is -1 for a stage that turns against the reader's first guess."""
    fields = nikon_fields(rig) | fields
    angles = np.arange(rig.views + 1) * 360 / rig.views if angles is None else angles
    frames = rig.counts(-turn * angles[: rig.views], 60000)
    _tiffs(folder / fields["InputFolderName"], "rock 7_{:04}.tif", 1, frames)
    _tiffs(folder, "rock 7_sinogram{}.tif", 0, [frames[:, 0]])
    listed = "".join(f"{k:5}:{angle:12.4f}\r\n" for k, angle in enumerate(angles, 1))
    (folder / "rock 7.ang").write_text(f"Proj  Angle(deg)\r\n{listed}")
    tags = {"DICOMTags": '<?xml version="1.0"?><Tag name="a=b"/>'}
    return ini(folder / "rock 7.xtekct", {"XTekCT": fields, "DICOM": tags})


def skyscan(folder, rig=TINY, turn=1, prefix="tooth_2", span=360, **fields):
    """The camera is binned, and the last file closes the turn."""
    frames = rig.counts(turn * np.linspace(0, span, rig.views + 1), 57000)
    _tiffs(folder, prefix + "{:08}.tif", 0, frames)
    _tiffs(folder, prefix + "_spr{}.tif", 0, frames[:1] // 2)
    system = {"Scanner": "SkyScan1272", "Camera Pixel Size (um)": 500 * rig.pixel}
    acquisition = {
        "Filename Prefix": prefix,
        "Number Of Files": f"{len(frames):5}",
        "Number Of Rows": f"{rig.rows:5}",
        "Number Of Columns": f"{rig.columns:5}",
        "Filename Index Length": 8,
        "Camera binning": "2x2",
        "Optical Axis (line)": (rig.rows - 1) / 2,
        "Object to Source (mm)": rig.to_axis,
        "Camera to Source (mm)": rig.to_detector,
        "Image Pixel Size (um)": 1000 * rig.voxel,
        "Reference Intensity": 57000,
        "Rotation Step (deg)": f"{span / rig.views:.3f}",
        "Use 360 Rotation": "YES" if span == 360 else "NO",
        "Flat Field Correction": "ON",
        "Rotation Direction": "CC",
        "Scanning Trajectory": "ROUND",
    }
    sections = {"System": system, "Acquisition": acquisition | fields}
    ini(folder / f"{prefix}_rec.log", sections | {"File name convention": {"Filename Prefix": "r"}})
    return ini(folder / f"{prefix}.log", sections)


def phoenix(folder, rig=TINY, turn=1, **sections):
    angles = np.linspace(0, 360, rig.views + 1)
    _tiffs(folder, "frog12{:05}.tif", 1, rig.counts(turn * angles, 9000))
    _tiffs(folder, "frog12_bright_{}kV.tif", 100, np.full((1, rig.rows, rig.columns), 77, "u2"))
    rows = "".join(f"{k}\t0.0\t102.5\t60.0\t{a:.4f}\r\n" for k, a in enumerate(angles, 1))
    table = f"[Info]\r\nNumImages={rig.views}\r\n[Data]\r\n;ImgNr\tXS\tYS\tZS\tRS\r\n{rows}"
    (folder / "frog12.pcj").write_text(table)
    geometry = {"FDD": rig.to_detector, "FOD": rig.to_axis, "VoxelSizeX": rig.voxel}
    written = {
        "General": {"Version": "2.2.1.695", "Version-pca": 2},
        "Geometry": geometry | {"CalibValue": 0.0, "cy": (rig.rows - 1) / 2},
        "CT": {"NumberImages": rig.views, "StartImg": 1, "RotationSector": 360.0, "Level": -1.0},
        "CalibValue": {"NumberImages": 18},
        "Image": {"DimX": rig.columns, "DimY": rig.rows, "FreeRay": 9000},
        "Detector": {"PixelsizeX": rig.pixel, "NrPixelsX": 2016, "Binning": 0},
    }
    merged = {name: written.get(name, {}) | sections.get(name, {}) for name in written | sections}
    return ini(folder / "frog12.pca", merged)


def compound(path, streams, sector=512):
    """A compound file whose streams, by path, each have their sectors in reverse order."""
    body, table, pool, small = [], [], [], []

    def store(content, sectors, links, size):
        pieces = [content[at : at + size].ljust(size, b"\0") for at in range(0, len(content), size)]
        links += [_END, *range(len(sectors), len(sectors) + len(pieces) - 1)][: len(pieces)]
        sectors += pieces[::-1]
        return len(sectors) - 1 if pieces else _END

    # Name, type, right sibling, child, first sector and size.
    entries, numbers = [["Root Entry", 5, _FREE, _FREE, 0, 0]], {"": 0}
    for name, content in streams.items():
        parts = name.split("/")
        for depth, part in enumerate(parts, 1):
            if (own := "/".join(parts[:depth])) not in numbers:
                parent, numbers[own] = entries[numbers["/".join(parts[: depth - 1])]], len(entries)
                entries.append([part, 1 + (own == name), parent[3], _FREE, 0, 0])
                parent[3] = numbers[own]
        place = (pool, small, 64) if len(content) < 4096 else (body, table, sector)
        entries[-1][4:] = store(content, *place), len(content)
    entries[0][4:] = store(b"".join(pool), body, table, sector), 64 * len(pool)
    small_at = store(np.array(small, "<u4").tobytes(), body, table, sector)
    listing = b"".join(
        struct.pack("<64sHBBIII36xIQ", n.encode("utf-16-le"), 2 * len(n) + 2, kind, 1, _FREE, *rest)
        for n, kind, *rest in entries
    )
    listing_at = store(listing, body, table, sector)
    count = len(body) // (sector // 4 - 1) + 1
    listed = [*range(len(body), len(body) + count), *[_FREE] * (109 - count)]
    table = np.array(table + [_TABLE] * count, "<u4").tobytes().ljust(count * sector, b"\xff")
    head = struct.pack(
        "<8s16xHHHHH10xII4xIIIII109I",
        *(bytes.fromhex("d0cf11e0a1b11ae1"), 62, 3 + (sector > 512), 0xFFFE),
        *(sector.bit_length() - 1, 6, count, listing_at, 4096, small_at),
        *(-(-4 * len(small) // sector), _END, 0, *listed),
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(head.ljust(sector, b"\0") + b"".join(body) + table)
    return path


def zeiss_streams(rig, frames, angles, **more):
    whole = {"NoOfImages": len(frames), "ImageWidth": rig.columns, "ImageHeight": rig.rows}
    whole |= {"DataType": 5, "XrayGeometry": 1, "AcquisitionMode": 0}
    real = {"Angles": [*angles, 0, 0], "PixelSize": 1000 * rig.voxel, "CamPixelSize": 13.5}
    real["StoRADistance"] = [-rig.to_axis] * len(frames)
    real["DtoRADistance"] = [rig.to_detector - rig.to_axis] * len(frames)
    streams = {f"ImageInfo/{name}": np.array(value, "<u4") for name, value in whole.items()}
    streams |= {f"ImageInfo/{name}": np.array(value, "<f4") for name, value in real.items()}
    streams |= {f"ImageData{k // 100 + 1}/Image{k + 1}": frame for k, frame in enumerate(frames)}
    return {name: values.tobytes() for name, values in (streams | more).items()}


def zeiss(folder, rig=TINY, turn=1):
    """The stage dithers, and the detector's pixels differ in gain."""
    chance, angles = np.random.default_rng(0), np.linspace(-180, 180, rig.views + 1)
    shifts = chance.integers(-2, 3, (2, len(angles))) * [[0.5], [1]]
    flat = chance.uniform(15000, 25000, (rig.rows, rig.columns)).astype("<f4")
    more = {
        "ReferenceData/Image": flat,
        "ReferenceData/DataType": np.array(10, "<u4"),
        "Alignment/Y-Shifts": shifts[0].astype("<f4"),
        "Alignment/X-Shifts": shifts[1].astype("<f4"),
    }
    frames = rig.counts(-turn * angles, flat, -shifts)
    compound(folder / "chip_Drift.txrm", zeiss_streams(rig, frames[:2], [0, 0]))
    return compound(folder / "chip.txrm", zeiss_streams(rig, frames, angles, **more), 4096)


def rtk_frame(gantry, out_of_plane=0, in_plane=0):
    """From RTK's fixed coordinates to those that turn with the detector."""

    def about(first, second, degrees):
        cos, sin, matrix = np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), np.eye(3)
        matrix[np.ix_((first, second), (first, second))] = [[cos, -sin], [sin, cos]]
        return matrix

    return about(0, 1, -in_plane) @ about(1, 2, -out_of_plane) @ about(2, 0, -gantry)


def rtk(folder, rig=TINY, turn=1, **varying):
    """The images' origin is their first pixel. `varying` gives a field's value for each view."""
    fields = {
        "GantryAngle": (100 + turn * np.arange(rig.views) * 360 / rig.views) % 360,
        "ProjectionOffsetX": -rig.pixel * ((rig.columns - 1) / 2 + rig.shift),
        "ProjectionOffsetY": -rig.pixel * (rig.rows - 1) / 2,
        **dict.fromkeys(("SourceOffsetX", "SourceOffsetY", "OutOfPlaneAngle", "InPlaneAngle"), 0),
    }
    fields = {name: at + varying.get(name, 0) + np.zeros(rig.views) for name, at in fields.items()}
    v, u = rig.pixel * np.mgrid[: rig.rows, : rig.columns]
    sources, pixels, text = [], [], ""
    for view in np.transpose(list(fields.values())):
        gantry, x, y, source_x, source_y, *tilts = view
        frame = rtk_frame(gantry, *tilts)
        sources.append(np.array([source_x, source_y, rig.to_axis]) @ frame)
        pixels.append(np.stack([u + x, v + y, 0 * u + rig.to_axis - rig.to_detector], -1) @ frame)
        matrix = (
            np.array([[1, 0, source_x - x], [0, 1, source_y - y], [0, 0, 1]])
            @ np.diag([-rig.to_detector, -rig.to_detector, 1])
            @ np.column_stack([frame, [-source_x, -source_y, -rig.to_axis]])
        )
        stated = {name: value for name, value in zip(fields, view, strict=True) if value}
        stated["Matrix"] = " ".join(map(str, matrix.ravel()))
        cells = "".join(f"    <{name}>{value}</{name}>\n" for name, value in stated.items())
        text += f"  <Projection>\n{cells}  </Projection>\n"
    ours = (np.array(points)[..., [0, 2, 1]] * [1, -1, 1] for points in (sources, pixels))
    head = samples.metaimage_header(
        DimSize=f"{rig.columns} {rig.rows} {rig.views}",
        ElementType="MET_FLOAT",
        ElementSpacing=f"{rig.pixel} {rig.pixel} 1",
        Offset="0 0 0",
    )
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "projections.mha").write_bytes(head + rig.along(*ours).astype("<f4").tobytes())
    (folder / "geometry.xml").write_text(
        '<?xml version="1.0"?>\n<!DOCTYPE RTKGEOMETRY>\n<RTKThreeDCircularGeometry version="3">\n'
        f"  <SourceToIsocenterDistance>{rig.to_axis}</SourceToIsocenterDistance>\n"
        f"  <SourceToDetectorDistance>{rig.to_detector}</SourceToDetectorDistance>\n"
        f"{text}</RTKThreeDCircularGeometry>\n"
    )
    return folder / "geometry.xml"


# Each writes a folder, and returns the path of its header.
VENDORS = {"nikon": nikon, "skyscan": skyscan, "phoenix": phoenix, "zeiss": zeiss, "rtk": rtk}
