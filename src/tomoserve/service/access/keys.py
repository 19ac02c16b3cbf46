"""API keys, one file each in the data folder, so that they need no running broker.

A key reads `tsk_<id>_<random>`. Only its SHA-256 is stored: with 256 random bits there is nothing
to guess, so a slow password hash would add cost to every request and no safety.
"""

import hashlib
import hmac
import ipaddress
import os
import re
import secrets
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from tomoserve.errors import InputError, TomoserveError
from tomoserve.service.storage.store import replacing, sync

_ID = re.compile(r"[0-9a-f]{12}")
_OWNER = re.compile(r"[a-z0-9][a-z0-9._@-]{0,63}")


class Key(BaseModel):
    """What is kept of a key. Keys of one owner see the same datasets and jobs."""

    model_config = ConfigDict(frozen=True)

    version: Literal[1] = 1
    id: str
    owner: str
    created: datetime
    revoked: datetime | None = None
    sha256: str


@lru_cache(maxsize=64)
def is_loopback(host: str) -> bool:
    """Whether `host`, a name or an address, can only mean this machine."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def digest(secret: str) -> str:
    """The form in which a random secret is stored."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


class Keys:
    """The keys of one data folder. Nothing is cached, so a change holds from the next request."""

    def __init__(self, data_dir: Path | str) -> None:
        self._folder = Path(data_dir) / "keys"

    def in_use(self) -> bool:
        """Whether a key was ever made. Revoked keys count: revoking never opens the service."""
        try:
            with os.scandir(self._folder) as entries:
                return any(re.fullmatch(r"[^.].*\.json", entry.name) for entry in entries)
        except FileNotFoundError:
            return False

    def check_address(self, host: str) -> None:
        """Refuse to listen beyond this machine while anyone could come in."""
        if not is_loopback(host) and not self.in_use():
            raise TomoserveError(
                f"Listening on {host} would let anyone in, since there is no key. Make one "
                f"first: tomoserve keys create NAME --data-dir {self._folder.parent}"
            )

    def create(self, owner: str) -> tuple[Key, str]:
        """A new key for `owner`, and its secret, which cannot be shown again."""
        owner = owner.strip().lower()
        if not _OWNER.fullmatch(owner):
            raise InputError(
                "An owner's name has 1 to 64 letters, digits and the marks . _ @ -, and starts "
                "with a letter or digit, as in pacs-bridge."
            )
        key_id = secrets.token_hex(6)
        secret = f"tsk_{key_id}_{secrets.token_hex(32)}"
        key = Key(id=key_id, owner=owner, created=_now(), sha256=digest(secret))
        self._write(key)
        return key, secret

    def revoke(self, key_id: str) -> Key:
        """End the key with that id. Its owner's data stays, for the owner's other keys."""
        key = self._read(_id_in(key_id.strip()) or key_id.strip().lower())
        if key is None:
            raise InputError("No key has that id. `tomoserve keys list` shows the ids.")
        if key.revoked is None:
            key = key.model_copy(update={"revoked": _now()})
            self._write(key)
        return key

    def active(self, key_id: str) -> Key | None:
        """The key with that id, unless it is revoked."""
        key = self._read(key_id)
        return key if key and not key.revoked else None

    def verify(self, secret: str) -> Key | None:
        """The active key whose secret this is."""
        key = self.active(_id_in(secret))
        return key if key and hmac.compare_digest(key.sha256, digest(secret)) else None

    def list(self) -> list[Key]:
        """Every key, revoked ones too, oldest first."""
        keys = (self._read(path.stem) for path in self._folder.glob("*.json"))
        return sorted(filter(None, keys), key=lambda key: (key.created, key.id))

    def _read(self, key_id: str) -> Key | None:
        if not _ID.fullmatch(key_id):
            return None
        try:
            return Key.model_validate_json((self._folder / f"{key_id}.json").read_bytes())
        except (FileNotFoundError, ValidationError):
            return None

    def _write(self, key: Key) -> None:
        try:
            # The first key can come before the service, and the folder will hold patient data.
            self._folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._folder.mkdir(exist_ok=True)
            with replacing(self._folder / f"{key.id}.json") as draft:
                draft.write_text(key.model_dump_json())
            sync(self._folder, self._folder.parent)  # A power cut must not undo a revocation.
        except OSError as error:
            raise TomoserveError(
                f"Cannot write to {self._folder}: {error.strerror}. Run this as the user that "
                "runs the service."
            ) from None


def _id_in(secret: str) -> str:
    words = secret.split("_")
    return words[1] if len(words) == 3 and words[0] == "tsk" else ""


def _now() -> datetime:
    return datetime.now(UTC).replace(microsecond=0)
