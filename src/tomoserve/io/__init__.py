"""Reading and writing files. docs/formats.md lists the formats."""

from tomoserve.io import jobfile
from tomoserve.io.errors import Ambiguous
from tomoserve.io.formats import stored
from tomoserve.io.formats.images import png
from tomoserve.io.limits import ReadLimits
from tomoserve.io.metadata.summary import describe
from tomoserve.io.reader import companions, read, read_angles
from tomoserve.io.writer import output_format, write

__all__ = [
    "Ambiguous",
    "ReadLimits",
    "companions",
    "describe",
    "jobfile",
    "output_format",
    "png",
    "read",
    "read_angles",
    "stored",
    "write",
]
