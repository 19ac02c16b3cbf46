"""One reader of a job's events for all of its followers in this process."""

import asyncio
import bisect
from collections.abc import AsyncGenerator
from contextlib import aclosing

from sse_starlette import ServerSentEvent

from tomoserve.service.jobs.events import EventHub

_KEPT = 10_000  # As many as the broker keeps.
_MOST_AT_ONCE = 500
# A job's followers are written to in turns this far apart. A crowd so gets fewer, larger writes,
# and other requests never wait behind all of them.
_TURN_S = 0.002


class _Feed:
    """The events of one job, encoded once."""

    def __init__(self, hub: EventHub, job_id: str) -> None:
        self.ids: list[int] = []
        self.texts: list[bytes] = []
        self.followers = 0
        self._grown = asyncio.Event()
        self._next_turn = 0.0
        self.reader = asyncio.create_task(self._read(hub, job_id))
        self.reader.add_done_callback(lambda _: self._wake())

    async def _read(self, hub: EventHub, job_id: str) -> None:
        async with aclosing(hub.follow(job_id)) as events:
            async for event in events:
                text = ServerSentEvent(event.data, event=event.name, id=str(event.id), sep="\n")
                self.ids.append(event.id)
                self.texts.append(text.encode())
                if len(self.ids) > _KEPT + _MOST_AT_ONCE:
                    del self.ids[:-_KEPT], self.texts[:-_KEPT]
                self._wake()

    def _wake(self) -> None:
        self._grown.set()
        self._grown.clear()

    async def wait(self) -> None:
        """Until there is news, and it is this follower's turn."""
        await self._grown.wait()
        now = asyncio.get_running_loop().time()
        turn = max(now, self._next_turn)
        self._next_turn = turn + _TURN_S
        await asyncio.sleep(turn - now)


class Relay:
    """One for each event loop."""

    def __init__(self, hub: EventHub) -> None:
        self._hub = hub
        self._feeds: dict[str, _Feed] = {}

    async def follow(self, job_id: str, after: int) -> AsyncGenerator[bytes]:
        """Runs of server-sent events after that id, until the job ends or is deleted."""
        feed = self._feeds.get(job_id) or self._feeds.setdefault(job_id, _Feed(self._hub, job_id))
        feed.followers += 1
        try:
            while True:
                start = bisect.bisect_right(feed.ids, after)
                if texts := feed.texts[start : start + _MOST_AT_ONCE]:
                    after = feed.ids[start + len(texts) - 1]
                    yield b"".join(texts)
                elif feed.reader.done():
                    feed.reader.result()  # A failure must not pass for the job's end.
                    return
                else:
                    await feed.wait()
        finally:
            feed.followers -= 1
            if not feed.followers:
                feed.reader.cancel()
                del self._feeds[job_id]
