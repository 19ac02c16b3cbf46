"""Fetching a job's inputs from peers."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

from tomoserve.errors import InputError, LimitError
from tomoserve.io.limits import size_text
from tomoserve.runtime.contract import Monitor
from tomoserve.service.bridges.config import DicomwebPeer, DimsePeer, FolderPeer, S3Peer, Source
from tomoserve.service.bridges.folders import add_in_place
from tomoserve.service.bridges.links.errors import PeerError
from tomoserve.service.bridges.metering import largest_instance
from tomoserve.service.bridges.peers import find_source
from tomoserve.service.core import Service
from tomoserve.spec.bridges import PullSpec
from tomoserve.spec.job import Job
from tomoserve_worker.bridges.exchange import audit

_STAGE = "pull"
Fetched = TypeVar("Fetched")


class _Download:
    """Writes instances into a folder, within the limits of an upload."""

    def __init__(self, service: Service, folder: Path, monitor: Monitor) -> None:
        self.count = self._bytes = 0
        self._service, self._folder, self._monitor = service, folder, monitor

    def begin(self) -> None:
        self.count += 1
        self._service.settings.limits.read_limits().check_count("The series", self.count)
        self._service.store.require_room()
        self.check()

    def check(self) -> None:
        """Raises if the job is cancelled."""
        self._monitor.progress(_STAGE, 0, 1)

    def write(self, data: bytes) -> None:
        self._bytes += len(data)
        if self._bytes > (most := self._service.settings.limits.upload_bytes):
            raise LimitError(f"The series is larger than this service's limit, {size_text(most)}.")
        with (self._folder / f"{self.count:06}.dcm").open("ab") as file:
            file.write(data)


def pull_inputs(service: Service, job: Job, owner: str, monitor: Monitor) -> Job:
    """`job` with a new dataset as the input of each role that it pulls, and has no input for."""
    inputs = dict(job.inputs)
    for role, series in job.pull.items():
        if not inputs.get(role):
            peer = find_source(service.settings, owner, series.peer, f"pull.{role}.peer")
            try:
                inputs[role] = _pull(service, owner, peer, series, role, monitor)
            except PeerError as error:
                raise InputError(f"The peer '{series.peer}' {error}.", f"pull.{role}") from None
    return job.model_copy(update={"inputs": inputs})


def _pull(
    service: Service, owner: str, peer: Source, wanted: PullSpec, role: str, monitor: Monitor
) -> str:
    from tomoserve.service.bridges.links.search import resolve
    from tomoserve_worker.bridges.s3_pull import pull_objects

    patiently = partial(_patiently, peer, wanted.peer, monitor)
    if isinstance(peer, FolderPeer):
        id = patiently(partial(add_in_place, service, owner, wanted.peer, peer, wanted.path or ""))
    elif isinstance(peer, S3Peer):
        check = partial(monitor.progress, _STAGE, 0, 1)
        id = pull_objects(service, owner, peer, wanted.path or "", patiently, check)
    else:
        found = partial(resolve, peer, wanted, f"pull.{role}")
        return patiently(lambda: _pull_series(service, owner, peer, found(), monitor))
    audit(service, owner, "pull", peer=wanted.peer, dataset=id)
    return id


def _patiently(peer: Source, name: str, monitor: Monitor, fetch: Callable[[], Fetched]) -> Fetched:
    deadline, wait_s = time.monotonic() + peer.pull_retry_s, 1
    while True:
        try:
            return fetch()
        except PeerError as error:
            if error.lasting or time.monotonic() + wait_s > deadline:
                raise
            monitor.warn(f"The peer '{name}' {error}. Trying again.")
        for _ in range(wait_s):
            time.sleep(1)
            monitor.progress(_STAGE, 0, 1)  # raises if the job is cancelled
        wait_s = min(2 * wait_s, 8)


def _pull_series(
    service: Service, owner: str, peer: DicomwebPeer | DimsePeer, series: PullSpec, monitor: Monitor
) -> str:
    from tomoserve.service.bridges.intake import publish
    from tomoserve_worker.bridges import dimse, moving, web

    with service.datasets.draft() as draft:
        download = _Download(service, draft.folder, monitor)
        if isinstance(peer, DicomwebPeer):
            web.retrieve(peer, series, download.begin, download.write)
        elif peer.retrieve == "move":
            moving.retrieve(
                service,
                peer,
                series,
                begin=download.begin,
                write=download.write,
                check=download.check,
            )
        else:
            most = largest_instance(service.settings)
            dimse.retrieve(peer, series, download.begin, download.write, most)
        if not download.count:
            raise PeerError("does not have that series; check both UIDs", lasting=True)
        publish(service, draft, owner, f"Pulled from {series.peer}")
    audit(service, owner, "pull", peer=series.peer, dataset=draft.id, instances=download.count)
    return draft.id
