"""Following jobs' events from asyncio.

Each job has a Redis Stream. One subscription a process hears which streams have grown, so any
number of followers share a handful of connections.
"""

import asyncio
import json
from collections.abc import AsyncGenerator
from contextlib import suppress
from dataclasses import dataclass

import redis.asyncio as redis
from redis.exceptions import RedisError

from tomoserve.service.errors import Unavailable
from tomoserve.service.storage.broker import PREFIX, TIMEOUT_S, broker_errors
from tomoserve.service.storage.records import FINAL_STATES

_BATCH = 500
# Followers also look unprompted, in case a ring was lost with a connection that died silently.
_LOOK_S = 15
_RETRY_S = 0.5


@dataclass(frozen=True)
class Event:
    id: int
    """Counts from 1 within the job."""
    name: str
    data: str
    """One line of JSON."""

    @property
    def is_last(self) -> bool:
        return self.name == "state" and json.loads(self.data)["state"] in FINAL_STATES


class EventHub:
    """One for each event loop."""

    def __init__(self, url: str) -> None:
        pool = redis.BlockingConnectionPool.from_url(
            url, decode_responses=True, max_connections=9, timeout=None, socket_timeout=TIMEOUT_S
        )
        self._redis = redis.Redis.from_pool(pool)
        self._bells: dict[str, set[asyncio.Event]] = {}
        self._listener: asyncio.Task[None] | None = None

    async def follow(self, job_id: str, after: int = 0) -> AsyncGenerator[Event]:
        """The events after that id, until the job ends or is deleted. Outlasts a broker's restart.

        The caller has checked the job's owner.
        """
        self._listener = self._listener or asyncio.create_task(self._listen())
        bell = asyncio.Event()
        self._bells.setdefault(job_id, set()).add(bell)
        try:
            while True:
                bell.clear()
                try:
                    events, active = await self._read(job_id, after)
                except Unavailable:
                    await asyncio.sleep(_RETRY_S)
                    continue
                for event in events:
                    yield event
                    after = event.id
                if len(events) == _BATCH:
                    continue
                if not active:
                    return
                with suppress(TimeoutError):
                    async with asyncio.timeout(_LOOK_S):
                        await bell.wait()
        finally:
            self._bells[job_id].discard(bell)
            if not self._bells[job_id]:
                del self._bells[job_id]

    async def close(self) -> None:
        # In Python 3.11, `wait_for` drops a cancellation that comes as its wait ends.
        while self._listener and self._listener.cancel():
            await asyncio.wait([self._listener], timeout=0.1)
        await self._redis.aclose()

    async def _read(self, job_id: str, after: int) -> tuple[list[Event], bool]:
        first = min(max(after, 0), 2**53) + 1
        # The state is read first: if it is final, the events read after it are complete.
        with broker_errors():
            async with self._redis.pipeline(transaction=False) as batch:
                batch.hget(f"{PREFIX}{job_id}", "state")
                batch.xrange(f"{PREFIX}{job_id}:events", min=f"{first}-0", count=_BATCH)
                state, entries = await batch.execute()
        events = [Event(int(id.split("-")[0]), body["name"], body["data"]) for id, body in entries]
        ended = state is None or state in FINAL_STATES or bool(events and events[-1].is_last)
        return events, not ended

    async def _listen(self) -> None:
        while True:
            with suppress(RedisError, OSError):
                async with self._redis.pubsub() as channel:
                    await channel.subscribe(f"{PREFIX}doorbell")
                    while True:
                        if message := await channel.get_message(timeout=TIMEOUT_S / 2):
                            self._ring(message)
            await asyncio.sleep(_RETRY_S)

    def _ring(self, message: dict[str, str]) -> None:
        # On subscribing, anything may have been missed.
        jobs = list(self._bells) if message["type"] == "subscribe" else [message["data"]]
        for job_id in jobs:
            for bell in self._bells.get(job_id, ()):
                bell.set()
