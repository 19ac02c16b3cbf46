"""Who is calling: from a key, a provider's token, or the session that either opened."""

import base64
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

from starlette.datastructures import Headers
from starlette.requests import cookie_parser

from tomoserve.errors import TomoserveError
from tomoserve.service.access.keys import Key, Keys, digest, is_loopback
from tomoserve.service.access.people import Oidc, Person
from tomoserve.service.core import Service
from tomoserve.service.storage.broker import PREFIX, broker_errors
from tomoserve.service.storage.records import Record
from tomoserve_api.offload import quick
from tomoserve_api.problems import Problem
from tomoserve_api.security.access import LOCAL, Identity, stranger
from tomoserve_api.security.origins import refuse_foreign_origin
from tomoserve_api.security.rates import Rates

if TYPE_CHECKING:
    from tomoserve_api.security.provider import Provider

COOKIE = "tomoserve_session"
SESSION_S = 12 * 3600
# Each session stays in the broker's memory, which a script that signs in at every call would fill.
_SIGN_INS_PER_S = 10
_MOST_HEADERS = 4  # of one name, since each can cost the reading of a key's file
_WRONG_KEY = "The key is wrong or revoked. The operator makes one with: tomoserve keys create NAME"
_ENDED = "The session has ended. Sign in again."
_JWT = re.compile(r"[\w-]+\.[\w-]+\.[\w-]*", re.ASCII)


class _SessionRecord(Record):
    key_id: str = ""
    person: Person | None = None
    ends: float = 0


class Gate:
    """A session is a random token in a cookie, so no key or provider's token rests in a browser."""

    def __init__(self, service: Service) -> None:
        self._service, self._oidc = service, service.settings.oidc
        self._keys = Keys(service.settings.data_dir)
        self._sign_ins = Rates(_SIGN_INS_PER_S)
        self.provider = _provider(self._oidc) if self._oidc else None
        self._locked = bool(self._oidc) or not is_loopback(service.settings.host)

    @property
    def locked(self) -> bool:
        """Whether callers must be known. Once true it stays so, even if the keys vanish."""
        self._locked = self._locked or self._keys.in_use()
        return self._locked

    async def identify(self, headers: Headers) -> Identity:
        """The caller of a locked service, or a refusal."""
        # A gateway may add credentials of its own, so any valid one counts.
        sent = [secret.strip() for secret in _secrets(headers)]
        for secret in sent:
            if key := self._keys.verify(secret):
                return Identity(key.owner, key.id)
        refusal = None
        for secret in sent:
            if self.provider and _JWT.fullmatch(secret):
                try:
                    return self.admit(*await self.provider.bearer(secret))
                except Problem as problem:
                    refusal = refusal or problem
        if token := _token(headers):
            refuse_foreign_origin(headers, self._service.settings.allowed_hosts)
            return self._resume(await quick(self._session_record, token))
        if sent:
            hint = "A provider's token must be a signed JWT. " if self.provider else ""
            raise refusal or stranger(hint + _WRONG_KEY)
        wanted = "a key or your provider's token" if self.provider else "a key"
        raise stranger(f"This service needs {wanted}. Send it as 'Authorization: Bearer KEY'.")

    def holder(self, secret: str) -> Identity:
        return _holder(self._keys.verify(secret.strip()), _WRONG_KEY)

    def admit(self, person: Person, ends: float) -> Identity:
        """The identity of someone whom the provider vouches for, or a 403."""
        if not (owner := self._oidc and self._oidc.owner_of(person)):
            raise NotAdmitted(person)
        return Identity(owner, person=person, ends=ends)

    def still_admits(self, identity: Identity) -> bool:
        """For a response that lasts."""
        if identity == LOCAL:
            return not self.locked
        if identity.person:
            return time.time() < identity.ends
        return self._keys.active(identity.key_id or "") is not None

    def open_session(self, identity: Identity) -> str:
        if self._sign_ins.wait_s(identity.caller or ""):
            raise Problem(429, "You sign in too often. Keep the cookie, or send the key.")
        token = secrets.token_urlsafe(32)
        record = _SessionRecord(
            key_id=identity.key_id or "", person=identity.person, ends=time.time() + SESSION_S
        )
        with broker_errors():
            self._service.broker.redis.set(_session(token), record.model_dump_json(), ex=SESSION_S)
        return token

    def close_session(self, headers: Headers) -> None:
        if token := _token(headers):
            with broker_errors():
                self._service.broker.redis.delete(_session(token))

    def _session_record(self, token: str) -> _SessionRecord:
        with broker_errors():
            stored = self._service.broker.redis.get(_session(token))
        return _SessionRecord.model_validate_json(str(stored or "{}"))

    def _resume(self, session: _SessionRecord) -> Identity:
        if session.person is None:
            return _holder(self._keys.active(session.key_id), _ENDED)
        try:
            return self.admit(session.person, session.ends)
        except NotAdmitted:  # The settings have changed since.
            raise stranger(_ENDED) from None


class NotAdmitted(Problem):
    """The provider knows the person, and the settings give them no owner."""

    def __init__(self, person: Person) -> None:
        lack = "gives you no single owner here" if person.values else "is missing or unverified"
        super().__init__(
            403,
            f"Your provider knows you, but your claim '{person.claim}' {lack}. Ask the operator, "
            "who sets TOMOSERVE_OIDC__OWNER_CLAIM and TOMOSERVE_OIDC__OWNERS.",
        )
        self.person = person


def _provider(settings: Oidc) -> "Provider":
    try:
        from tomoserve_api.security.provider import Provider

        return Provider(settings)
    except ModuleNotFoundError:
        raise TomoserveError(
            "Sign-in through OpenID Connect needs an extra: pip install 'tomoserve[oidc]'"
        ) from None
    except OSError:
        raise TomoserveError("TOMOSERVE_OIDC__CA_FILE cannot be read as PEM.") from None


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
        raise stranger(refusal)
    return Identity(key.owner, key.id)
