"""An RTK geometry file, with projections in any format. RTK's Geometry.md defines the fields.

RTK turns about its y axis. Its x, -z and y are our x, y and z, and its gantry angle is our angle.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast
from xml.etree import ElementTree

import numpy as np

from tomoserve.data import Scan
from tomoserve.errors import InputError, LimitError
from tomoserve.io.discovery.assembly import assemble
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.discovery.selection import choose
from tomoserve.io.limits import ReadLimits, size_text
from tomoserve.io.scanners.exports import Export, NoProjections, Source
from tomoserve.io.text import encoding_of
from tomoserve.io.upload.byte_ranges import read_bytes
from tomoserve.io.upload.files import File

_ROOT = "<RTKThreeDCircularGeometry"
_STACKS = (".mha", ".mhd", ".nrrd", ".nhdr")
_TO_OURS = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]])
# An orbit that is this near to a circle, in pixels on the detector, is one.
_CIRCULAR_PIXELS = 0.05
# No circle stands in for one that is this share of the detector away from it.
_FAR_SHARE = 0.05


def recognises(file: File) -> bool:
    return b"<" in file.head and _ROOT in file.head.decode(encoding_of(file.head), "ignore")


def exports(files: Sequence[File], source: Source) -> list[Export]:
    return [Export(file.name, partial(_open, file, source), takes_array=True) for file in files]


@dataclass(frozen=True, eq=False)
class Orbit:
    """Each view in the frame that turns with the detector: x and y along it, z to the source."""

    gantry_deg: np.ndarray
    axes: np.ndarray
    """`[view, 3, 3]`: the frame's x, y and z, each in our coordinates."""
    source_mm: np.ndarray
    detector_mm: np.ndarray
    """The point whose coordinates in the images are 0, 0."""
    parallel: bool

    def matrices(self) -> np.ndarray:
        """RTK's 3 x 4 matrices, from its own coordinates to those of the images."""
        (x, y, to_axis), offsets = self.source_mm.T, self.source_mm - self.detector_mm
        onto = np.zeros((len(x), 3, 4))
        if self.parallel:
            onto[:, 0, 0] = onto[:, 1, 1] = onto[:, 2, 3] = 1
            onto[:, :2, 3] = -self.detector_mm[:, :2]
        else:
            onto[:, 0, 0] = onto[:, 1, 1] = -offsets[:, 2]
            onto[:, :, 2] = np.column_stack([offsets[:, :2], np.ones(len(x))])
            onto[:, :, 3] = -to_axis[:, None] * onto[:, :, 2]
            onto[:, :2, 3] += offsets[:, 2:] * np.column_stack([x, y])
        return np.concatenate([onto[..., :3] @ self.axes @ _TO_OURS, onto[..., 3:]], axis=2)

    def vectors(self, middle_mm: np.ndarray, steps_mm: np.ndarray) -> np.ndarray:
        """Twelve numbers a view: the source, the detector's middle, a column's and a row's step.

        `middle_mm` and the two `steps_mm` are in the images' coordinates. A parallel beam has the
        direction of its rays in place of the source.
        """
        turned = np.zeros((len(self.axes), 4, 3))
        turned[:, 0] = (0, 0, -1) if self.parallel else self.source_mm
        turned[:, 1] = self.detector_mm + np.append(middle_mm, 0)
        turned[:, 2:, :2] = steps_mm
        return (turned @ self.axes).reshape(-1, 12)


