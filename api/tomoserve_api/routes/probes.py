"""Liveness, readiness and metrics."""

import os
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response

from tomoserve.service.errors import StorageFull
from tomoserve.service.storage.rights import check_rights
from tomoserve.service.storage.store import DISK_FULL
from tomoserve_api.metrics import MEDIA_TYPE
from tomoserve_api.models import View
from tomoserve_api.problems import Problem, responses
from tomoserve_api.routes.common import answer
from tomoserve_api.security.access import Backend

router = APIRouter(tags=["operation"])


class Health(View):
    status: Literal["ok"] = "ok"


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz")
async def check_health() -> Health:
    """This process answers."""
    return Health()


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz", responses=responses(503))
def check_readiness(
    service: Backend,
    exclude: Annotated[
        list[Literal["workers", "disk"]],
        Query(default_factory=list, description="Checks to leave out."),
    ],
) -> Health:
    """A job sent now would run: the broker takes it, the disk has room, and a worker lives."""
    try:
        check_rights(service.broker)
        workers = [worker for worker in service.workers.list() if worker.state != "draining"]
    except StorageFull as error:
        raise Problem(503, str(error)) from None
    if not os.access(service.store.root / "datasets", os.W_OK):
        raise Problem(503, "The data folder is missing or cannot be written. Check its mount.")
    if "disk" not in exclude and service.store.free_bytes() <= 0:
        raise Problem(503, DISK_FULL)
    if "workers" not in exclude and not workers:
        raise Problem(503, "No worker is alive. Jobs are accepted, and wait for one.")
    return Health()


@router.get("/metrics", response_class=Response, responses=answer("Prometheus text.", "text/plain"))
def get_metrics(request: Request) -> Response:
    """The queue, waits, run times, workers, devices and requests."""
    return Response(request.app.state.metrics.render(), media_type=MEDIA_TYPE)
