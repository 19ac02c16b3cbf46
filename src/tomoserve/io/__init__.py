"""Reading and writing files. docs/formats.md lists the formats; `registry` says how to add one."""

from tomoserve.io import jobfile, picture, stored
from tomoserve.io.faults import Ambiguous
from tomoserve.io.limits import ReadLimits
from tomoserve.io.reader import companions, read, read_angles
from tomoserve.io.summary import describe
from tomoserve.io.writer import output_format, write

__all__ = [
    "Ambiguous",
    "ReadLimits",
    "companions",
    "describe",
    "jobfile",
    "output_format",
    "picture",
    "read",
    "read_angles",
    "stored",
    "write",
]
