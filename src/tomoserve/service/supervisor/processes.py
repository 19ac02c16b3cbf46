"""Child processes that are started again when they die, and never outlive us."""

import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

log = logging.getLogger(__name__)
_LONGEST_PAUSE_S = 5.0


class Child:
    """A command in a process group of its own, which Ctrl-C at the terminal does not reach."""

    def __init__(self, name: str, command: Sequence[str], **options: Any) -> None:
        self.name = name
        self.command = command
        self._launch = lambda: subprocess.Popen(
            self.command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            start_new_session=True,
            **options,
        )
        self.process: subprocess.Popen[bytes] | None = None
        self.due = 0.0
        self._pause_s = 0.0

    def start(self) -> None:
        self.process = self._launch()
        log.info("started", extra={"child": self.name, "child_pid": self.process.pid})

    def bury(self) -> int:
        """Kill whatever is left of its group, and return its exit status."""
        assert self.process is not None
        with suppress(OSError):
            os.killpg(self.process.pid, signal.SIGKILL)
        status, self.process = self.process.wait(), None
        # One that was killed comes back at once; one that gives up by itself, ever more slowly.
        self._pause_s = min(2 * self._pause_s + 0.25, _LONGEST_PAUSE_S) if status > 0 else 0.0
        self.due = time.monotonic() + self._pause_s
        return status


class Family:
    """The children, and the reaper that knows of them."""

    def __init__(self, leftovers: Iterable[Path]) -> None:
        script = Path(__file__).with_name("reaper.py")
        self._reaper = subprocess.Popen(
            [sys.executable, "-I", "-S", script, *leftovers],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            start_new_session=True,
            bufsize=0,
        )
        self.children: list[Child] = []

    def add(self, child: Child) -> None:
        self.children.append(child)
        child.start()
        self._tell_reaper()

    def tend(self) -> dict[str, int]:
        """Restart the dead. Returns the exit status of each that has died since the last call."""
        died = {}
        for child in self.children:
            if child.process is not None and child.process.poll() is not None:
                died[child.name] = child.bury()
                self._tell_reaper()
                log.warning("ended", extra={"child": child.name, "status": died[child.name]})
            elif child.process is None and time.monotonic() >= child.due:
                child.start()
                self._tell_reaper()
        return died

    def stop(self, signals: Mapping[Child, int], wait_s: float, hurry: Callable[[], bool]) -> None:
        """Signal each; kill what is still there after `wait_s`, or once `hurry` is true."""
        running = {child: child.process for child in signals if child.process is not None}
        for child, process in running.items():
            process.send_signal(signals[child])
        deadline = time.monotonic() + wait_s
        while any(process.poll() is None for process in running.values()):
            if hurry() or time.monotonic() > deadline:
                break
            time.sleep(0.02)
        for child in running:
            child.bury()
        self._tell_reaper()

    def close(self) -> None:
        self._reaper.communicate()

    def _tell_reaper(self) -> None:
        groups = (str(child.process.pid) for child in self.children if child.process)
        assert self._reaper.stdin is not None
        with suppress(BrokenPipeError):
            self._reaper.stdin.write(f"{' '.join(groups)}\n".encode())
