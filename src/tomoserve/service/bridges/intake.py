"""Instances that arrive from a PACS become datasets, one for each series.

Whatever one request brings is a dataset before the sender is answered, so nothing that was
acknowledged can be lost. Once a series is quiet, a worker joins its datasets into one.
"""

import hashlib
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from tomoserve import io
from tomoserve.errors import InputError, LimitError
from tomoserve.io.dicom.instance import open_instance
from tomoserve.io.dicom.sniff import is_dicom
from tomoserve.service.bridges.config import QUIET_S
from tomoserve.service.bridges.holdings import searchable
from tomoserve.service.catalogue import Draft
from tomoserve.service.core import Service
from tomoserve.service.records import DatasetRecord, Record

CANNOT_UNDERSTAND = 0xC000
OTHER_STUDY = 0xC409


class Arrival(Record):
    """One series on its way to one preset, or to none."""

    owner: str
    preset: str | None
    series: str
    """A hash of its UIDs, which identify a patient to whoever can ask the PACS."""

    @property
    def name(self) -> str:
        return hashlib.sha256(repr((self.owner, self.preset, self.series)).encode()).hexdigest()


@dataclass(frozen=True)
class Receipt:
    """What became of one instance. `failure` is a DICOM status, and 0 where it is stored."""

    attributes: dict[str, str]
    failure: int = 0


def publish(service: Service, draft: Draft, owner: str, name: str) -> DatasetRecord:
    """Commit a folder of instances. What is no volume, such as a dose report, is kept too."""
    try:
        content = io.describe(io.read(draft.folder, limits=service.settings.limits.read_limits()))
        details: dict[str, Any] = {"content": content}
    except InputError as error:
        details = {"ambiguity": str(error), "candidates": getattr(error, "candidates", [])}
    return service.datasets.commit(draft, owner, name=name, details=details)


class Intake:
    """The instances of one request. Write each to `spool()`, `add` it, and `commit` them all."""

    def __init__(
        self, service: Service, owner: str, preset: str | None, study: str | None = None
    ) -> None:
        self.receipts: list[Receipt] = []
        self._service, self._owner, self._preset, self._study = service, owner, preset, study
        self._quiet_s = service.settings.presets[preset].quiet_s if preset else QUIET_S
        self._drafts: dict[Arrival, tuple[Draft, str]] = {}
        self._heard: dict[Arrival, float] = {}
        self._spare: Draft | None = None
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Remove what was not committed."""
        self._cleanup.close()

    def spool(self) -> Path:
        """Where to write the next instance."""
        if len(self.receipts) >= (most := self._service.settings.limits.files):
            raise LimitError(f"One request holds at most {most:,} instances. Send several.")
        self._service.store.require_room()
        return self._spare_draft().folder / "instance"

    def _spare_draft(self) -> Draft:
        if self._spare is None:
            self._spare = self._cleanup.enter_context(self._service.datasets.draft())
        return self._spare

    def add(self, path: Path) -> None:
        """File the instance with its series, or refuse it."""
        try:
            attributes = searchable(open_instance(path)) if is_dicom(path) else {}
        except InputError:
            attributes = {}
        if not attributes or self._study not in (None, attributes["StudyInstanceUID"]):
            path.unlink()
            self.receipts.append(
                Receipt(attributes, OTHER_STUDY if attributes else CANNOT_UNDERSTAND)
            )
            return
        uids = f"{attributes['StudyInstanceUID']}/{attributes['SeriesInstanceUID']}"
        series = hashlib.sha256(uids.encode()).hexdigest()
        arrival = Arrival(owner=self._owner, preset=self._preset, series=series)
        if arrival not in self._drafts:
            name = attributes["SeriesDescription"] or f"Series {attributes['SeriesNumber']}".strip()
            self._drafts[arrival], self._spare = (self._spare_draft(), name), None
        path.replace(self._drafts[arrival][0].folder / f"{attributes['SOPInstanceUID']}.dcm")
        self.receipts.append(Receipt(attributes))
        # A series is not quiet while a long request is still bringing more of it.
        if time.monotonic() > self._heard.get(arrival, 0) + self._quiet_s / 4:
            self._announce(arrival, None)

    def commit(self) -> list[str]:
        """Make the datasets, and return their ids."""
        ids = []
        for arrival, (draft, name) in self._drafts.items():
            self._announce(arrival, None)
            ids.append(publish(self._service, draft, self._owner, name).id)
            self._announce(arrival, draft.id)
        return ids

    def _announce(self, arrival: Arrival, dataset: str | None) -> None:
        self._heard[arrival] = time.monotonic()
        self._service.broker.call(
            "arrive",
            name=arrival.name,
            about=arrival.model_dump_json(),
            quiet=int(1000 * self._quiet_s),
            dataset=dataset,
        )
