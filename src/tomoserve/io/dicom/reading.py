"""DICOM files as a `Volume`."""

import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tomoserve.data import Placement, Unit, Volume
from tomoserve.errors import InputError
from tomoserve.io.dicom.decoding import LOSSY, check_decodable, decode
from tomoserve.io.dicom.headers import Attributes, Headers, inherit
from tomoserve.io.dicom.images import Image, images_of
from tomoserve.io.dicom.instance import open_instance
from tomoserve.io.dicom.scaling import Scale
from tomoserve.io.dicom.series import ImageSet, choose
from tomoserve.io.dicom.sniff import is_dicom
from tomoserve.io.dicom.values import number
from tomoserve.io.limits import ReadLimits
from tomoserve.io.stacks import LazyStack, as_slice
from tomoserve.io.upload.files import File

EVEN_STEPS = 0.01
"""Steps within this share of their median count as even."""
UNTILTED_DEG = 0.1


class Slices(LazyStack):
    """The voxels of a series, decoded and rescaled one slice at a time."""

    def __init__(self, images: Sequence[Image], padding: float | None) -> None:
        super().__init__("The DICOM series", (len(images), *images[0].instance.shape), np.float32)
        self._images, self._padding = images, padding

    def _read(self, ranges: tuple[range, ...]) -> np.ndarray:
        out = np.empty([len(chosen) for chosen in ranges], np.float32)
        within = tuple(map(as_slice, ranges[1:]))
        images = enumerate(self._images[k] for k in ranges[0])
        for instance, frames in itertools.groupby(images, lambda pair: pair[1].instance):
            with instance.frame_reader() as file:
                for k, image in frames:
                    stored = decode(instance, instance.frame(file, image.frame))
                    out[k] = self._rescale(image, stored[within])
        return out

    def _rescale(self, image: Image, stored: np.ndarray) -> np.ndarray:
        values = Scale(*image.rescale).values(stored)
        if self._padding is None or not (ends := image.padding):
            return values
        # One value marks padding throughout, though each slice has a rescale of its own.
        return np.where((stored >= ends[0]) & (stored <= ends[1]), self._padding, values)


class _Records(Sequence[Attributes]):
    """Mending costs more than parsing, so it waits until a header is asked for."""

    def __init__(self, images: Sequence[Image]) -> None:
        self._images = images

    def __len__(self) -> int:
        return len(self._images)

    def __getitem__(self, index: Any) -> Any:
        image = self._images[index]
        record = inherit(image.header)
        if image.instance.syntax in LOSSY:
            record["LossyImageCompression"] = "01"
        return record


def read(files: Iterable[Path | File], series: str | None, limits: ReadLimits) -> Volume:
    """See `read_series`."""
    paths = [path for path in files if is_dicom(path)]
    stack = choose([image for path in paths for image in images_of(open_instance(path))], series)
    images = stack.images
    for instance in dict.fromkeys(image.instance for image in images):
        check_decodable(instance)
    if any(abs(value) > 1e20 for image in images for value in image.rescale):
        raise InputError("The rescale slope or intercept of this series is damaged.")
    padding = _padding(images)
    voxels = Slices(images, padding)
    limits.check_array(voxels.name, voxels.shape, 4)
    limits.check_decoded("A DICOM image", 4 * voxels.shape[1] * voxels.shape[2])
    spacing, placement = _spacing(stack), _placement(stack)
    if any(image.instance.syntax in LOSSY for image in images):
        stack.notes.append("The series is compressed with loss.")
    if not images[0].states_scale:
        stack.notes.append("The series states no rescale, so its values may not be in HU.")
    return Volume(
        voxels=voxels,
        spacing_mm=spacing,
        unit=_unit(images[0]),
        placement=placement,
        padding=padding,
        headers=Headers(_Records(images)),
        format="dicom",
        notes=tuple(stack.notes),
    )


def _padding(images: Sequence[Image]) -> float | None:
    marks = {(ends[0], image.rescale) for image in images if (ends := image.padding)}
    values = (float(Scale(*rescale).values(np.array(stored))) for stored, rescale in marks)
    return min(values, default=None)


def _unit(image: Image) -> Unit | None:
    stated = image.text("RescaleType").upper()
    if stated == "1/MM":
        return "1/mm"
    if not image.states_scale:
        return None
    # The standard has every original CT image in HU, whatever else some vendors write here.
    original = image.text("ImageType").upper().startswith("ORIGINAL")
    in_hu = stated in ("", "HU") or stated.startswith(("HOUN", "HU_")) or original
    return "HU" if in_hu and image.text("Modality") in ("CT", "") else None


def _placement(stack: ImageSet) -> Placement | None:
    if not stack.placed:
        return None
    a, b, c, d, e, f = stack.orientation or ()
    if not stack.images[0].orientation:
        stack.notes.append(
            "The images state no orientation: they are taken to be at right angles to the line of "
            "their positions, and left and right are not certain."
        )
    positions = np.array([image.position for image in stack.images])
    if len(positions) > 1:
        run = positions[-1] - positions[0]
        tilt = np.degrees(np.arccos(min(1.0, run @ stack.normal / np.linalg.norm(run))))
        if tilt > UNTILTED_DEG:
            stack.notes.append(f"The slices are tilted by {tilt:.1f} degrees against their stack.")
    return Placement(positions_mm=positions, x_direction=(a, b, c), y_direction=(d, e, f))


def _spacing(stack: ImageSet) -> tuple[float, float, float] | None:
    first = stack.images[0]
    if first.spacing is None:
        stack.notes.append("The series does not state its pixel spacing.")
        return None
    if stack.placed and len(stack.images) > 1:
        steps = np.diff(stack.heights())
        step = round(float(np.median(steps)), 7)
        if np.ptp(steps) > 2 * EVEN_STEPS * step:
            stack.notes.append(
                f"The slices are unevenly spaced, from {steps.min():.3g} to {steps.max():.3g} mm "
                "apart. If the scan was even, files are missing."
            )
    else:
        stated = (number(first.header, k, 0) for k in ("SpacingBetweenSlices", "SliceThickness"))
        step = next((abs(value) for value in stated if value), first.spacing[1])
    return step, first.spacing[0], first.spacing[1]