def read_orbit(file: File, limits: ReadLimits) -> Orbit:
    """The orbit in a geometry file, checked against the file's own matrices."""
    if file.size > limits.max_text_bytes:
        raise LimitError(f"{file.name} is over the limit of {size_text(limits.max_text_bytes)}.")
    text = read_bytes(file.source(), 0, file.size).decode(encoding_of(file.head), "replace")
    # Without its prologue, the text can declare no entities.
    prologue, _, body = text.partition(_ROOT)
    try:
        root = ElementTree.fromstring(_ROOT + body.rstrip("\x1a\0"))
    except ElementTree.ParseError as error:
        line = error.position[0] + prologue.count("\n")
        raise InputError(f"{file.name} is damaged or truncated at line {line}.") from None
    if not (views := root.findall("Projection")):
        raise InputError(f"{file.name} describes no projections.")
    limits.check_count(file.name, len(views), "projections")

    def numbers(name: str, default: str = "0") -> np.ndarray:
        default = root.findtext(name, default)
        try:
            cells = [view.findtext(name, default).replace(",", ".").split() for view in views]
            values = np.array(cells, float).reshape(len(views), 12 if name == "Matrix" else 1)
        except ValueError:
            values = np.array([np.nan])
        if not (np.abs(values) < 1e12).all():
            raise InputError(f"A value of {name} in {file.name} is missing or not a number.")
        return values.reshape(-1, 3, 4) if name == "Matrix" else values[:, 0]

    if numbers("RadiusCylindricalDetector").any():
        raise InputError(f"{file.name} describes a cylindrical detector, which is not read.")
    from scipy.spatial.transform import Rotation

    angles = [numbers(f"{name}Angle") for name in ("Gantry", "OutOfPlane", "InPlane")]
    turns = Rotation.from_euler("YXZ", np.transpose(angles), degrees=True).as_matrix()
    to_axis, to_detector = (numbers(f"SourceTo{end}Distance") for end in ("Isocenter", "Detector"))
    source, detector = (
        np.column_stack([numbers(f"{part}OffsetX"), numbers(f"{part}OffsetY"), depth])
        for part, depth in (("Source", to_axis), ("Projection", to_axis - to_detector))
    )
    axes = (_TO_OURS @ turns).transpose(0, 2, 1)
    orbit = Orbit(np.unwrap(angles[0], period=360), axes, source, detector, not to_detector.any())
    if views[0].find("Matrix") is not None:
        stated = numbers("Matrix", "")
        errors = np.abs(orbit.matrices() - stated) / np.abs(stated).max(axis=1, keepdims=True).clip(
            1
        )
        if (wrong := np.flatnonzero(errors.max(axis=(1, 2)) > 1e-4)).size:
            raise InputError(
                f"In {file.name}, the matrix of projection {wrong[0] + 1} does not follow from its "
                "angles and distances. Write the file again with RTK."
            )
    return orbit


def _open(file: File, source: Source) -> Scan:
    orbit = read_orbit(file, source.upload.limits)
    found, scan = _projections(file, len(orbit.axes), source)
    _, rows, columns = scan.projections.shape
    _, row_mm, pixel_mm = found.as_volume.get("spacing_mm") or (0, 0, 0)
    steps, middle, notes = np.diag([pixel_mm, row_mm]), np.zeros(2), []
    if placed := found.as_volume.get("placement"):
        steps = steps @ np.array([placed.x_direction[:2], placed.y_direction[:2]])
        middle = placed.positions_mm[0, :2] + (np.array([columns, rows]) - 1) / 2 @ steps
    geometry: dict[str, Any] = {"beam": "parallel", "angles_deg": orbit.gantry_deg.tolist()}
    if not orbit.parallel:
        geometry |= {
            "beam": "cone" if rows > 1 else "fan",
            "source_to_axis_mm": float(orbit.source_mm[:, 2].mean()),
            "source_to_detector_mm": float((orbit.source_mm - orbit.detector_mm)[:, 2].mean()),
        }
    if not pixel_mm:
        notes.append(
            f"{found.name} states no pixel size or origin, so only the angles and distances in "
            f"{file.name} are used, and not its offsets."
        )
    else:
        if not placed:
            notes.append(f"{found.name} states no origin, which is taken to be in its middle.")
        geometry |= {"pixel_mm": pixel_mm, "row_mm": row_mm}
        geometry |= _central_ray(orbit, middle, steps, rows, columns)
        if (off := _off_circle(orbit, middle, steps, rows, columns)) > _CIRCULAR_PIXELS:
            if off > _FAR_SHARE * max(rows, columns):
                geometry = {"beam": "parallel"} if orbit.parallel else {}
            # The mean circle stays beside them, for a job that states a field of its own.
            geometry["vectors"] = orbit.vectors(middle, steps).tolist()
            if geometry.get("beam") == "fan":
                del geometry["beam"]
    return replace(
        scan,
        geometry=geometry,
        guessed=frozenset(["axis_column"] if pixel_mm and not placed else []),
        axis_order=scan.axis_order or "view,row,column",
        format="rtk",
        notes=(*scan.notes, *notes),
    )


