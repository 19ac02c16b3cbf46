"""Ends what the supervisor started, should the supervisor itself be killed.

Run as a script, with the paths to remove as arguments. Each line on standard input lists the
process groups that are alive; when the pipe closes, the last list is killed.
"""

import os
import shutil
import signal
import sys
from contextlib import suppress
from pathlib import Path


def main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    groups: list[str] = []
    for line in sys.stdin:
        groups = line.split()
    # First, while the broker still holds the data folder's lock against a new supervisor.
    for path in map(Path, sys.argv[1:]):
        shutil.rmtree(path, ignore_errors=True)
        with suppress(OSError):
            path.unlink()
    for group in groups:
        with suppress(OSError):
            os.killpg(int(group), signal.SIGKILL)


if __name__ == "__main__":
    main()
