"""Listing peers, and sending a result to one."""

from typing import Literal

from fastapi import APIRouter, Request
from pydantic import BaseModel, ConfigDict

from tomoserve.service.bridges import deliveries
from tomoserve.service.bridges.peers import can_pull, peers_of
from tomoserve.spec.bridges import PeerName
from tomoserve_api.models import View
from tomoserve_api.offload import quick
from tomoserve_api.problems import responses
from tomoserve_api.routes.common import OwnJob
from tomoserve_api.security.access import Backend, Caller, note

router = APIRouter(tags=["pacs"])


class Peer(View):
    """A PACS or a webhook. Its address and credentials are not shown."""

    name: str
    kind: Literal["dicomweb", "dimse", "webhook"]
    pull: bool
    """Whether a job can fetch a series from it."""


class PeerList(View):
    items: list[Peer]


class DeliveryRequest(BaseModel):
    model_config = ConfigDict(extra="forbid")

    peer: PeerName


@router.get("/v1/peers")
async def list_peers(caller: Caller, service: Backend) -> PeerList:
    """The peers that your jobs may name."""
    peers = peers_of(service.settings, caller.owner).items()
    return PeerList(items=[Peer(name=name, kind=p.kind, pull=can_pull(p)) for name, p in peers])


@router.post(
    "/v1/jobs/{id}/deliveries", status_code=202, responses=responses(400, 404, 409, 413, 422)
)
async def deliver_result(
    job: OwnJob, body: DeliveryRequest, request: Request, service: Backend
) -> deliveries.Delivery:
    """Send a succeeded job's result to a peer, or send it again. Follow it on the job."""
    note(request, peer=body.peer)
    return await quick(deliveries.request, service, job.id, job.owner, body.peer)
