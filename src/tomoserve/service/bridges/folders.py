"""Paths within a `folder` peer, and datasets that are read where they lie in one.

Such a dataset is only a record: its folder in the file store stays empty, so neither deletion nor
retention can reach the peer's files.
"""

import hashlib
import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from tomoserve import io
from tomoserve.errors import InputError
from tomoserve.io.upload.files import is_stray
from tomoserve.service.bridges.config import FolderPeer
from tomoserve.service.bridges.links.errors import PeerError
from tomoserve.service.bridges.peers import find_source
from tomoserve.service.core import Service
from tomoserve.service.storage.contents import describe_or_explain
from tomoserve.service.storage.records import DatasetRecord, Record

_KEY = "in_place"


@contextmanager
def folder_errors() -> Iterator[None]:
    """Turn the file system's failures into `PeerError`, without the names that they quote."""
    try:
        yield
    except (FileNotFoundError, NotADirectoryError):
        raise PeerError("has nothing at that path", lasting=True) from None
    except OSError as error:
        lasting = isinstance(error, PermissionError)
        raise PeerError(f"cannot be used: {error.strerror}", lasting=lasting) from None


def within(peer: FolderPeer, path: str) -> Path:
    """Where `path` leads once its symbolic links are followed. It need not exist."""
    if not (root := Path(os.path.realpath(peer.root_dir))).is_dir():
        raise PeerError("is not there; check that its root_dir is mounted on this host")
    if not (found := Path(os.path.realpath(root / path))).is_relative_to(root):
        raise PeerError("is left by a symbolic link on that path", lasting=True)
    return found


@dataclass(frozen=True)
class Snapshot:
    """Files as they are at one moment."""

    files: int
    bytes: int
    content: str
    """Changes with the name, size or time of any file that a reader would take."""
    activity: str
    """Also changes with hidden files, such as those that rsync is still writing."""
    links: bool


def snapshot(paths: Sequence[Path]) -> Snapshot:
    """Of the files at and below `paths`. Links are not followed, and no file is opened."""
    content, activity = hashlib.sha256(), hashlib.sha256()
    files = size = links = 0
    pending = [(path, "") for path in paths]
    while pending:
        path, name = pending.pop()
        try:
            found = path.lstat()
            if stat.S_ISDIR(found.st_mode):
                pending += [(one, f"{name}/{one.name}") for one in sorted(path.iterdir())]
                continue
        except OSError:
            if is_stray(name):  # A temporary file that has been renamed, or a closed recycle bin.
                continue
            raise
        line = repr((name, found.st_size, found.st_mtime_ns)).encode()
        activity.update(line + str(found.st_ctime_ns).encode())
        if not is_stray(name):
            content.update(line)
            files, size = files + 1, size + found.st_size
            links += stat.S_ISLNK(found.st_mode)
    return Snapshot(files, size, content.hexdigest(), activity.hexdigest(), bool(links))


class _InPlace(Record):
    peer: str
    paths: list[str]
    """The input, and then the files beside it that it refers to."""
    content: str


def _checked(peer: FolderPeer, paths: Sequence[str]) -> tuple[Path, Snapshot]:
    with folder_errors():
        found = [within(peer, path) for path in paths]
        if (seen := snapshot(found)).links:
            raise PeerError("has a symbolic link in that folder; links are not read", lasting=True)
    return found[0], seen


def add_in_place(service: Service, owner: str, name: str, peer: FolderPeer, path: str) -> str:
    """The id of a new dataset for what the peer `name` has at `path`."""
    found, root = _checked(peer, [path])[0], within(peer, "")
    named = [found]
    if found.is_file():
        with suppress(InputError):  # The job's own reading of the file will say what is wrong.
            named += io.companions(found)
    paths = [os.path.relpath(one, root) for one in named]
    seen = _checked(peer, paths)[1]
    place = _InPlace(peer=name, paths=paths, content=seen.content)
    details = describe_or_explain(service, found) | {_KEY: place.model_dump()}
    with service.datasets.draft() as draft:
        size = seen.files, seen.bytes
        service.datasets.commit(draft, owner, name=found.name, details=details, elsewhere=size)
    return draft.id


def dataset_path(service: Service, dataset: DatasetRecord) -> Path:
    """Where to read a dataset. Refuses one in a peer's folder that has changed since its pull."""
    if _KEY not in dataset.details:
        return service.datasets.folder(dataset)
    place = _InPlace.model_validate(dataset.details[_KEY])
    peer = find_source(service.settings, dataset.owner, place.peer, "inputs")
    if not isinstance(peer, FolderPeer):
        raise InputError(f"The peer '{place.peer}' is no longer a folder. Pull again.", "inputs")
    try:
        path, seen = _checked(peer, place.paths)
    except PeerError as error:
        raise InputError(
            f"The input is read in place, and the peer '{place.peer}' {error}.", "inputs"
        ) from None
    if seen.content != place.content:
        raise InputError(
            f"The input has changed in the peer '{place.peer}' since it was pulled. Pull it again "
            "once it is complete.",
            "inputs",
        )
    return path
