"""The bytes and the metadata of held instances. Decoding runs in a helper process."""

import io
import math
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from pydicom import Dataset, FileMetaDataset, dcmwrite
from pydicom.filebase import DicomBytesIO
from pydicom.filewriter import write_file_meta_info
from pydicom.uid import UID

from tomoserve.errors import InputError
from tomoserve.io.dicom.decoding import LOSSY, check_decodable, decode
from tomoserve.io.dicom.derived import IMPLEMENTATION_UID, Derived
from tomoserve.io.dicom.images import images_of
from tomoserve.io.dicom.instance import Instance, open_instance
from tomoserve.io.dicom.sniff import PREAMBLE
from tomoserve.io.dicom.values import number, text
from tomoserve.io.errors import reading
from tomoserve.service.bridges.holdings import EXPLICIT, Held, Holder
from tomoserve_api.problems import Problem

Item = tuple[Holder, Held]
_BINARY = ("OB", "OD", "OF", "OL", "OV", "OW", "UN")


@lru_cache(maxsize=2)
def _derived(source: Holder) -> Derived:
    return source.derived()


def _open(item: Item) -> Instance:
    return open_instance(item[0].file(str(item[1].at)))


def files(items: Sequence[Item]) -> list[bytes]:
    """Each instance as a file in Explicit VR Little Endian."""
    return [
        _derived(source).file(int(held.at)) if source.is_result else _transcode((source, held))
        for source, held in items
    ]


def _transcode(item: Item) -> bytes:
    instance = _open(item)
    pixels = b"".join(_decoded(item[0], instance, range(len(instance.frames))))
    with reading("The instance"):
        dataset = Dataset()
        for element in _elements(instance.header):
            dataset.add(element)
        if pixels:
            wide = number(instance.header, "BitsAllocated", 16) > 8
            dataset.add_new("PixelData", "OW" if wide else "OB", pixels)
        if instance.syntax in LOSSY:
            dataset.LossyImageCompression = "01"
        dataset.file_meta = _meta(item[1], EXPLICIT)
        buffer = io.BytesIO()
        dcmwrite(buffer, dataset, enforce_file_format=True)
        return buffer.getvalue()


def _meta(held: Held, syntax: str) -> FileMetaDataset:
    meta = FileMetaDataset()
    meta.MediaStorageSOPClassUID = UID(held.attributes["SOPClassUID"])
    meta.MediaStorageSOPInstanceUID = UID(held.attributes["SOPInstanceUID"])
    meta.TransferSyntaxUID, meta.ImplementationClassUID = UID(syntax), IMPLEMENTATION_UID
    return meta


def lead_in(held: Held, start: bytes) -> bytes:
    """What a stored instance that begins with `start` lacks of a file's preamble and meta group."""
    if start[PREAMBLE : PREAMBLE + 4] == b"DICM":
        return b""
    buffer = DicomBytesIO()
    buffer.write(bytes(PREAMBLE) + b"DICM")
    if not start.startswith(b"\x02\x00"):
        write_file_meta_info(buffer, _meta(held, held.syntax))
    return buffer.getvalue()


def frames(item: Item, numbers: Sequence[int]) -> list[bytes]:
    """The frames of those numbers, counted from 1, uncompressed and little-endian."""
    source, held = item
    instance = None if source.is_result else _open(item)
    count = len(instance.frames) if instance else 1
    if not 1 <= min(numbers) <= max(numbers) <= count:
        raise Problem(404, f"The instance has {count} frames, counted from 1.")
    if instance is None:
        return [_derived(source).pixels(int(held.at))] * len(numbers)
    return _decoded(source, instance, [number - 1 for number in numbers])


def grey_frame(item: Item, frame: int) -> tuple[Dataset, np.ndarray, bool]:
    """The attributes that apply to a frame, its stored values, and whether the lowest is white."""
    (pixels,), (source, held) = frames(item, [frame]), item
    if source.is_result:
        header = _derived(source).header(int(held.at))
        return header, np.frombuffer(pixels, "<i2").reshape(header.Rows, header.Columns), False
    instance = _open(item)
    kind = text(instance.header, "PhotometricInterpretation")
    if kind == "PALETTE COLOR" or not (images := images_of(instance)):
        raise Problem(406, "Only grey-scale images are rendered. Retrieve the instance.")
    with instance.frame_reader() as file:
        stored = decode(instance, instance.frame(file, frame - 1))
    return images[frame - 1].header, stored, kind == "MONOCHROME1"


def _decoded(source: Holder, instance: Instance, indices: Sequence[int]) -> list[bytes]:
    if not indices:
        return []
    grey = number(instance.header, "SamplesPerPixel", 1) == 1
    try:
        source.limits.check_decoded("The instance", 2 * len(indices) * math.prod(instance.shape))
        check_decodable(instance)
        if instance.encapsulated and not grey:
            raise InputError("Compressed colour images are not decoded.")
    except InputError as error:
        raise Problem(406, f"{error} As it is stored, it comes with transfer-syntax=*.") from None
    with instance.frame_reader() as file:
        stored = (instance.frame(file, index) for index in indices)
        return [decode(instance, frame).tobytes() if grey else frame for frame in stored]


def metadata(items: Sequence[Item]) -> list[dict[str, Any]]:
    """Each instance's header in DICOM's JSON model, without binary values."""
    return [
        _json(
            _derived(source).header(int(held.at))
            if source.is_result
            else _open((source, held)).header
        )
        for source, held in items
    ]


def _elements(dataset: Dataset) -> list[Any]:
    """Those that can be parsed: one faulty value must not cost the whole instance."""
    elements = []
    for tag in sorted(dataset.keys()):
        with suppress(Exception):
            elements.append(dataset[tag])
    return elements


def _json(dataset: Dataset) -> dict[str, Any]:
    described: dict[str, Any] = {}
    for element in _elements(dataset):
        with suppress(Exception):
            if element.VR == "SQ":
                value = {"vr": "SQ", "Value": [_json(item) for item in element.value]}
            elif element.VR in _BINARY or len(element.VR) > 2 or not element.tag.element:
                continue
            elif element.keyword == "SpecificCharacterSet":
                value = {"vr": "CS", "Value": ["ISO_IR 192"]}
            else:
                value = element.to_json_dict(None, 0)
            if all(math.isfinite(v) for v in value.get("Value", ()) if isinstance(v, float)):
                described[f"{int(element.tag):08X}"] = value
    return described
