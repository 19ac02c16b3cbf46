"""A job's events, as they happen."""

from collections import Counter
from collections.abc import AsyncIterator
from contextlib import aclosing
from typing import Annotated

from fastapi import APIRouter, Header, Request, Response
from sse_starlette import EventSourceResponse

from tomoserve_api.problems import Problem, responses
from tomoserve_api.routes.common import OwnJob
from tomoserve_api.security.access import Backend, Caller, Identity

router = APIRouter(tags=["jobs"])
_open_streams: Counter[Identity] = Counter()
_STALLED_S = 120
_EVENT = {
    "type": "object",
    "properties": {
        "id": {"type": "string"},
        "event": {"enum": ["state", "progress", "metrics", "preview", "slab", "warning"]},
        "data": {"type": "string", "contentMediaType": "application/json"},
    },
}
_STREAM = {
    "description": "Events `state`, `progress`, `metrics`, `preview`, `slab` and `warning`.",
    "content": {"text/event-stream": {"schema": _EVENT}},
}


@router.get(
    "/v1/jobs/{id}/events",
    response_class=Response,
    responses={200: _STREAM} | responses(404),
)
async def follow_job(
    request: Request,
    record: OwnJob,
    caller: Caller,
    service: Backend,
    after: Annotated[
        str, Header(alias="Last-Event-ID", pattern=r"^[0-9]{0,15}$", description="Resume after it.")
    ] = "",
) -> Response:
    """Server-sent events from the job's start. The stream ends with the job."""
    state, limit = request.app.state, service.settings.limits.streams
    if _open_streams[caller] >= limit:
        raise Problem(429, f"You have {limit:,} event streams open, which is the limit. Close one.")

    async def events() -> AsyncIterator[bytes]:
        _open_streams[caller] += 1
        state.metrics.streams.inc()
        try:
            async with aclosing(state.relay.follow(record.id, int(after or 0))) as followed:
                async for text in followed:
                    if not state.gate.still_admits(caller):
                        return
                    yield text
        finally:
            _open_streams[caller] -= 1
            state.metrics.streams.dec()

    return EventSourceResponse(events(), sep="\n", send_timeout=_STALLED_S)
