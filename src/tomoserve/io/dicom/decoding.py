"""The stored values of one frame, in any transfer syntax in current use.

Every codec comes from imagecodecs, which raises on bad data. GDCM, the usual choice for lossless
JPEG, aborts the process instead.
"""

import struct
import zlib

import numpy as np
from pydicom import uid

from tomoserve.errors import InputError
from tomoserve.io.dicom.instance import Instance
from tomoserve.io.dicom.values import is_uid, number
from tomoserve.io.errors import reading

_JPEG = "1.2.840.10008.1.2.4."
_CODECS = {
    **dict.fromkeys((_JPEG + n for n in ("50", "51", "57", "70")), "jpeg8"),
    **dict.fromkeys((_JPEG + n for n in ("80", "81")), "jpegls"),
    **dict.fromkeys((_JPEG + n for n in ("90", "91", "201", "202", "203")), "jpeg2k"),
    "1.2.840.10008.1.2.5": "rle",
    "1.2.840.10008.1.2.1.98": "plain",
    "1.2.840.10008.1.2.8.1": "deflate",
}
LOSSY = frozenset(_JPEG + n for n in ("50", "51", "81", "91", "203"))
NATIVE = (
    uid.ExplicitVRLittleEndian,
    uid.ImplicitVRLittleEndian,
    uid.DeflatedExplicitVRLittleEndian,
    uid.ExplicitVRBigEndian,
)
SYNTAXES = (*NATIVE, *_CODECS)
_RETIRED = {_JPEG + str(n) for n in range(52, 67)} - set(_CODECS)


def check_decodable(instance: Instance) -> None:
    """Refuse, from the header alone, an image whose pixels cannot be decoded."""
    syntax = instance.syntax
    if instance.encapsulated and syntax not in _CODECS:
        name = f"{syntax.name} ({syntax})" if is_uid(syntax) else "that it declares"
        raise InputError(
            f"{instance.path.name} is in the transfer syntax {name}, which is "
            f"{'retired' if syntax in _RETIRED else 'not supported'}. Export the series "
            "uncompressed, or as JPEG Lossless, JPEG-LS or JPEG 2000."
        )
    if number(instance.header, "BitsAllocated", 0) not in (8, 16, 32) or 0 in instance.shape:
        raise InputError(f"{instance.path.name} does not hold pixels of 8, 16 or 32 bits.")


def decode(instance: Instance, frame: bytes) -> np.ndarray:
    """`frame` as integers `[row, column]`, with the bits above Bits Stored cleared."""
    header, shape = instance.header, instance.shape
    with reading(instance.path.name):
        size = int(number(header, "BitsAllocated", 16)) // 8
        codec = _CODECS[instance.syntax] if instance.encapsulated else "plain"
        order = ">" if instance.syntax == uid.ExplicitVRBigEndian else "<"
        pixels = _decode(codec, frame, shape, np.dtype(f"{order}u{size}"))
        pixels = pixels.astype(f"u{size}", copy=False).reshape(shape)
        if number(header, "PixelRepresentation", 0):
            pixels = pixels.view(f"i{size}")
        unused = 8 * size - int(number(header, "BitsStored", 8 * size))
        # Shifting up and down also extends the sign, which only JPEG 2000 does by itself.
        return (pixels << unused) >> unused if 0 < unused < 8 * size else pixels


def _decode(codec: str, frame: bytes, shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    count = shape[0] * shape[1]
    if codec == "plain":
        return np.frombuffer(frame, dtype, count)
    import imagecodecs

    if codec == "deflate":
        inflated = zlib.decompressobj(-zlib.MAX_WBITS).decompress(frame, count * dtype.itemsize)
        return np.frombuffer(inflated, dtype, count)
    if codec == "rle":
        segments, *starts = struct.unpack_from("<16I", frame)
        if segments != dtype.itemsize:
            raise ValueError
        pixels = np.zeros(count, dtype)
        for start, stop in zip(starts[:segments], [*starts[1:segments], len(frame)], strict=True):
            plane = imagecodecs.packbits_decode(frame[start:stop], out=count + 256)
            pixels = pixels << 8 | np.frombuffer(plane, np.uint8, count)
        return pixels
    # A decoder allocates what the stream declares, and fills in what a truncated one lacks.
    declared = _jpeg2000_shape(frame) if codec == "jpeg2k" else _jpeg_shape(frame)
    if declared != (*shape, 1) or (codec != "jpeg2k" and b"\xff\xd9" not in frame[-256:]):
        raise ValueError
    return getattr(imagecodecs, f"{codec}_decode")(frame)


def _jpeg_shape(frame: bytes) -> tuple[int, ...]:
    """Rows, columns and components in the frame header of a JPEG or JPEG-LS stream."""
    at = 2
    while True:
        while frame[at + 1] == 0xFF:
            at += 1
        marker, length = struct.unpack_from(">xBH", frame, at)
        if marker == 0xF7 or (marker >> 4 == 0xC and marker not in (0xC4, 0xC8, 0xCC)):
            return struct.unpack_from(">HHB", frame, at + 5)
        at += 2 + length


def _jpeg2000_shape(frame: bytes) -> tuple[int, ...]:
    """Rows, columns and components in the SIZ segment of a JPEG 2000 stream."""
    fields = struct.unpack_from(">8IH", frame, frame.index(b"\xff\x4f\xff\x51") + 8)
    width, height, left, top, tile_width, tile_height, _, _, components = fields
    if width * height > 4096 * tile_width * tile_height:  # each tile costs kilobytes of state
        raise ValueError
    return height - top, width - left, components
