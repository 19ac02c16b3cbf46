"""The CPU and memory limits of a container or a systemd unit, under cgroup v1 and v2.

psutil and `os` report the whole host's. A limit on any enclosing group holds too, so each function
takes the tightest one.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_PROC = Path("/proc/self")


def cpu_quota() -> float:
    """Cores' worth of time that this process may use. Infinite where there is no quota."""

    def quota(group: Path) -> float:
        if (group / "cpu.max").exists():
            time, period = map(int, (group / "cpu.max").read_text().split())
        else:
            time, period = _number(group / "cpu.cfs_quota_us"), _number(group / "cpu.cfs_period_us")
        return time / period if time > 0 else math.inf

    return _tightest("cpu", quota)


def memory_limit() -> float:
    """Bytes that this process's group may hold. Infinite, or vast, where there is no limit."""
    return _tightest("memory", _memory_limit)


def memory_left() -> float:
    """Bytes until that limit. Cached files count as free, since the kernel drops them first."""

    def left(group: Path) -> float:
        stat = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        if (group / "memory.current").exists():
            used, prefix = _number(group / "memory.current"), ""
        else:
            used, prefix = _number(group / "memory.usage_in_bytes"), "total_"
        cached = sum(int(stat.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
        return max(0, _memory_limit(group) - used + cached)

    return min(memory_limit(), _tightest("memory", left))


def _memory_limit(group: Path) -> int:
    v2 = group / "memory.max"
    return _number(v2 if v2.exists() else group / "memory.limit_in_bytes")


def _number(path: Path) -> int:
    return int(path.read_text())


def _tightest(controller: str, read: Callable[[Path], float]) -> float:
    limit = math.inf
    with suppress(OSError, ValueError):  # Not Linux.
        for group in _groups(controller):
            with suppress(OSError, ValueError):  # No such file, or v2's word "max".
                limit = min(limit, read(group))
    return limit


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those above it, as far as they are mounted."""
    own = {}
    for line in (_PROC / "cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in (_PROC / "mountinfo").read_text(errors="replace").splitlines():
        _, _, _, root, mount, *_, kind, _, options = line.split(" ")
        if kind in own and (kind == "cgroup2" or controller in options.split(",")):
            # A container often has only its own group mounted, while its path is the host's.
            parts = own[kind].relative_to(root).parts if own[kind].is_relative_to(root) else ()
            yield from (Path(mount, *parts[:depth]) for depth in range(len(parts) + 1))
