"""What every request passes through: access, limits, the audit log, safe headers.

It stands before the routes and refuses by default, so a new route is closed until it is listed as
open here, and a stranger's body is never read.
"""

import asyncio
import math
import re
import time
from collections.abc import Collection

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from tomoserve.service.access.audit import AuditLog
from tomoserve.service.settings import Settings
from tomoserve.service.storage.records import is_id
from tomoserve_api.metrics import Metrics
from tomoserve_api.problems import Problem, problem_for
from tomoserve_api.security.access import LOCAL, SCOPE_KEY, Visit
from tomoserve_api.security.authentication import Gate, NotAdmitted
from tomoserve_api.security.cors import is_from_viewer
from tomoserve_api.security.origins import refuse_foreign_host, refuse_foreign_origin
from tomoserve_api.security.rates import Rates

_PUBLIC = frozenset({"/", "/docs", "/openapi.json", "/healthz", "/readyz", "/favicon.ico"})
_SIGNING_IN = {
    "/v1/session": ("POST", "DELETE"),
    "/v1/session/provider": ("GET", "POST"),
    "/v1/session/code": ("POST",),
}
_SILENCE_S = 120
# Enough to see an attack in the audit log, and too few to fill the disk with it.
_REFUSALS_AUDITED_PER_S = 5
# A DICOM UID, an index or a list of frames. A long bare number could be a patient's.
_NUMBERED = re.compile(r"[0-9]+(\.[0-9]+){3,}|[0-9]{1,4}(,[0-9]{1,4})*")
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; font-src 'self'; "
    "img-src 'self' blob: data:; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'"
)
_HEADERS = {
    b"content-security-policy": _POLICY.encode(),
    b"x-content-type-options": b"nosniff",
    b"referrer-policy": b"same-origin",
    b"cross-origin-resource-policy": b"same-origin",
    b"cache-control": b"no-store",
}
# Many DICOMweb clients send their password only when asked. Elsewhere this would make a browser
# show its own dialog over the page, and then add the key to other sites' requests. It has a header
# line of its own, since some clients read only one challenge from each.
_BASIC_CHALLENGE = (b"www-authenticate", b'Basic realm="tomoserve", charset="UTF-8"')


def is_open(method: str, path: str) -> bool:
    """Whether a request needs no key. None of these answers holds anyone's data."""
    return _is_public(path) or method in _SIGNING_IN.get(path, ())


def _is_public(path: str) -> bool:
    return path in _PUBLIC or path.startswith("/static/")


class Guard:
    """Plain ASGI middleware, which costs a request no extra task. `paths` are the routes'."""

    def __init__(
        self,
        app: ASGIApp,
        *,
        settings: Settings,
        gate: Gate,
        audit: AuditLog,
        metrics: Metrics,
        paths: Collection[str],
    ) -> None:
        self._app, self._settings, self._gate = app, settings, gate
        self._audit, self._metrics = audit, metrics
        self._words = {*settings.presets, *(step for path in paths for step in path.split("/"))}
        self._rates = Rates(settings.limits.requests_per_second)
        self._refusals = Rates(_REFUSALS_AUDITED_PER_S)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        began, answered, headers = time.perf_counter(), False, Headers(scope=scope)
        # The server has refused a Content-Length that is not a number.
        visit = Visit(self._settings.limits.json_bytes, int(headers.get("content-length", 0)))
        scope[SCOPE_KEY] = visit

        async def send_guarded(message: Message) -> None:
            nonlocal answered
            if message["type"] == "http.response.start":
                answered = True
                own = list(message.get("headers", ()))
                if message["status"] == 401 and scope["path"].startswith("/dicomweb/"):
                    own.insert(0, _BASIC_CHALLENGE)
                stated = {name for name, _ in own}
                message["headers"] = own + [h for h in _HEADERS.items() if h[0] not in stated]
                self._record(scope, visit, message["status"], time.perf_counter() - began)
            await send(message)

        try:
            await self._admit(scope, headers, visit)
            await self._app(scope, _limited(receive, visit), send_guarded)
        except Exception as error:
            if answered:
                raise  # The server cuts the connection, so the client sees that it is incomplete.
            if isinstance(error, NotAdmitted):
                visit.refused = error.person
            await problem_for(error).response()(scope, receive, send_guarded)
        return None

    async def _admit(self, scope: Scope, headers: Headers, visit: Visit) -> None:
        locked, needs_key = self._gate.locked, not is_open(scope["method"], scope["path"])
        if not locked:
            refuse_foreign_host(headers)
        if not (locked and needs_key) and not is_from_viewer(
            scope, self._settings.dicomweb_origins
        ):
            refuse_foreign_origin(headers, self._settings.allowed_hosts)
        if needs_key:
            visit.identity = await self._gate.identify(headers) if locked else LOCAL
            # Without keys all callers are one, and a shared rate would let each lock out the rest.
            caller = visit.identity.caller
            if caller and (wait := self._rates.wait_s(caller)):
                raise Problem(
                    429,
                    f"More than {self._settings.limits.requests_per_second:g} requests a second. "
                    "Slow down; follow a job's events instead of polling it.",
                    headers={"Retry-After": str(math.ceil(wait))},
                )

    def _record(self, scope: Scope, visit: Visit, status: int, seconds: float) -> None:
        route = getattr(scope.get("route"), "path", None)
        self._metrics.observe(scope["method"], route, status, seconds)
        if _is_public(scope["path"]) or (route == "/metrics" and status == 200):
            return
        who = visit.identity
        if (who is None or route is None) and self._refusals.wait_s(who.owner if who else ""):
            return
        stated = scope.get("path_params", {})
        named = {name: self._harmless(str(value)) for name, value in stated.items()}
        path = route or "/".join(map(self._harmless, scope["path"].split("/")[:12]))
        person = who.person if who else visit.refused
        self._audit.record(
            owner=who.owner if who else None,
            key=who.key_id if who else None,
            **({"person": person.name, "subject": person.subject} if person else {}),
            address=scope["client"][0] if scope.get("client") else None,
            action=f"{scope['method']} {path}",
            ids=named | visit.ids,
            status=status,
        )

    def _harmless(self, step: str) -> str:
        """A step of a path, unless it could be a name or a key that was put there by mistake."""
        known = step in self._words or is_id(step, "ds") or is_id(step, "job")
        return step if known or (len(step) <= 64 and _NUMBERED.fullmatch(step)) else "?"


def _limited(receive: Receive, visit: Visit) -> Receive:
    """`receive`, refusing a body that is too large or has stalled."""
    received, complete = 0, False

    async def limited() -> Message:
        nonlocal received, complete
        if complete:
            return await receive()
        visit.check_body(visit.declared_bytes)
        try:
            async with asyncio.timeout(_SILENCE_S):
                message = await receive()
        except TimeoutError:
            raise Problem(408, f"The body stalled for {_SILENCE_S} s. Send it again.") from None
        received += len(message.get("body", b""))
        complete = not message.get("more_body")
        visit.check_body(received)
        return message

    return limited
