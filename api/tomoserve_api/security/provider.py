"""The OpenID Connect provider: its documents, its tokens, and the code flow with PKCE.

Authlib words the requests and checks ID tokens, and joserfc the signatures. Authlib's own HTTP
client is not used, since it is leaving httpx.
"""

import asyncio
import logging
import math
import secrets
import ssl
import time
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote_plus

import httpx
from authlib.oauth2.rfc6749.parameters import prepare_grant_uri, prepare_token_request
from authlib.oauth2.rfc7636 import create_s256_code_challenge
from authlib.oidc.core import CodeIDToken
from joserfc import jwt
from joserfc.errors import ClaimError, ExpiredTokenError, InvalidKeyIdError, JoseError
from joserfc.jwk import KeySet
from joserfc.jws import JWSRegistry
from pydantic import BaseModel

from tomoserve.service.access.people import Oidc, Person, is_protected
from tomoserve_api.problems import Problem
from tomoserve_api.security.access import stranger

_log = logging.getLogger(__name__)
_TIMEOUT_S = 10
_CLOCK_SKEW_S = 30
_FRESH_S, _STALE_S = 600, 86_400
_PAUSE_S = 5  # between fetches, which any stranger's token can ask for
# Only public-key signatures: with HMAC, whoever knows the published key could sign.
_SIGNATURES = JWSRegistry(
    algorithms=[f"{kind}{bits}" for kind in ("RS", "PS", "ES") for bits in (256, 384, 512)],
    strict_check_header=False,
)
_SIGNATURES.max_header_length = 16_384  # Some providers put their certificates there.
_WRONG_CLAIM = {
    "iss": "The token is from another issuer than this service's provider.",
    "aud": "The token is for another audience than this service.",
}


class _Metadata(BaseModel):
    issuer: str
    authorization_endpoint: str
    token_endpoint: str
    jwks_uri: str
    token_endpoint_auth_methods_supported: list[str] = ["client_secret_basic"]


@dataclass(frozen=True)
class _Published:
    metadata: _Metadata
    keys: KeySet
    fetched: float


@dataclass(frozen=True)
class Flow:
    """The secrets of one sign-in, which the browser's cookie keeps while it is at the provider."""

    state: str
    nonce: str
    verifier: str

    @classmethod
    def new(cls) -> "Flow":
        return cls(*(secrets.token_urlsafe(32) for _ in range(3)))


