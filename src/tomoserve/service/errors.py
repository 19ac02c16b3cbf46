"""Failures of the service, each with a meaning in HTTP."""

import errno

from tomoserve.errors import TomoserveError


class NotFound(TomoserveError):
    """There is no such thing, or it belongs to another owner."""


class Conflict(TomoserveError):
    """The thing is in use, or not yet in the state that the request needs."""


class QueueFull(TomoserveError):
    """The owner has as many unfinished jobs as the limits allow."""


class OverQuota(TomoserveError):
    """The owner would keep more than their storage quota allows."""


class Unavailable(TomoserveError):
    """The broker or the workers are absent. The same request can succeed later."""


class MissingRights(Unavailable):
    """The broker's access control list denies our user something that the service needs."""


class StorageFull(TomoserveError):
    """The data folder's disk, or the broker, has no room."""


def is_disk_full(error: BaseException) -> bool:
    """Whether `error`, or one that led to it, says that there is no room."""
    link: BaseException | None = error
    while link is not None:
        if isinstance(link, StorageFull):
            return True
        if isinstance(link, OSError) and link.errno in (errno.ENOSPC, errno.EDQUOT):
            return True
        link = link.__cause__ or link.__context__
    return False
