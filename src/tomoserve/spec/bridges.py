"""The parts of a job that involve a PACS. A job names a peer; only the settings hold addresses."""

from typing import Annotated

from pydantic import Field

from tomoserve.spec.base import Spec

PeerName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]*$", max_length=64)]
Uid = Annotated[str, Field(pattern=r"^[0-9]+(\.[0-9]+)*$", max_length=64)]


class PullSpec(Spec):
    """A series to fetch from a peer before the job runs."""

    peer: PeerName
    """Name of the peer in the service's settings."""
    study_uid: Uid
    """Study Instance UID."""
    series_uid: Uid
    """Series Instance UID."""
