"""People, whom an OpenID Connect provider vouches for: its settings, and whose data they see."""

from collections.abc import Mapping
from typing import Annotated, Any, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    FilePath,
    SecretStr,
    model_validator,
)

from tomoserve.service.access.keys import is_loopback
from tomoserve.service.bridges.config import Owner, Trimmed

# No key's owner holds a colon, so a user name such as `local` reaches nobody else's data.
_OWN = "person:"
_NAMES = ("preferred_username", "upn", "email", "sub")


def is_protected(url: str) -> bool:
    """Whether what is sent to `url` is encrypted, or stays on this machine."""
    parts = urlsplit(url)
    local = parts.scheme == "http" and is_loopback(parts.hostname or "")
    return local or (parts.scheme == "https" and bool(parts.hostname))


def _issuer(url: str) -> str:
    if not is_protected(url):
        raise ValueError("The issuer is a URL that starts with https://")
    return url.removesuffix("/.well-known/openid-configuration").rstrip("/")


class Person(BaseModel):
    """What is kept of a verified token. `values` are those of the claim that picks the owner."""

    model_config = ConfigDict(frozen=True)

    issuer: str
    subject: str
    name: str
    claim: str
    values: tuple[str, ...]


class Oidc(BaseModel):
    """Each is set by `TOMOSERVE_OIDC__<NAME>`. docs/access.md explains them."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, hide_input_in_errors=True, coerce_numbers_to_str=True
    )

    issuer: Annotated[Trimmed, AfterValidator(_issuer)]
    client_id: Trimmed
    client_secret: SecretStr | None = None
    scope: Trimmed = "openid profile email"
    audience: Trimmed | None = None
    """What a Bearer token must name in `aud`. Default: `client_id`."""
    owner_claim: Trimmed = "sub"
    owners: dict[Trimmed, Owner] | None = None
    """The owner for each value of that claim. Default: each person is an owner."""
    name: Trimmed = "your organisation"
    """The page's button reads "Sign in with" and this."""
    ca_file: FilePath | None = None

    @model_validator(mode="after")
    def _asks_for_openid(self) -> Self:
        if "openid" not in self.scope.split():
            raise ValueError("The scope must hold the word openid, with spaces between its words")
        return self

    def person(self, claims: Mapping[str, Any]) -> Person:
        """The person of a verified token."""
        found: Any = claims.get(self.owner_claim)
        if found is None:  # A claim's own name can hold dots too, as a URL does.
            found = claims
            for step in self.owner_claim.split("."):
                found = found.get(step) if isinstance(found, Mapping) else None
        if self.owner_claim == "email" and claims.get("email_verified") in (False, "false"):
            found = None
        listed = found if isinstance(found, list) else [found]
        return Person(
            issuer=self.issuer,
            subject=claims["sub"],
            name=next(str(claims[name]) for name in _NAMES if claims.get(name)),
            claim=self.owner_claim,
            values=tuple(str(one) for one in listed if type(one) in (str, int) and one != ""),
        )

    def owner_of(self, person: Person) -> str | None:
        """Whose data the person sees. None for someone who is not admitted."""
        if (person.issuer, person.claim) != (self.issuer, self.owner_claim):
            return None  # A session from before the settings changed.
        held = set(map(self._folded, person.values))
        if self.owners is None:
            return _OWN + held.pop() if len(held) == 1 else None
        return next((self.owners[one] for one in self.owners if self._folded(one) in held), None)

    def _folded(self, value: str) -> str:
        # Subjects differ by case. Beyond ASCII, lower() would give distinct names one spelling.
        return value.lower() if self.owner_claim != "sub" and value.isascii() else value
