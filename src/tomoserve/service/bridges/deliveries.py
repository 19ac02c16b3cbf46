"""A job's deliveries, as its owner sees and requests them."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, ConfigDict

from tomoserve.service.bridges.peers import check_recipient
from tomoserve.service.core import Service
from tomoserve.service.errors import Conflict, NotFound
from tomoserve.service.storage.records import JobRecord


class Delivery(BaseModel):
    """The sending of a job's result to one peer."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    peer: str
    state: Literal["waiting", "pending", "delivered", "failed"]
    """`waiting` for the job to succeed, then `pending` until it gets through or is given up."""
    attempts: int = 0
    error: str | None = None
    """Why the last attempt failed."""
    next_attempt: datetime | None = None
    finished: datetime | None = None
    path: str | None = None
    """Where the result goes within a folder or a bucket."""
    warnings: list[str] = []
    """What the format of that file loses."""


def of(job: JobRecord) -> list[Delivery]:
    """Those that the job names, then those requested since. A failed job has only webhooks'."""
    if job.state in ("failed", "cancelled"):
        return [Delivery(peer=peer, **fields) for peer, fields in job.deliveries.items()]
    state = {"state": "pending" if job.ended else "waiting"}
    named = dict.fromkeys((job.job or {}).get("deliver", ()), state)
    return [Delivery(peer=peer, **fields) for peer, fields in (named | job.deliveries).items()]


def request(service: Service, id: str, owner: str, peer: str) -> Delivery:
    """Send a job's result to `peer`: again if it was sent, and now if it is waiting to retry."""
    job = service.jobs.get(id, owner)
    if job.result is None:
        raise Conflict(f"Only a succeeded job can be sent; the state of this one is {job.state}.")
    check_recipient(service.settings, owner, peer, "peer", images=job.result.kind == "volume")
    if not (fields := service.broker.call("deliver", id=id, owner=owner, peer=peer)):
        raise NotFound("There is no job with that id.")
    return next(one for one in of(JobRecord.model_validate(fields)) if one.peer == peer)
