"""HTTP with retries, and problem documents as exceptions."""

import random
import time
from collections.abc import Callable
from typing import Any, TypeVar

import httpx

from tomoserve import __version__
from tomoserve.errors import InputError, LimitError, TomoserveError

Outcome = TypeVar("Outcome")

_PASSING = (429, 502, 503, 504)
_LONGEST_PAUSE_S = 5.0
# A server that has never answered is more likely mistyped than restarting.
_FIRST_CONTACT_S = 1.0
# The server reads an upload, and converts a result, before it answers.
_TIMEOUT = httpx.Timeout(900, connect=10)


class Interrupted(Exception):
    """A request failed in a way that may pass."""

    def __init__(self, reason: str, retry_after_s: float = 0.0) -> None:
        super().__init__(reason)
        self.retry_after_s = retry_after_s


class Connection:
    """One server. Everything sent through it must be safe to send twice."""

    def __init__(self, url: str, api_key: str | None, patience_s: float) -> None:
        address = _address(url)
        headers = {"User-Agent": f"tomoserve/{__version__}"}
        if key := (api_key or "").strip():
            if not (key.isascii() and key.isprintable()):
                raise InputError("The API key holds characters that no key has. Copy it again.")
            headers["Authorization"] = f"Bearer {key}"
        self.name = str(address.copy_with(username=None, password=None)).rstrip("/")
        local = address.host in ("localhost", "127.0.0.1", "::1")
        # A proxy set for the site cannot reach this host's loopback.
        mounts = {f"all://{address.netloc.decode()}": None} if local else {}
        self._http = httpx.Client(
            base_url=address, headers=headers, timeout=_TIMEOUT, mounts=mounts
        )
        self._patience_s = patience_s
        self._answered = False

    def close(self) -> None:
        self._http.close()

    def open(self, method: str, path: str, **options: Any) -> httpx.Response:
        """One attempt. The caller reads and closes the response."""
        response = self._http.send(self._http.build_request(method, path, **options), stream=True)
        self._answered = True
        if response.is_success:
            return response
        response.read()
        raise self._refusal(response)

    def json(self, method: str, path: str, **options: Any) -> Any:
        """The answer as JSON, or None where it is empty."""

        def attempt() -> Any:
            response = self.open(method, path, **options)
            try:
                return response.json() if response.read() else None
            except ValueError:
                raise self._stranger(response) from None

        return self.persist(attempt)

    def persist(self, attempt: Callable[[], Outcome]) -> Outcome:
        """What `attempt` returns, trying again while its failure may pass."""
        backoff = Backoff(self)
        while True:
            try:
                return attempt()
            except (httpx.TransportError, Interrupted) as error:
                backoff.pause(error)

    @property
    def patience_s(self) -> float:
        """How long failures may last."""
        return self._patience_s if self._answered else min(self._patience_s, _FIRST_CONTACT_S)

    def _refusal(self, response: httpx.Response) -> Exception:
        status = response.status_code
        try:
            problem = response.json()
            detail, field = str(problem["detail"]), problem.get("field")
        except (ValueError, KeyError, TypeError):
            if status not in (*_PASSING, 401, 413):
                return self._stranger(response)
            detail, field = f"It answered {status} {response.reason_phrase}.", None
        if status in _PASSING:
            wait = response.headers.get("Retry-After", "")
            return Interrupted(detail, float(wait) if wait.isdecimal() else 0.0)
        if status == 401:
            return TomoserveError(
                f"{self.name} needs a valid API key. Set TOMOSERVE_API_KEY, or pass api_key."
            )
        if status == 413:
            return LimitError(detail, field)
        return InputError(detail, field) if status in (400, 415, 422) else TomoserveError(detail)

    def _stranger(self, response: httpx.Response) -> TomoserveError:
        moved = f" It points to {to}." if (to := response.headers.get("Location")) else ""
        return TomoserveError(
            f"{self.name} answered {response.status_code} {response.reason_phrase}, and not as "
            f"tomoserve does.{moved} Check the address."
        )


class Backoff:
    """Growing pauses after failures, until the connection's patience ends."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self.reset()

    def reset(self) -> None:
        """The server has made progress."""
        self._failing_since: float | None = None
        self._pause_s = 0.1

    def pause(self, error: Exception) -> None:
        """Wait before the next attempt, or give up."""
        now = time.monotonic()
        self._failing_since = self._failing_since or now
        left = self._failing_since + self._connection.patience_s - now
        if left <= 0:
            name, reason = self._connection.name, str(error) or type(error).__name__
            if isinstance(error, Interrupted):
                raise TomoserveError(f"{name} is not available. {reason}") from None
            raise TomoserveError(
                f"Cannot reach {name} ({reason}). Check the address, and that the service runs."
            ) from None
        asked = error.retry_after_s if isinstance(error, Interrupted) else 0.0
        time.sleep(min(left, max(asked, self._pause_s * random.uniform(0.5, 1))))
        self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)


def _address(url: str) -> httpx.URL:
    text = url.strip()
    try:
        address = httpx.URL(text if "://" in text else f"http://{text}")
        if address.scheme in ("http", "https") and address.host and (address.port or 0) < 65536:
            return address
    except httpx.InvalidURL:
        pass
    raise InputError(f"'{url}' is not a server's address, such as http://127.0.0.1:8000.")
