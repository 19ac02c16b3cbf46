"""A scan in a watched folder starts its preset's job once it has been quiet.

The folder is polled, since a network share sends no events. Quiet is timed on this worker's clock:
a file's own times may be years old, or those of another host. Every worker watches. The broker
remembers which scans have started, for longer than it keeps their jobs.
"""

import hashlib
import logging
import posixpath
import time
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from tomoserve.errors import InputError
from tomoserve.io.upload.files import is_stray
from tomoserve.service.bridges.config import FolderPeer, Watch
from tomoserve.service.bridges.folders import folder_errors, snapshot, within
from tomoserve.service.core import Service
from tomoserve.service.errors import OverQuota, QueueFull
from tomoserve.service.jobs.submission import submit
from tomoserve.spec.job import parse_job
from tomoserve_worker.bridges.exchange import audit

log = logging.getLogger(__name__)
_UNFINISHED = (".part", ".partial", ".filepart", ".crdownload", ".tmp")
_LONGEST_REST_S = 600


@dataclass
class _Entry:
    """What this worker last saw of one file or folder, with times on its monotonic clock."""

    modified: int
    activity: str
    since: float
    rests_until: float = 0


class Watcher:
    """Call `look` every `period_s`."""

    def __init__(self, service: Service, name: str, watch: Watch) -> None:
        self._service, self._name, self._watch = service, name, watch
        self._preset = service.settings.presets[name]
        peer = service.settings.peers[watch.peer]
        assert isinstance(peer, FolderPeer), "the settings refuse any other"
        self._peer = peer
        self._entries: dict[str, _Entry] = {}
        self.period_s = min(max(self._preset.quiet_s / 4, 0.1), 5)

    def look(self) -> None:
        with folder_errors():
            folder = within(self._peer, self._watch.path)
            results = within(self._peer, self._peer.results)
            scans = [path for path in sorted(folder.iterdir()) if self._is_scan(path, results)]
        self._entries = {p.name: self._entries[p.name] for p in scans if p.name in self._entries}
        for path in scans:
            try:
                self._look_at(path)
            except FileNotFoundError:  # Something in it was renamed while we looked.
                self._entries.pop(path.name, None)
            except OSError as error:
                if self._entries.get(path.name) != (closed := _Entry(0, "", 0)):
                    log.warning("a watched scan cannot be read: %s", error.strerror)
                self._entries[path.name] = closed

    def _is_scan(self, path: Path, results: Path) -> bool:
        name = path.name.lower()
        if is_stray(name) or name.endswith(_UNFINISHED) or results.is_relative_to(path):
            return False
        return fnmatchcase(name, self._watch.pattern.lower()) and not path.is_symlink()

    def _look_at(self, path: Path) -> None:
        now, entry = time.monotonic(), self._entries.get(path.name)
        modified = path.lstat().st_ctime_ns
        if entry and entry.modified == modified and now < entry.rests_until:
            return
        seen = snapshot([path])
        if not entry or (entry.modified, entry.activity) != (modified, seen.activity):
            self._entries[path.name] = _Entry(modified, seen.activity, time.monotonic())
        elif now - entry.since >= self._preset.quiet_s and self._is_complete(path):
            with suppress(QueueFull, OverQuota):  # It starts once there is room.
                if seen.files:
                    self._start(path.name, seen.content)
            # Walking thousands of old scans at every round would burden the file server.
            entry.rests_until = now + min((now - entry.since) / 4, _LONGEST_REST_S)

    def _is_complete(self, path: Path) -> bool:
        if not (last := self._watch.wait_for):
            return True
        inside = path.iterdir() if path.is_dir() else ()
        return any(fnmatchcase(one.name.lower(), last.lower()) for one in inside)

    def _start(self, name: str, content: str) -> None:
        watch, broker = self._watch, self._service.broker
        path = posixpath.join(watch.path, name)
        scan = hashlib.sha256(repr((self._name, watch.peer, path, content)).encode()).hexdigest()
        if broker.call("was_started", scan=scan):
            return
        fields: dict[str, Any] = self._preset.job.model_dump(mode="json", exclude_unset=True)
        fields["pull"] = fields.get("pull", {}) | {
            self._preset.role: {"peer": watch.peer, "path": path}
        }
        fields["label"] = f"{self._preset.job.label or self._name}: {name}"[:200]
        about, key, is_new = {"preset": self._name}, f"watch {scan}", True
        try:
            record, is_new = submit(
                self._service, parse_job(fields), watch.owner, idempotency_key=key, fingerprint=key
            )
            about["job"] = record.id
        except InputError as error:
            # The message may quote the scan's name, so only the field is logged. A refusal is
            # not remembered: it may be the workers or the settings that are mended.
            if self._entries[name].rests_until:
                return
            about["skipped"] = f"the job is refused ({error.field}); pull the scan to see why"
            log.warning("a watched scan starts no job: %s", about["skipped"], extra=about)
        else:
            broker.call("note_started", scan=scan)
        if is_new:
            audit(self._service, watch.owner, "preset", **about)
