"""The connection to Redis, and the Lua operations through which every record changes."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.resources import files
from typing import Any

import redis
from redis.backoff import ConstantBackoff
from redis.exceptions import NoPermissionError
from redis.retry import Retry

from tomoserve.service.errors import MissingRights, StorageFull, Unavailable

PREFIX = "tomoserve:"
TIMEOUT_S = 10
_MODULES = (
    "common",
    "rights",
    "queue",
    "migration",
    "catalogue",
    "jobs",
    "steps",
    "workers",
    "bridges",
)
_DENIED_IN_SCRIPT = re.compile("ACL failure in script|The user executing the script can't")


@cache
def _script() -> str:
    folder = files("tomoserve.service") / "lua"
    return "\n".join(
        [
            f"local PREFIX = '{PREFIX}'",
            *((folder / f"{name}.lua").read_text() for name in _MODULES),
            "return cjson.encode(op[ARGV[1]](cjson.decode(ARGV[2])) or false)",
        ]
    )


@contextmanager
def broker_errors() -> Iterator[None]:
    """Turn the ways in which Redis can be away or full into `Unavailable` and `StorageFull`."""
    try:
        yield
    except redis.AuthenticationError as error:
        raise Unavailable("The broker refused the password in TOMOSERVE_REDIS_URL.") from error
    except (redis.ConnectionError, redis.TimeoutError, redis.ReadOnlyError) as error:
        raise Unavailable("The broker (Redis) does not answer. Try again shortly.") from error
    except redis.ResponseError as error:
        if isinstance(error, redis.OutOfMemoryError) or str(error).startswith("MISCONF"):
            raise StorageFull(
                "The broker (Redis) has no room on its disk or in its memory. Free some, and "
                "try again."
            ) from error
        if isinstance(error, NoPermissionError) or _DENIED_IN_SCRIPT.search(str(error)):
            raise MissingRights(
                f"The Redis user in TOMOSERVE_REDIS_URL lacks rights: {str(error).rstrip('.')}. "
                "Grant it the ACL in docs/operation.md."
            ) from error
        if str(error).startswith("BUSY"):
            raise Unavailable("The broker (Redis) is busy. Try again shortly.") from error
        raise


class Broker:
    """Safe to share between threads. `redis` gives `str`, and its keys start with `PREFIX`."""

    def __init__(self, url: str) -> None:
        self.url = url
        # One retry covers a connection that went stale; every operation can be repeated.
        self.redis = redis.Redis.from_url(
            url,
            decode_responses=True,
            socket_timeout=TIMEOUT_S,
            socket_connect_timeout=2,
            max_connections=1024,
            retry=Retry(ConstantBackoff(0.02), 1, (redis.ConnectionError,)),
        )
        self._operations = self.redis.register_script(_script())

    def call(self, operation: str, **arguments: Any) -> Any:
        """Run `op.<operation>` of the Lua files atomically. None is passed as nil."""
        stated = {name: value for name, value in arguments.items() if value is not None}
        with broker_errors():
            return json.loads(self._operations(args=[operation, json.dumps(stated)]))

    def ping(self) -> None:
        with broker_errors():
            self.redis.ping()