def _projections(file: File, views: int, source: Source) -> tuple[Candidate, Scan]:
    """The array that has as many views as the geometry. The file does not name it."""
    upload, files = source.upload, source.upload.files
    if alone := files == [file]:
        files = source.beside(file, lambda base: base.lower().endswith(_STACKS))
    arrays = source.arrays(files)
    stacks = [one for one in arrays if one.long_axes > 1]
    fitting = [one for one in stacks if one.stack.shape[0] == views]
    if not stacks or (alone and not fitting):
        raise NoProjections(
            f"{file.name} describes {views} projections, and none came with it. Give the folder "
            "that holds both. Elekta's .his and Varian's .hnd and .xim files are not read: convert "
            "them to one .mha file with rtkprojections."
        )
    name = source.array
    if not name or file.name.casefold().removesuffix(".xml").endswith(
        name.casefold().removesuffix(".xml")
    ):
        name = fitting[0].name if len(fitting) == 1 else None
    # RTK's projections are in formats that otherwise hold images.
    choice = choose([replace(one, kind=None) for one in arrays], "scan", name)
    scan = cast(Scan, assemble(choice, "scan", source.axis_order or choice.data.axis_order))
    if (count := scan.projections.shape[0]) != views:
        raise NoProjections(
            f"{file.name} describes {views} projections, but {choice.data.name} holds {count}. "
            "Give the geometry file of this scan."
        )
    if alone:  # The other neighbours are not to be sent along.
        upload.linked.clear()
        source.arrays(source.beside(file, lambda base: choice.data.file.split("/")[-1] == base))
    stack = scan.projections
    upload.limits.check_decoded(
        choice.data.name, math.prod(sorted(stack.shape)[1:]) * stack.dtype.itemsize
    )
    return choice.data, scan


def _central_ray(
    orbit: Orbit, middle_mm: np.ndarray, steps_mm: np.ndarray, rows: int, columns: int
) -> dict[str, float]:
    """Where the isocentre falls on the images, on average."""
    at = _pixels(orbit.matrices()[:, :, 3], middle_mm, steps_mm).mean(axis=0)
    found = {"axis_column": float(at[0] + (columns - 1) / 2)}
    if rows > 1 and not orbit.parallel:
        found["centre_row"] = float(at[1] + (rows - 1) / 2)
    return found


def _pixels(projected: np.ndarray, middle_mm: np.ndarray, steps_mm: np.ndarray) -> np.ndarray:
    """Columns and rows from the images' middle, of points that the matrices have projected."""
    return (projected[..., :2] / projected[..., 2:] - middle_mm) @ np.linalg.inv(steps_mm)


def _off_circle(
    orbit: Orbit, middle_mm: np.ndarray, steps_mm: np.ndarray, rows: int, columns: int
) -> float:
    """By how many pixels the mean circle misplaces points across the field of view."""
    sizes, to_axis = np.linalg.norm(steps_mm, axis=1), orbit.source_mm[:, 2].mean()
    to_detector = (orbit.source_mm - orbit.detector_mm)[:, 2].mean()
    zoom = 1 if orbit.parallel else to_detector / to_axis
    across, up = sizes * (columns, rows) / 3 / zoom
    x, y, z = np.array([[0, across, -across, 0], [0, 0, across, -across], [0, up, 0, -up]])
    points = np.stack([x, z, -y, np.ones(4)])
    stated = _pixels((orbit.matrices() @ points).transpose(0, 2, 1), middle_mm, steps_mm)
    cos, sin = (to(np.radians(orbit.gantry_deg))[:, None] for to in (np.cos, np.sin))
    scale = np.ones_like(cos * x) if orbit.parallel else to_detector / (to_axis - x * sin + y * cos)
    circle = np.stack([x * cos + y * sin, z + 0 * cos], axis=2) * scale[..., None] / sizes
    return float(np.abs(circle + stated[:, 0].mean(axis=0) - stated).max())
