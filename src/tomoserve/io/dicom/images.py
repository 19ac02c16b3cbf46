"""The frames of a file as single images, whether the file is classic or enhanced."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pydicom import Dataset

from tomoserve.io.dicom.headers import KEPT
from tomoserve.io.dicom.instance import Instance
from tomoserve.io.dicom.values import entry, number, numbers, text
from tomoserve.io.errors import reading

# The functional groups that hold what a classic image has at its top level.
_GROUPS = (
    "PixelMeasuresSequence",
    "PlanePositionSequence",
    "PlaneOrientationSequence",
    "PixelValueTransformationSequence",
    "FrameVOILUTSequence",
    "CTImageFrameTypeSequence",
    "CTXRayDetailsSequence",
    "CTAcquisitionDetailsSequence",
    "CTReconstructionSequence",
)
_PIXELS = (
    "SpecificCharacterSet",
    "SamplesPerPixel",
    "PhotometricInterpretation",
    "BitsAllocated",
    "PixelPaddingValue",
    "PixelPaddingRangeLimit",
    "SpacingBetweenSlices",
    "FrameType",
    "TemporalPositionIdentifier",
)
_TAGS = frozenset(int(entry(keyword)[0]) for keyword in (*KEPT, *_PIXELS))


@dataclass(eq=False)
class Image:
    """One frame of `instance`, with the attributes that apply to it."""

    instance: Instance
    frame: int
    header: Dataset

    def text(self, keyword: str) -> str:
        return text(self.header, keyword)

    def vector(self, keyword: str, count: int) -> tuple[float, ...] | None:
        found = numbers(self.text(keyword))
        return found if len(found) == count and max(map(abs, found)) < 1e9 else None

    @cached_property
    def position(self) -> tuple[float, ...] | None:
        return self.vector("ImagePositionPatient", 3)

    @cached_property
    def orientation(self) -> tuple[float, ...] | None:
        """The directions of a row and of a column, where they are unit vectors at right angles."""
        if (found := self.vector("ImageOrientationPatient", 6)) is None:
            return None
        a, b, c, d, e, f = found
        errors = (a * a + b * b + c * c - 1, d * d + e * e + f * f - 1, a * d + b * e + c * f)
        return found if max(map(abs, errors)) < 0.02 else None

    @cached_property
    def spacing(self) -> tuple[float, ...] | None:
        found = self.vector("PixelSpacing", 2)
        return found if found and min(found) > 1e-9 else None

    @property
    def is_localizer(self) -> bool:
        return "LOCALIZER" in (self.text("ImageType") + self.text("FrameType")).upper()

    @property
    def states_scale(self) -> bool:
        """Whether anything says what the stored values mean. Many CBCT scanners do not."""
        return any(map(self.text, ("RescaleSlope", "RescaleIntercept", "RescaleType")))

    @property
    def rescale(self) -> tuple[float, float]:
        slope = number(self.header, "RescaleSlope", 1.0) or 1.0
        return slope, number(self.header, "RescaleIntercept", 0.0)

    @property
    def padding(self) -> tuple[int, int] | None:
        """The lowest and the highest stored value that marks padding."""
        half = 32768 if number(self.header, "PixelRepresentation", 0) else 0
        stated = (self.text("PixelPaddingValue"), self.text("PixelPaddingRangeLimit"))
        # Writers mix up US and SS here, so the bits are read the way that the pixels are.
        ends = [(int(end) + half) % 65536 - half for end in stated if end]
        return (min(ends), max(ends)) if stated[0] else None


def images_of(instance: Instance) -> list[Image]:
    """Every frame of a grey-scale image. Frees the parts of the header that no one will read."""
    header = instance.header
    if not instance.frames or number(header, "SamplesPerPixel", 1) != 1:
        return []
    with reading(instance.path.name):
        shared = header.get("SharedFunctionalGroupsSequence") or ()
        own = header.get("PerFrameFunctionalGroupsSequence") or ()
        for tag in [tag for tag in header.keys() if int(tag) not in _TAGS]:  # noqa: SIM118
            del header[tag]
        if not shared and not own and len(instance.frames) == 1:
            return [Image(instance, 0, header)]
        common = dict(header.items()) | (_flatten(shared[0]) if shared else {})
        images = []
        for frame in range(len(instance.frames)):
            flat = Dataset(common | (_flatten(own[frame]) if own else {}))
            flat.ReferencedFrameNumber = frame + 1
            if not own and frame:  # the file's one position is that of its first frame
                flat.pop(entry("ImagePositionPatient")[0], None)
            images.append(Image(instance, frame, flat))
        return images


def _flatten(groups: Dataset) -> dict[Any, Any]:
    items = (item for name in _GROUPS for item in (groups.get(name) or ())[:1])
    return {tag: raw for item in items for tag, raw in item.items() if int(tag) in _TAGS}
