"""What a route may know about its request: who is calling, and the service that it calls."""

import math
from dataclasses import dataclass, field
from typing import Annotated

from fastapi import Depends, Request

from tomoserve.io.limits import size_text
from tomoserve.service.access.people import Person
from tomoserve.service.core import Service
from tomoserve_api.problems import Problem

SCOPE_KEY = "tomoserve.visit"


@dataclass(frozen=True)
class Identity:
    """The holder of a key, a person, or on an open service neither."""

    owner: str
    key_id: str | None = None
    person: Person | None = None
    ends: float = field(default=math.inf, compare=False)
    """When a person's token or session does, in seconds since 1970."""

    @property
    def caller(self) -> str | None:
        """Whom rates are counted for."""
        return f"person:{self.person.subject}" if self.person else self.key_id


LOCAL = Identity("local")


def stranger(detail: str) -> Problem:
    """The refusal of a caller who has not shown who they are."""
    return Problem(401, detail, headers={"WWW-Authenticate": 'Bearer realm="tomoserve"'})


@dataclass
class Visit:
    """What the guard and the route share about one request."""

    body_limit: int
    declared_bytes: int
    identity: Identity | None = None
    refused: Person | None = None
    """Someone whom the provider knows, and the settings do not admit."""
    ids: dict[str, str | list[str]] = field(default_factory=dict)

    def allow_body(self, limit: int) -> int:
        """Accept a body of up to `limit` bytes, and give its declared size."""
        self.body_limit = limit
        self.check_body(self.declared_bytes)
        return self.declared_bytes

    def check_body(self, size: int) -> None:
        if size > self.body_limit:
            raise Problem(
                413,
                f"The body is larger than this route's limit of {size_text(self.body_limit)}. "
                "Send less at a time, or ask the operator to raise the limit.",
            )


def visit_of(request: Request) -> Visit:
    visit: Visit = request.scope[SCOPE_KEY]
    return visit


def note(request: Request, **ids: str | list[str]) -> None:
    """Add the ids of what a request created or used to its entry in the audit log."""
    visit_of(request).ids.update(ids)


def caller_of(request: Request) -> Identity:
    identity = visit_of(request).identity
    assert identity is not None, "an open route has no caller"
    return identity


# FastAPI would send a plain function to a thread.
async def _identity(request: Request) -> Identity:
    return caller_of(request)


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


Caller = Annotated[Identity, Depends(_identity)]
Backend = Annotated[Service, Depends(_service)]
