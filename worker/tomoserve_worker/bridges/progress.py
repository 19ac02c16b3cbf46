"""How much of a series a peer has confirmed, kept in the delivery's record."""

import hashlib
from collections.abc import Callable, Iterable
from typing import Literal

from pydantic import BaseModel


class _Saved(BaseModel):
    version: Literal[1] = 1
    subject: str
    stored: list[tuple[int, int]]
    """Runs of image indices, each as its start and its stop."""


class Progress:
    """Which of `total` images are stored. `save` takes the text that is `saved` the next time.

    `subject` names the series and the peer's address. What was saved for another counts for
    nothing: the operator may have corrected the address, or a new release may derive other UIDs.
    """

    def __init__(
        self, total: int, subject: str, saved: str | None, save: Callable[[str], None]
    ) -> None:
        self.total, self._save = total, save
        self._subject = hashlib.sha256(subject.encode()).hexdigest()[:16]
        earlier = _Saved.model_validate_json(saved) if saved else None
        self._runs = earlier.stored if earlier and earlier.subject == self._subject else []

    @property
    def stored(self) -> int:
        return sum(stop - start for start, stop in self._runs)

    def missing(self) -> list[int]:
        stored = {index for run in self._runs for index in range(*run)}
        return [index for index in range(self.total) if index not in stored]

    def confirm(self, indices: Iterable[int]) -> None:
        """Record that the peer holds these images, which were missing."""
        runs: list[tuple[int, int]] = []
        for start, stop in sorted([*self._runs, *((index, index + 1) for index in indices)]):
            if runs and runs[-1][1] == start:
                start = runs.pop()[0]
            runs.append((start, stop))
        self._runs = runs
        self._save(self.text())

    def text(self) -> str:
        return _Saved(subject=self._subject, stored=self._runs).model_dump_json()
