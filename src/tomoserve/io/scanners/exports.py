"""What the vendors' modules are given, and what they give back."""

import os
import posixpath
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from tomoserve.data import Scan, Volume
from tomoserve.errors import InputError
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.upload.files import File, Upload, is_stray, leaves_upload

PLAINLY = (
    "To read the images without their header, name them with the read option 'array', and state "
    "the geometry."
)


class NoProjections(InputError):
    """A header came without the images that it describes."""


@dataclass(frozen=True)
class Export:
    """One scan, not yet opened. Those of a higher `rank` are read only if there is no other."""

    name: str
    open: Callable[[], Scan | Volume]
    kind: Literal["scan", "volume"] = "scan"
    rank: int = 0
    takes_array: bool = False
    """Whether it goes with any array that the job names."""


@dataclass
class Source:
    """An upload, with the job's choices and a way to find the plain arrays in some files."""

    upload: Upload
    arrays: Callable[[Sequence[File]], list[Candidate]]
    array: str | None = None
    axis_order: str | None = None

    @cached_property
    def folders(self) -> dict[str, dict[str, File]]:
        """The files that were given, by folder and last name."""
        folders: dict[str, dict[str, File]] = {}
        for file in self.upload.files:
            folder, base = posixpath.split(file.name)
            folders.setdefault(folder, {})[base] = file
        return folders

    def beside(self, header: File, wanted: Callable[[str], object], below: str = "") -> list[File]:
        """The files with a `wanted` last name in the header's folder, or in the one `below` it.

        A header that was given alone is joined by its neighbours on disk.
        """
        folder = posixpath.normpath(posixpath.join(posixpath.dirname(header.name), below))
        if leaves_upload(folder):
            return []
        given = self.folders.get("" if folder == "." else folder, {})
        found = [file for base, file in given.items() if wanted(base)]
        path = (self.upload.root / folder).resolve() if header.path and not found else None
        if path and path.is_dir() and not self.upload.folders.isdisjoint((path, *path.parents)):
            with os.scandir(path) as entries:
                names = sorted(one.name for one in entries if wanted(one.name))
            self.upload.limits.check_count(header.name, len(names))
            references = (posixpath.join(below, name) for name in names if not is_stray(name))
            how = "a symbolic link"
            followed = (self.upload.follow(header, one, how, exact=True) for one in references)
            found = [file for file in followed if file]
        return found


def cannot(header: File, what: str) -> InputError:
    """The refusal of a scan that its header declares to be of a kind that is not read."""
    return InputError(f"{header.name} describes {what}, which is not read. {PLAINLY}")
