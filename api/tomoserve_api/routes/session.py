"""Signing a browser in and out."""

import time
from dataclasses import astuple
from typing import TYPE_CHECKING

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, ConfigDict, Field

from tomoserve_api.models import View
from tomoserve_api.offload import quick
from tomoserve_api.problems import Problem, responses
from tomoserve_api.security.access import LOCAL, Backend, Caller, Identity, stranger, visit_of
from tomoserve_api.security.authentication import COOKIE, SESSION_S, Gate, NotAdmitted

if TYPE_CHECKING:
    from tomoserve_api.security.provider import Provider

router = APIRouter(tags=["access"])
_FLOW_COOKIE = "tomoserve_sign_in"
_FLOW_S = 15 * 60


class SignIn(BaseModel):
    model_config = ConfigDict(extra="forbid")

    key: str = Field(max_length=256)


class Departure(BaseModel):
    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)

    page: str = Field(max_length=2048, pattern=r"^https?://[!-~]+$")
    """The page's own address, which the provider must know as a redirect URI."""


class Return(Departure):
    code: str = Field(max_length=8192, pattern=r"^[ -~]+$")
    state: str = Field(max_length=256, pattern=r"^[ -~]+$")


class Session(View):
    keys: bool
    """Whether this service asks who is calling."""
    owner: str
    person: str | None = Field(default=None, exclude_if=lambda name: name is None)
    """Your name at the sign-in provider, if you came through it."""


class SignInProvider(View):
    name: str | None
    """None where there is no provider."""


class SignInAddress(View):
    url: str


def _session(identity: Identity) -> Session:
    person = identity.person.name if identity.person else None
    return Session(keys=identity != LOCAL, owner=identity.owner, person=person)


def _set_cookie(request: Request, response: Response, name: str, value: str, age_s: int) -> None:
    origin = request.headers.get("origin", "")
    secure = request.scope["scheme"] == "https" or origin.startswith("https:")
    response.set_cookie(name, value, age_s, httponly=True, samesite="strict", secure=secure)


async def _open(request: Request, response: Response, identity: Identity) -> Session:
    visit_of(request).identity = identity
    if identity != LOCAL:
        token = await quick(request.app.state.gate.open_session, identity)
        _set_cookie(request, response, COOKIE, token, SESSION_S)
    return _session(identity)


def _provider(request: Request) -> "Provider":
    gate: Gate = request.app.state.gate
    if gate.provider is None:
        raise Problem(404, "This service has no sign-in provider. TOMOSERVE_OIDC sets one.")
    return gate.provider


@router.get("/v1/session")
async def get_session(caller: Caller) -> Session:
    """Who you are."""
    return _session(caller)


@router.post("/v1/session", responses=responses(400, 401, 413, 429, 503, 507))
async def sign_in(body: SignIn, request: Request, response: Response) -> Session:
    """Trade a key for a cookie that scripts cannot read. It lasts 12 hours."""
    gate: Gate = request.app.state.gate
    return await _open(request, response, gate.holder(body.key) if gate.locked else LOCAL)


@router.get("/v1/session/provider")
async def get_provider(service: Backend) -> SignInProvider:
    """The OpenID Connect provider through which people sign in."""
    return SignInProvider(name=service.settings.oidc.name if service.settings.oidc else None)


@router.post("/v1/session/provider", responses=responses(400, 404, 413, 503))
async def leave_for_provider(
    body: Departure, request: Request, response: Response
) -> SignInAddress:
    """Begin a sign-in: where to send the browser. A cookie ties the sign-in to that browser."""
    provider = _provider(request)
    from tomoserve_api.security.provider import Flow

    flow = Flow.new()
    _set_cookie(request, response, _FLOW_COOKIE, ".".join(astuple(flow)), _FLOW_S)
    return SignInAddress(url=await provider.address(flow, body.page))


@router.post("/v1/session/code", responses=responses(400, 401, 404, 413, 429, 503, 507))
async def return_from_provider(body: Return, request: Request, response: Response) -> Session:
    """End a sign-in: trade the provider's code for the session's cookie."""
    provider = _provider(request)
    from tomoserve_api.security.provider import Flow

    kept = request.cookies.get(_FLOW_COOKIE, "").split(".")
    if len(kept) != 3 or not all(kept) or kept[0] != body.state:
        raise stranger("This sign-in began in another window, or too long ago. Start again.")
    person = await provider.redeem(Flow(*kept), body.page, body.code)
    try:
        identity = request.app.state.gate.admit(person, time.time() + SESSION_S)
    except NotAdmitted:
        visit_of(request).refused = person
        raise
    response.delete_cookie(_FLOW_COOKIE, httponly=True, samesite="strict")
    return await _open(request, response, identity)


@router.delete("/v1/session", status_code=204, responses=responses(503))
async def sign_out(request: Request, response: Response) -> None:
    """End the cookie's session."""
    await quick(request.app.state.gate.close_session, request.headers)
    response.delete_cookie(COOKIE, httponly=True, samesite="strict")
