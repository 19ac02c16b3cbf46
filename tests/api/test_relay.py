import asyncio
import re

from tomoserve.service.jobs.events import Event
from tomoserve_api.transfer.relay import Relay


class CountingHub:
    """A job of 700 events, which come in bursts."""

    readers = 0

    async def follow(self, job_id):
        self.readers += 1
        for id in range(1, 701):
            if id % 50 == 0:
                await asyncio.sleep(0.001)
            yield Event(id, "progress", "{}")


def test_a_crowd_shares_one_reader_and_each_gets_every_event_once():
    hub = CountingHub()
    relay = Relay(hub)

    async def ids(after):
        text = b"".join([run async for run in relay.follow("job", after)])
        return [int(id) for id in re.findall(rb"id: (\d+)", text)]

    async def crowd():
        return await asyncio.gather(*(ids(after) for after in range(0, 800, 20)))

    assert asyncio.run(crowd()) == [list(range(after + 1, 701)) for after in range(0, 800, 20)]
    assert hub.readers == 1
