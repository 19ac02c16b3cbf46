"""Methods, preprocessing steps and file formats by name: our own, and those of plugins.

A plugin is an installed package with entry points. Only these and our own lists say what is
imported; a job can only choose among the names.
"""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pkgutil import resolve_name
from typing import Any, TypeVar

log = logging.getLogger(__name__)
Item = TypeVar("Item")
_NAME = re.compile(r"[a-z][a-z0-9_]{0,39}")


@dataclass(frozen=True)
class Entry:
    """One entry point of a plugin."""

    kind: str
    name: str
    package: str
    version: str
    target: str
    """As `module` or `module:name`."""

    def __str__(self) -> str:
        return f"{self.kind} {self.name} ({self.package} {self.version})"


class Registry(Mapping[str, Item]):
    """Our own entries in their order, then those of the group `tomoserve.<kind>s` by name.

    One of our own is a `module:name`, or the item itself.
    `accept` takes an entry's name and object, and gives the item or raises. A plugin's entry that
    fails is left out and kept in `faults`; one of our own that fails is a bug, and raises.
    `reserved` are further names that no plugin may take.
    """

    def __init__(
        self,
        kind: str,
        own: Mapping[str, str | Item],
        accept: Callable[[str, Any], Item],
        *,
        reserved: tuple[str, ...] = (),
    ) -> None:
        self._items = {
            name: accept(name, resolve_name(target)) if isinstance(target, str) else target
            for name, target in own.items()
        }
        self.plugins: dict[str, Entry] = {}
        self.faults: dict[Entry, str] = {}
        taken = {letters(name) for name in (*own, *reserved)}
        rivals = defaultdict(list)
        for entry in _entries(kind):
            rivals[letters(entry.name)].append(entry)
        for spelling, entries in rivals.items():
            for entry in entries:
                if spelling in taken:
                    self._refuse(entry, "tomoserve itself uses this name")
                elif others := [other.package for other in entries if other is not entry]:
                    # Letting one win would make a job's result depend on the order of `sys.path`.
                    self._refuse(entry, f"{' and '.join(others)} uses this name too")
                elif not _NAME.fullmatch(entry.name):
                    self._refuse(entry, "a name is up to 40 lower-case letters, digits and _")
                else:
                    self._load(entry, accept)

    def _load(self, entry: Entry, accept: Callable[[str, Any], Item]) -> None:
        try:
            self._items[entry.name] = accept(entry.name, resolve_name(entry.target))
            self.plugins[entry.name] = entry
        except (Exception, SystemExit) as error:
            self._refuse(entry, fault_text(error))

    def _refuse(self, entry: Entry, fault: str) -> None:
        self.faults[entry] = fault
        log.warning("The plugin's %s is left out: %s", entry, fault)

    def __getitem__(self, name: str) -> Item:
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)


def letters(word: str) -> str:
    """What is left of a name or a choice without letter case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]", "", word).casefold()


def fault_text(error: BaseException) -> str:
    """The error's kind and first line."""
    first, _, _ = str(error).partition("\n")
    return f"{type(error).__name__}: {first}"


def plugin_names(kind: str) -> list[str]:
    """The names that plugins declare, without importing any."""
    return sorted({entry.name for entry in _entries(kind) if _NAME.fullmatch(entry.name)})


@cache
def _entries(kind: str) -> list[Entry]:
    entries = [
        Entry(kind, point.name, _normal(point.dist.name), point.dist.version, point.value)
        for point in metadata.entry_points(group=f"tomoserve.{kind}s")
        if point.dist
    ]
    return sorted(entries, key=lambda entry: (entry.name, entry.package))


def _normal(package: str) -> str:
    return re.sub(r"[^a-z0-9]+", "-", package.lower())
