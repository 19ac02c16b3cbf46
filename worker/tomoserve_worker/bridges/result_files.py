"""Delivering a result as a file or a folder, to a `folder` or an `s3` peer."""

import filecmp
import json
import os
import posixpath
import secrets
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from tomoserve import io
from tomoserve.service.bridges.config import FolderPeer
from tomoserve.service.bridges.folders import folder_errors, within
from tomoserve.service.bridges.links.errors import PathTaken
from tomoserve.service.core import Service
from tomoserve.service.storage.records import JobRecord
from tomoserve.service.storage.store import disk_errors, remove, sync, sync_tree


@dataclass(frozen=True)
class Export:
    """A result in its delivery's format. `warnings` say what that format loses."""

    path: Path
    warnings: list[str]

    def files(self, target: str) -> list[tuple[str, Path]]:
        """Each file, with its name if the whole is called `target`."""
        if self.path.is_file():
            return [(target, self.path)]
        found = sorted(filter(Path.is_file, self.path.rglob("*")))
        return [(f"{target}/{file.relative_to(self.path).as_posix()}", file) for file in found]


def _export_folder(service: Service, id: str, peer: str) -> Path:
    return service.store.job(id).exports / f"delivery-{peer}"


def export(service: Service, job: JobRecord, peer: str, path: str) -> Export:
    """Written once for all attempts, so that each knows by their bytes which files are ours."""
    folder, name = _export_folder(service, job.id, peer), posixpath.basename(path.rstrip("/"))
    if not folder.exists():
        source = service.results.path(job)
        service.store.require_room((source / io.stored.ARRAY).stat().st_size)
        draft = service.results.exports(job) / f".{secrets.token_hex(8)}"
        try:
            with disk_errors():
                slash = "/" if path.endswith("/") else ""
                warnings = io.write(io.stored.load(source), f"{draft}/data/{name}{slash}")
                (draft / "notes.json").write_text(json.dumps({"version": 1, "warnings": warnings}))
                sync_tree(draft)
                draft.rename(folder)
        finally:
            remove(draft)
    notes = json.loads((folder / "notes.json").read_bytes())
    return Export(folder / "data" / name, notes["warnings"])


def discard_export(service: Service, id: str, peer: str) -> None:
    remove(_export_folder(service, id, peer))


def copy_into(
    peer: FolderPeer, path: str, result: Export, id: str, check: Callable[[], None]
) -> None:
    """It appears whole or not at all, and never in the place of something else."""
    with folder_errors():
        parent, name = posixpath.split(path.rstrip("/"))
        target = within(peer, parent) / name
        drafts = target.with_name(f".tomoserve-{id}")
        remove(drafts)  # what a worker that died has left
        if os.path.lexists(target):
            if not _is_copy(target, result):
                raise PathTaken
            return
        drafts.mkdir(parents=True)
        try:
            draft = drafts / secrets.token_hex(8)
            for copy, file in result.files(str(draft)):
                check()
                Path(copy).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, copy)
            sync_tree(draft)
            _publish(draft, target)
            sync(target.parent)
        finally:
            remove(drafts)


def _is_copy(target: Path, result: Export) -> bool:
    return not target.is_symlink() and all(
        Path(copy).is_file() and filecmp.cmp(copy, file, shallow=False)
        for copy, file in result.files(str(target))
    )


def _publish(draft: Path, target: Path) -> None:
    # A link, unlike a rename, fails where the name is taken. Folders and some shares have none.
    with suppress(OSError):
        return os.link(draft, target)
    if os.path.lexists(target):
        raise PathTaken
    draft.rename(target)
    return None
