"""Signing a browser in and out."""

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, ConfigDict, Field

from tomoserve_api.models import View
from tomoserve_api.offload import quick
from tomoserve_api.problems import responses
from tomoserve_api.security.access import LOCAL, Caller, Identity, visit_of
from tomoserve_api.security.authentication import COOKIE, SESSION_S, Gate

router = APIRouter(tags=["access"])


class SignIn(BaseModel):
    model_config = ConfigDict(extra="forbid")

    key: str = Field(max_length=256)


class Session(View):
    keys: bool
    """Whether this service asks for keys."""
    owner: str


def _session(identity: Identity) -> Session:
    return Session(keys=identity != LOCAL, owner=identity.owner)


@router.get("/v1/session")
async def get_session(caller: Caller) -> Session:
    """Who you are."""
    return _session(caller)


@router.post("/v1/session", responses=responses(400, 401, 413, 429, 503, 507))
async def sign_in(body: SignIn, request: Request, response: Response) -> Session:
    """Trade a key for a cookie that scripts cannot read. It lasts 12 hours."""
    gate: Gate = request.app.state.gate
    identity = visit_of(request).identity = gate.holder(body.key) if gate.locked else LOCAL
    if identity.key_id:
        origin = request.headers.get("origin", "")
        response.set_cookie(
            COOKIE,
            await quick(gate.open_session, identity.key_id),
            max_age=SESSION_S,
            httponly=True,
            samesite="strict",
            secure=request.scope["scheme"] == "https" or origin.startswith("https:"),
        )
    return _session(identity)


@router.delete("/v1/session", status_code=204, responses=responses(503))
async def sign_out(request: Request, response: Response) -> None:
    """End the cookie's session."""
    await quick(request.app.state.gate.close_session, request.headers)
    response.delete_cookie(COOKIE, httponly=True, samesite="strict")
