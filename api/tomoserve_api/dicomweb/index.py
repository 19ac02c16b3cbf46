"""Which series an owner has, over all their datasets and results.

The broker says at every request what exists and whose it is. Only what each of those holds, which
never changes, is remembered here.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from tomoserve.errors import InputError
from tomoserve.io.formats import stored
from tomoserve.service.bridges.holdings import Held, Holder, Manifest
from tomoserve.service.core import Service
from tomoserve.service.errors import NotFound
from tomoserve_api.offload import heavy, isolated
from tomoserve_api.problems import Problem


@dataclass(frozen=True)
class Share:
    """What one source holds of a series."""

    source: Holder
    position: int
    attributes: dict[str, str]
    count: int


@dataclass
class Series:
    """A series may lie in several sources, oldest first; the latest copy of an instance counts."""

    shares: list[Share] = field(default_factory=list)

    @property
    def attributes(self) -> dict[str, str]:
        return self.shares[-1].attributes

    def count(self) -> int:
        return self.shares[0].count if len(self.shares) == 1 else len(self.instances())

    def instances(self, uid: str | None = None) -> list[tuple[Holder, Held]]:
        """All in the order of their numbers, or the one with that UID."""
        found: dict[str, tuple[Holder, Held]] = {}
        for share in self.shares:
            with suppress(IndexError):  # deleted a moment ago
                held = _manifest(share.source).series[share.position].instances
                wanted = held if uid is None else held.keys() & {uid}
                found |= {name: (share.source, held[name]) for name in wanted}
        return sorted(
            found.values(), key=lambda one: int(one[1].attributes.get("InstanceNumber", 0))
        )


_known: dict[tuple[Path, str], dict[str, list[Share]]] = {}


async def series_of(service: Service, owner: str, uids: Sequence[str] = ()) -> list[Series]:
    """The owner's series, latest first; with `uids`, those of that study, or that one series."""
    key = service.store.root, owner
    known, unread = await heavy(_refresh, service, owner, _known.get(key, {}))
    for source in unread:
        try:
            known[source.id] = await isolated("convert", _read, source)
        except Problem as problem:
            if problem.status == 503:  # Remembering it as empty would hide it until a restart.
                raise
            known[source.id] = []  # One file that breaks its reader must not hide all the others.
    _known[key] = known
    return await heavy(_gather, known.values(), list(uids[:2]))


def _refresh(
    service: Service, owner: str, before: dict[str, list[Share]]
) -> tuple[dict[str, list[Share]], list[Holder]]:
    ids = service.broker.call("ids", owner=owner)
    known, unread = {}, []
    for id in (*ids["datasets"], *ids["jobs"]):
        known[id] = before.get(id, [])
        if id not in before and (source := _source(service, owner, id)):
            if (manifest := source.saved_manifest()) is None:
                unread.append(source)
            else:
                known[id] = _shares(source, manifest)
    return known, unread


def _source(service: Service, owner: str, id: str) -> Holder | None:
    """None for what holds no DICOM, and for a result that belongs to no study."""
    with suppress(NotFound, InputError, FileNotFoundError):
        if id.startswith("ds_"):
            dataset = service.datasets.get(id, owner)
            if dataset.details.get("content", {}).get("format", "dicom") == "dicom":
                limits = service.settings.limits.read_limits()
                return Holder.of_dataset(id, service.datasets.folder(dataset), limits)
        else:
            job = service.jobs.get(id, owner)
            if len(getattr(stored.load(folder := service.results.path(job)), "headers", ())):
                return Holder.of_result(id, folder, service.results.exports(job))
    return None


def _read(source: Holder) -> list[Share]:
    try:
        return _shares(source, source.manifest())
    except InputError:
        return []


def _shares(source: Holder, manifest: Manifest) -> list[Share]:
    listed = enumerate(manifest.series)
    return [Share(source, k, series.attributes, len(series.instances)) for k, series in listed]


@lru_cache(maxsize=32)
def _manifest(source: Holder) -> Manifest:
    try:
        return source.manifest()
    except InputError:
        return Manifest()


def _gather(sources: Iterable[list[Share]], uids: list[str]) -> list[Series]:
    found: dict[tuple[str, str], Series] = {}
    for shares in sources:
        for share in shares:
            key = share.attributes["StudyInstanceUID"], share.attributes["SeriesInstanceUID"]
            if list(key[: len(uids)]) == uids:
                found.setdefault(key, Series()).shares.append(share)
    return list(found.values())[::-1]
