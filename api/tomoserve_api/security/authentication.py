"""Who is calling: from a key, or from the session that a key opened."""

import base64
import secrets
from collections.abc import Iterator
from contextlib import suppress

from starlette.datastructures import Headers
from starlette.requests import cookie_parser

from tomoserve.service.access.keys import Key, Keys, digest, is_loopback
from tomoserve.service.core import Service
from tomoserve.service.storage.broker import PREFIX, broker_errors
from tomoserve.service.storage.records import Record
from tomoserve_api.offload import quick
from tomoserve_api.problems import Problem
from tomoserve_api.security.access import LOCAL, Identity
from tomoserve_api.security.origins import refuse_foreign_origin
from tomoserve_api.security.rates import Rates

COOKIE = "tomoserve_session"
SESSION_S = 12 * 3600
# Each session stays in the broker's memory, which a script that signs in at every call would fill.
_SIGN_INS_PER_S = 10
_MOST_HEADERS = 4  # of one name, since each can cost the reading of a key's file
_WRONG_KEY = "The key is wrong or revoked. The operator makes one with: tomoserve keys create NAME"


class _SessionRecord(Record):
    key_id: str


class Gate:
    """A session is a random token in a cookie, so the key itself never rests in a browser."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._keys = Keys(service.settings.data_dir)
        self._sign_ins = Rates(_SIGN_INS_PER_S)
        self._locked = not is_loopback(service.settings.host)

    @property
    def locked(self) -> bool:
        """Whether a key is needed. Once true it stays so, even if the keys' folder vanishes."""
        self._locked = self._locked or self._keys.in_use()
        return self._locked

    async def identify(self, headers: Headers) -> Identity:
        """The caller of a locked service, or a 401."""
        # A gateway may add credentials of its own, so any valid one counts.
        sent = list(_secrets(headers))
        for secret in sent:
            if key := self._keys.verify(secret.strip()):
                return Identity(key.owner, key.id)
        if token := _token(headers):
            refuse_foreign_origin(headers, self._service.settings.allowed_hosts)
            key = self._keys.active(await quick(self._session_key, token))
            return _holder(key, "The session has ended. Sign in again.")
        if sent:
            raise _stranger(_WRONG_KEY)
        raise _stranger("This service needs a key. Send it as 'Authorization: Bearer KEY'.")

    def holder(self, secret: str) -> Identity:
        return _holder(self._keys.verify(secret.strip()), _WRONG_KEY)

    def still_admits(self, identity: Identity) -> bool:
        """For a response that lasts."""
        if identity == LOCAL:
            return not self.locked
        return self._keys.active(identity.key_id or "") is not None

    def open_session(self, key_id: str) -> str:
        if self._sign_ins.wait_s(key_id):
            raise Problem(429, "This key signs in too often. Keep the cookie, or send the key.")
        token = secrets.token_urlsafe(32)
        record = _SessionRecord(key_id=key_id).model_dump_json()
        with broker_errors():
            self._service.broker.redis.set(_session(token), record, ex=SESSION_S)
        return token

    def close_session(self, headers: Headers) -> None:
        if token := _token(headers):
            with broker_errors():
                self._service.broker.redis.delete(_session(token))

    def _session_key(self, token: str) -> str:
        with broker_errors():
            stored = self._service.broker.redis.get(_session(token))
        return _SessionRecord.model_validate_json(str(stored)).key_id if stored else ""


def _session(token: str) -> str:
    return f"{PREFIX}session:{digest(token)}"


def _token(headers: Headers) -> str | None:
    return cookie_parser(headers.get("cookie", "")).get(COOKIE)


def _secrets(headers: Headers) -> Iterator[str]:
    """Whatever could be a key, in order of precedence."""
    stated = [value.partition(" ") for value in headers.getlist("authorization")[:_MOST_HEADERS]]
    yield from (value for scheme, _, value in stated if scheme.lower() == "bearer")
    yield from headers.getlist("x-api-key")[:_MOST_HEADERS]
    for scheme, _, value in stated:
        if scheme.lower() == "basic":
            # Many DICOMweb clients can send nothing else. The password is the key.
            with suppress(ValueError):
                yield base64.b64decode(value).rpartition(b":")[2].decode()


def _holder(key: Key | None, refusal: str) -> Identity:
    if key is None:
        raise _stranger(refusal)
    return Identity(key.owner, key.id)


def _stranger(detail: str) -> Problem:
    return Problem(401, detail, headers={"WWW-Authenticate": 'Bearer realm="tomoserve"'})
