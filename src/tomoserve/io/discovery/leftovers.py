"""Files of no known format that could have been the data."""

import math
from collections.abc import Sequence

from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.discovery.numbering import name_pattern
from tomoserve.io.upload.files import File

# A compressed image can be this much smaller than its pixels.
_LEAST_BYTES_A_PIXEL = 0.25
_SERIES = 8
_LISTED = 5
# Where a scanner's header or a list of angles would be.
_DESCRIPTIONS = (".log", ".xml", ".txt", ".csv")


def could_be_data(unread: Sequence[File], data: Candidate) -> tuple[str, ...]:
    """A warning that counts those named as the data's files are, or as large as the data."""
    groups: dict[tuple[str, ...], list[File]] = {}
    for file in unread:
        groups.setdefault((*name_pattern(file.name), file.suffix), []).append(file)
    own = (*name_pattern(data.file.replace("*", "0")), "." + data.file.rpartition(".")[2].lower())
    frame, whole = math.prod(data.stack.shape[-2:]), math.prod(data.stack.shape)
    rivals = [
        files
        for pattern, files in groups.items()
        if ("*" in data.file and pattern == own)
        or sum(file.size for file in files)
        >= (
            frame * len(files) * _LEAST_BYTES_A_PIXEL
            if len(files) >= _SERIES
            else max(whole, 1 << 16)
        )
    ]
    empty = [file.name for file in unread if not file.size and file.suffix in _DESCRIPTIONS]
    notes = tuple(f"{name} is empty, and was passed over." for name in empty[:_LISTED])
    if not rivals:
        return notes
    count, names = sum(map(len, rivals)), ", ".join(files[0].name for files in rivals[:_LISTED])
    what = "1 file that is" if count == 1 else f"{count} files that are"
    return (
        *notes,
        f"Read {data.name}, and passed over {what} damaged or of no known format, and could have "
        f"been the scan or a part of it: {names}{', ...' * (count > min(len(rivals), _LISTED))}.",
    )
