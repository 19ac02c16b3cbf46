"""Keeping slow work off the event loop.

Users' files are opened in helper processes. Parsers hold the interpreter's lock for long stretches,
native ones can crash on a damaged file, and their memory is seldom given back; none of that may
touch the process that answers everyone else.
"""

import os
import signal
import threading
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any, Literal, TypeVar

import anyio
import anyio.to_process
import anyio.to_thread

from tomoserve.service.core import Service
from tomoserve.service.logs import frames_of
from tomoserve.service.settings import Settings
from tomoserve_api.problems import Problem

T = TypeVar("T")
Lane = Literal["read", "submit", "view", "convert"]

# Each kind of work has its own places, so that a queue of one kind never holds up another.
_PLACES: dict[str, int] = {"read": 2, "submit": 3, "view": 2, "convert": 2, "thread": 8}
_LONGEST_S: dict[Lane, float] = {"read": 1800, "submit": 1800, "view": 1800, "convert": 4 * 3600}


@cache
def _places(lane: str) -> anyio.CapacityLimiter:
    return anyio.CapacityLimiter(_PLACES[lane])


async def quick(function: Callable[..., T], *args: Any, **options: Any) -> T:
    """Run a short blocking call, such as one round trip to the broker, in a thread."""
    return await anyio.to_thread.run_sync(partial(function, *args, **options))


async def heavy(function: Callable[..., T], *args: Any) -> T:
    """Run `function` in a thread, apart from the threads that serve short requests."""
    return await anyio.to_thread.run_sync(function, *args, limiter=_places("thread"))


async def isolated(lane: Lane, function: Callable[..., T], *args: Any) -> T:
    """Run `function` in a helper process. It, its arguments and its outcome must pickle.

    It must be safe to repeat: one death can be bad luck, and only a second is blamed on the file.
    """
    call = partial(_in_helper, os.getpid(), function, args)
    async with _places(lane):
        with anyio.move_on_after(_LONGEST_S[lane]):
            for _ in range(2):
                try:
                    # The lane is the limit; anyio's own would be shared by all lanes.
                    return await anyio.to_process.run_sync(
                        call, cancellable=True, limiter=anyio.CapacityLimiter(1)
                    )
                except anyio.BrokenWorkerProcess as error:
                    if isinstance(error.__cause__, TimeoutError):  # It never started.
                        raise Problem(503, "The service is overloaded. Try again.") from None
    raise Problem(
        422,
        "The file's reader crashed or never ended, so the file is probably damaged. "
        "Export it again, or save it in another format.",
    )


async def with_service(lane: Lane, service: Service, function: Callable[..., T], *args: Any) -> T:
    """`isolated`, with the helper's own `Service` as the first argument."""
    return await isolated(lane, _with_service, service.settings, function, args)


_own: list[Service] = []


def _with_service(settings: Settings, function: Callable[..., T], args: tuple[Any, ...]) -> T:
    if not _own:
        _own.append(Service(settings))
    return function(_own[0], *args)


def _in_helper(parent: int, function: Callable[..., T], args: tuple[Any, ...]) -> T:
    _follow(parent)
    try:
        return function(*args)
    except Exception as error:
        # A traceback does not survive pickling, so it travels as text.
        vars(error)["frames"] = frames_of(error)
        raise


@cache
def _follow(parent: int) -> None:
    """Live exactly as long as the API does, even where that is killed in mid-request."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
