"""What a DICOMweb peer is shown: a password, a fixed token, or a token from OAuth 2.0.

The client credentials grant is one POST. Authlib's httpx client would make it too, but keeps its
token to one client, and does not fetch another when the archive refuses one before its time.
"""

import json
import re
import threading
import time
from collections.abc import Generator
from functools import cache
from urllib.parse import quote_plus

import httpx

from tomoserve.service.bridges.config import DicomwebPeer, OAuthClient
from tomoserve.service.bridges.links import http
from tomoserve.service.bridges.links.errors import PeerError

_UNSTATED_LIFE_S = 300
_RENEW_BEFORE_S = 60


def credentials(peer: DicomwebPeer) -> httpx.Auth | None:
    if peer.oauth:
        return _Renewing(peer, peer.oauth)
    if peer.token:
        return _Bearer(peer.token.get_secret_value())
    if peer.username:
        return httpx.BasicAuth(peer.username, peer.password.get_secret_value())
    return None


class _Bearer(httpx.Auth):
    def __init__(self, token: str) -> None:
        self._token = token

    def auth_flow(self, request: httpx.Request) -> Generator[httpx.Request, httpx.Response]:
        request.headers["Authorization"] = f"Bearer {self._token}"
        yield request


class _Grant:
    """The token that all threads of this process use for one OAuth client."""

    def __init__(self) -> None:
        self.lock, self.token, self.renew_at = threading.Lock(), "", 0.0


@cache
def _grant_of(client: OAuthClient) -> _Grant:
    return _Grant()


class _Renewing(httpx.Auth):
    """Renews the token shortly before it expires, and once if the archive refuses it."""

    def __init__(self, peer: DicomwebPeer, client: OAuthClient) -> None:
        self._peer, self._client = peer, client

    def auth_flow(self, request: httpx.Request) -> Generator[httpx.Request, httpx.Response]:
        token = None
        for _ in range(2):
            token = self._token(refused=token)
            request.headers["Authorization"] = f"Bearer {token}"
            if (yield request).status_code != 401:
                return

    def _token(self, refused: str | None) -> str:
        grant = _grant_of(self._client)
        with grant.lock:
            if grant.token == refused or time.monotonic() >= grant.renew_at:
                now = time.monotonic()
                try:
                    grant.token, life_s = _request_token(self._peer, self._client)
                except PeerError as error:
                    message = f"has a token service that {error}"
                    raise PeerError(message, lasting=error.lasting) from None
                grant.renew_at = now + life_s - min(_RENEW_BEFORE_S, life_s / 2)
            return grant.token


def _request_token(peer: DicomwebPeer, client: OAuthClient) -> tuple[str, float]:
    """A token, and the seconds for which it holds."""
    form = {"grant_type": "client_credentials", "scope": client.scope, "audience": client.audience}
    secret, auth = client.client_secret.get_secret_value(), None
    if client.credentials_in == "body":
        form |= {"client_id": client.client_id, "client_secret": secret}
    else:  # RFC 6749, 2.3.1
        auth = httpx.BasicAuth(quote_plus(client.client_id), quote_plus(secret))
    stated = {name: value for name, value in form.items() if value}
    accept = {"Accept": "application/json"}
    with (
        http.connect(peer, auth) as web,
        web.stream("POST", str(client.token_url), data=stated, headers=accept) as response,
    ):
        if response.status_code in (400, 401):
            raise PeerError("refuses us; check client_id, client_secret and scope", lasting=True)
        http.require(response, (200,))
        body = http.body_of(response)
    try:
        answer = json.loads(body)
        if re.fullmatch(r"[!-~]+", answer["access_token"]):
            return answer["access_token"], float(answer.get("expires_in") or _UNSTATED_LIFE_S)
    except (ValueError, TypeError, KeyError, RecursionError):
        pass
    raise PeerError("gave no token; check its token_url", lasting=True)
