"""What a format's reader finds in a file, before anything is chosen or interpreted."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from tomoserve.data import Kind, Stack
from tomoserve.errors import InputError


@dataclass(frozen=True, kw_only=True, eq=False)
class Candidate:
    """One numeric array, with its axes as its writer meant them, and what is said about it."""

    file: str
    stack: Stack
    format: str
    key: str = ""
    """Its name within a file that can hold several."""
    kind: Kind | None = None
    """What the file says that it is. It is then never read as anything else."""
    likely: Kind | None = None
    """What it is taken for where the caller does not say."""
    as_scan: Mapping[str, Any] = field(default_factory=dict)
    """Fields of the `Scan`, if it is read as one."""
    as_volume: Mapping[str, Any] = field(default_factory=dict)
    """Fields of the `Volume`, if it is read as one."""
    aside: bool = False
    """Whether it is taken only when it is asked for by name."""
    picture: bool = False
    """Whether its format is one that previews and photos come in, too."""
    fault: InputError | None = None
    """Why it cannot be read. It is raised only if the array is chosen."""
    axis_order: str | None = None
    units: str = ""
    """The unit of its values, which matters for angles."""
    named_angles: tuple[float, ...] = ()
    """The angles in degrees that the names of its files give."""
    text: str | None = None
    """A word that the file states, such as the beam's shape. The stack is then empty."""
    notes: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return f"{self.file}/{self.key}" if self.key else self.file

    @property
    def long_axes(self) -> int:
        """How many of its axes are longer than one."""
        return sum(size > 1 for size in self.stack.shape)