class Provider:
    """Nothing is fetched before it is needed, so keys work while the provider is away."""

    def __init__(self, settings: Oidc) -> None:
        self._settings = settings
        self._tls = ssl.create_default_context(cafile=settings.ca_file)
        self._published: _Published | None = None
        self._fetching = asyncio.Lock()
        self._tried, self._fault = -math.inf, ""

    async def bearer(self, text: str) -> tuple[Person, float]:
        """The person of a token that a script sent, and the time at which it ends."""
        token = await self._verified(text, self._settings.audience or self._settings.client_id)
        if "events" in token.claims:  # Signed like an ID token, but it announces a logout.
            raise stranger("The token is neither an access token nor an ID token.")
        return self._settings.person(token.claims), token.claims["exp"] + _CLOCK_SKEW_S

    async def address(self, flow: Flow, page: str) -> str:
        """Where a browser signs in, to be sent back to `page`."""
        return str(
            prepare_grant_uri(
                (await self._documents()).metadata.authorization_endpoint,
                self._settings.client_id,
                "code",
                redirect_uri=page,
                scope=self._settings.scope,
                state=flow.state,
                nonce=flow.nonce,
                code_challenge=create_s256_code_challenge(flow.verifier),
                code_challenge_method="S256",
            )
        )

    async def redeem(self, flow: Flow, page: str, code: str) -> Person:
        """The person for whom the provider gave the browser that code."""
        client_id = self._settings.client_id
        answer = await self._exchange(code=code, redirect_uri=page, code_verifier=flow.verifier)
        token = await self._verified(str(answer["id_token"]), client_id)
        expected = {
            "nonce": flow.nonce,
            "client_id": client_id,
            "access_token": answer.get("access_token"),
        }
        try:
            CodeIDToken(token.claims, token.header, params=expected).validate(leeway=_CLOCK_SKEW_S)
        except JoseError:
            raise stranger("The provider's token is not for this sign-in. Start again.") from None
        return self._settings.person(token.claims)

    async def _exchange(self, **fields: str) -> dict[str, Any]:
        metadata, settings = (await self._documents()).metadata, self._settings
        secret = settings.client_secret.get_secret_value() if settings.client_secret else ""
        basic = None
        if secret and "client_secret_basic" in metadata.token_endpoint_auth_methods_supported:
            basic = (quote_plus(settings.client_id), quote_plus(secret))  # RFC 6749, 2.3.1
        else:
            fields |= {"client_id": settings.client_id, "client_secret": secret}
        try:
            async with self._client(basic) as client:
                response = await client.post(
                    metadata.token_endpoint,
                    content=prepare_token_request("authorization_code", **fields),
                    headers={"Content-Type": "application/x-www-form-urlencoded"},
                )
            if response.is_server_error:
                response.raise_for_status()
            answer = dict(response.json())
        except (httpx.HTTPError, ValueError, TypeError) as error:
            raise _away(_fault_of(error)) from None
        if answer.get("error") in ("invalid_client", "unauthorized_client"):
            raise stranger(
                "The provider does not accept this service. The operator must check "
                "TOMOSERVE_OIDC__CLIENT_ID and TOMOSERVE_OIDC__CLIENT_SECRET."
            )
        if not response.is_success or "id_token" not in answer:
            raise stranger("The provider gave no ID token for this sign-in. Start again.")
        return answer

    async def _verified(self, text: str, audience: str) -> jwt.Token:
        published = await self._documents()
        try:
            try:
                token = jwt.decode(text, published.keys, registry=_SIGNATURES)
            except InvalidKeyIdError:  # The provider may have a new key.
                published = await self._documents(anew=True)
                token = jwt.decode(text, published.keys, registry=_SIGNATURES)
        except (JoseError, ValueError, TypeError, RecursionError):
            raise stranger("The token is not signed by this service's provider.") from None
        try:
            jwt.JWTClaimsRegistry(
                leeway=_CLOCK_SKEW_S,
                iss={"essential": True, "value": published.metadata.issuer},
                aud={"essential": True, "value": audience},
                sub={"essential": True},
                exp={"essential": True},
            ).validate(token.claims)
        except ExpiredTokenError:
            raise stranger("The token has expired. Get a new one from the provider.") from None
        except ClaimError as error:
            other = f"The token's claim '{error.claim}' is missing or not valid now."
            raise stranger(_WRONG_CLAIM.get(error.claim, other)) from None
        return token

    async def _documents(self, *, anew: bool = False) -> _Published:
        # While one request renews keys that are merely old, the others go on with them.
        renewing = self._fetching.locked() and self._age_s() < _STALE_S
        if anew or (self._age_s() > _FRESH_S and not renewing):
            async with self._fetching:
                if time.monotonic() - self._tried > _PAUSE_S:
                    await self._renew()
        if self._published is None or self._age_s() > _STALE_S:
            raise _away(self._fault)
        return self._published

    def _age_s(self) -> float:
        return time.monotonic() - self._published.fetched if self._published else math.inf

    async def _renew(self) -> None:
        try:
            async with self._client() as client:
                self._published = await _fetch(client, self._settings.issuer)
        except (httpx.HTTPError, JoseError, ValueError, TypeError, KeyError) as error:
            self._fault = _fault_of(error)
            _log.warning("The sign-in provider %s.", self._fault)
        self._tried = time.monotonic()

    def _client(self, basic: tuple[str, str] | None = None) -> httpx.AsyncClient:
        accept = {"Accept": "application/json"}
        return httpx.AsyncClient(verify=self._tls, timeout=_TIMEOUT_S, auth=basic, headers=accept)


class _Unfit(ValueError):
    """The provider's metadata do not fit the settings. The text goes on after its name."""


async def _fetch(client: httpx.AsyncClient, issuer: str) -> _Published:
    answer = await client.get(f"{issuer}/.well-known/openid-configuration")
    metadata = _Metadata.model_validate_json(answer.raise_for_status().content)
    if metadata.issuer.rstrip("/") != issuer:
        raise _Unfit("calls itself by another issuer than TOMOSERVE_OIDC__ISSUER")
    endpoints = (metadata.authorization_endpoint, metadata.token_endpoint, metadata.jwks_uri)
    if not all(map(is_protected, endpoints)):
        raise _Unfit("names an endpoint without https")
    keys = (await client.get(metadata.jwks_uri)).raise_for_status().json()
    return _Published(metadata, KeySet.import_key_set(keys), time.monotonic())


def _fault_of(error: Exception) -> str:
    if isinstance(error, _Unfit):
        return str(error)
    if isinstance(error, httpx.HTTPStatusError):
        return f"answers {error.response.status_code}"
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return "has a certificate that is not trusted; see TOMOSERVE_OIDC__CA_FILE"
    if isinstance(error, httpx.HTTPError):
        return "cannot be reached"
    return "does not answer as OpenID Connect asks; check TOMOSERVE_OIDC__ISSUER"


def _away(fault: str) -> Problem:
    return Problem(503, f"The sign-in provider {fault}. Keys still work.")
