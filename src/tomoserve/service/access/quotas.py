"""How much each owner may keep in the file store."""

from collections.abc import Mapping
from typing import Any

from tomoserve.io.limits import size_text
from tomoserve.service.access.limits import Limits
from tomoserve.service.errors import OverQuota
from tomoserve.service.storage.broker import Broker


class Quotas:
    """Datasets count with their files, and jobs with their result's array from submission on."""

    def __init__(self, broker: Broker, limits: Limits, by_owner: Mapping[str, int]) -> None:
        self._broker, self._default, self._by_owner = broker, limits.storage_bytes, by_owner

    def of(self, owner: str) -> int | None:
        """In bytes; None where there is no quota."""
        return self._by_owner.get(owner.lower(), self._default)

    def require(self, owner: str, size: int, job: str | None = None) -> None:
        """Raise `OverQuota` unless `size` more bytes fit. With a `job`, they are kept for it."""
        if (quota := self.of(owner)) is not None:
            self.check(self._broker.call("reserve", owner=owner, size=size, quota=quota, id=job))

    @staticmethod
    def check(reply: Any) -> None:
        """Raise `OverQuota` if that is what an operation has answered."""
        if over := reply and reply.get("over_quota"):
            size, used, quota = (size_text(over[name]) for name in ("size", "used", "quota"))
            raise OverQuota(
                f"This needs {size}, and you use {used} of your storage quota of {quota}. Delete "
                "jobs or datasets, or ask the operator for more."
            )
