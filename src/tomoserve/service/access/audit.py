"""The audit log: who read or changed what, as JSON lines in the data folder."""

import itertools
import json
import logging
import queue
import socket
import threading
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

FORMAT_VERSION = 1
_log = logging.getLogger(__name__)


class AuditLog:
    """Appends to `audit/<day>.<host>.jsonl`, from a thread so that a slow disk delays no request.

    Each host has its own file, since appends from two hosts to one NFS file can interleave.
    """

    def __init__(self, data_dir: Path) -> None:
        self._folder = data_dir / "audit"
        self._entries: queue.SimpleQueue[dict[str, Any] | None] = queue.SimpleQueue()
        self._writer = threading.Thread(target=self._drain, name="audit", daemon=True)
        self._writer.start()

    def record(self, *, owner: str | None, action: str, **details: Any) -> None:
        """Note that `owner` did `action`. `details` hold ids, never labels or patient details."""
        time = datetime.now(UTC).isoformat(timespec="milliseconds")
        self._entries.put(
            {"version": FORMAT_VERSION, "time": time, "owner": owner, "action": action, **details}
        )

    def close(self) -> None:
        """Write what is pending, and stop."""
        self._entries.put(None)
        self._writer.join()

    def _drain(self) -> None:
        while True:
            batch = [self._entries.get()]
            batch += [self._entries.get() for _ in range(self._entries.qsize())]
            for day, entries in itertools.groupby(filter(None, batch), lambda e: e["time"][:10]):
                self._append(day, "".join(json.dumps(entry) + "\n" for entry in entries))
            if None in batch:
                return

    def _append(self, day: str, lines: str) -> None:
        try:
            self._folder.mkdir(exist_ok=True)
            with (self._folder / f"{day}.{socket.gethostname()}.jsonl").open("ab+") as file:
                # A write that a full disk cut short must not spoil the next entry too.
                if file.tell():
                    file.seek(-1, 2)
                    lines = lines if file.read(1) == b"\n" else "\n" + lines
                file.write(lines.encode())
        except OSError as error:
            _log.error("Cannot write the audit log (%s). Its entries: %s", error.strerror, lines)
