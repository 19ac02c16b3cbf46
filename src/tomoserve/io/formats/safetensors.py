"""Trained networks in the safetensors format. Only the header is read here."""

import json

from tomoserve.data import Model
from tomoserve.errors import InputError
from tomoserve.io.errors import truncated
from tomoserve.io.limits import ReadLimits
from tomoserve.io.upload.byte_ranges import read_bytes
from tomoserve.io.upload.files import File

_HEADER_BYTES = 16 << 20


def is_model(file: File) -> bool:
    length = int.from_bytes(file.head[:8], "little")
    return file.head[8:10] in (b'{"', b"{}") and 2 <= length <= _HEADER_BYTES


def read_model(file: File, limits: ReadLimits) -> Model:
    if file.path is None:
        raise InputError(f"{file.name} is a model inside an archive. Send it on its own.")
    limits.check_decoded(file.name, file.size)
    length = int.from_bytes(file.head[:8], "little")
    if 8 + length > file.size:
        raise truncated(file.name)
    header = json.loads(read_bytes(file.source(), 8, length))
    metadata = header.pop("__metadata__", None) or {}
    if 8 + length + max((t["data_offsets"][1] for t in header.values()), default=0) > file.size:
        raise truncated(file.name)
    return Model(path=file.path, metadata={name: str(text) for name, text in metadata.items()})
