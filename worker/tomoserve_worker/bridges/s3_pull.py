"""Copying objects from a bucket into a dataset. A broken download goes on where it stopped."""

import posixpath
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tomoserve.io.upload.files import is_stray
from tomoserve.service.bridges.config import S3Peer
from tomoserve.service.bridges.intake import publish
from tomoserve.service.bridges.links.errors import PeerError
from tomoserve.service.core import Service
from tomoserve_worker.bridges.s3 import Listed, open_bucket


def pull_objects(
    service: Service,
    owner: str,
    peer: S3Peer,
    path: str,
    patiently: Callable[[Callable[[], Any]], Any],
    check: Callable[[], None],
) -> str:
    """The new dataset's id. `patiently` retries a call; `check` raises if the job is cancelled."""
    listed = patiently(lambda: _listing(service, peer, path))
    size = sum(found.size for found in listed.values())
    service.settings.limits.read_limits().check_bytes("The input", size)
    service.quotas.require(owner, size)
    service.store.require_room(size)
    with service.datasets.draft() as draft:
        pending = deque((draft.folder / name, found) for name, found in listed.items())
        # Each call has the peer's whole patience, and returns if it got any further.
        while pending:
            patiently(lambda: _fetch(peer, pending, check))
        if patiently(lambda: _listing(service, peer, path)) != listed:
            raise PeerError("changed the input while it was fetched", lasting=True)
        return publish(service, draft, owner, posixpath.basename(path) or peer.bucket).id


def _listing(service: Service, peer: S3Peer, path: str) -> dict[str, Listed]:
    """The objects at or below `path`, by their names in the dataset."""
    listed, limits = {}, service.settings.limits.read_limits()
    with open_bucket(peer) as bucket:
        for found in bucket.objects(path):
            name = found.path.removeprefix(path).lstrip("/") or posixpath.basename(path)
            steps = name.split("/")
            if {"", ".", ".."} & set(steps) or "\0" in name or name in listed:
                raise PeerError("has a key there that is no file's name", lasting=True)
            if not is_stray(name):
                listed[name] = found
                limits.check_count("The input", len(listed))
    if not listed:
        raise PeerError("has nothing at that path", lasting=True)
    if any(str(parent) in listed for name in listed for parent in Path(name).parents):
        raise PeerError("has a key there that names both a file and a folder", lasting=True)
    return listed


def _fetch(peer: S3Peer, pending: deque[tuple[Path, Listed]], check: Callable[[], None]) -> None:
    """Work `pending` off. Raises for a passing failure only if no byte came before it."""
    advanced = False
    try:
        with open_bucket(peer) as bucket:
            while pending:
                target, found = pending[0]
                target.parent.mkdir(parents=True, exist_ok=True)
                with target.open("ab") as file:
                    chunks = bucket.read(found, file.tell()) if file.tell() < found.size else ()
                    for chunk in chunks:
                        check()
                        if file.tell() + len(chunk) > found.size:
                            raise PeerError("sent more than it had listed", lasting=True)
                        file.write(chunk)
                        advanced = True
                    if file.tell() < found.size:
                        raise PeerError("broke off in the middle of a file")
                pending.popleft()
    except PeerError as error:
        if error.lasting or not advanced:
            raise
