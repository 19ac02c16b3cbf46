"""A job's server-sent events, followed across dropped connections."""

import json
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any, NamedTuple

import httpx

from tomoserve.client.connection import Backoff, Connection, Interrupted

FINAL_STATES = ("succeeded", "failed", "cancelled")
# Several of the server's keep-alive comments: a longer silence is a dead connection.
_SILENCE = httpx.Timeout(60, connect=10)


class Event(NamedTuple):
    """`type` is `state`, `progress`, `metrics`, `preview`, `slab` or `warning`."""

    type: str
    data: dict[str, Any]
    id: str


def follow(connection: Connection, path: str, after: str | None) -> Iterator[Event]:
    """Each event once and in order, up to the job's final state."""
    backoff = Backoff(connection)
    while True:
        headers = {"Accept": "text/event-stream", **({"Last-Event-ID": after} if after else {})}
        try:
            response = connection.open("GET", f"{path}/events", headers=headers, timeout=_SILENCE)
            with closing(response):
                for event in _parse(_lines(response, backoff)):
                    after = event.id or after
                    yield event
                    if event.type == "state" and event.data.get("state") in FINAL_STATES:
                        return
            # A stream also ends when its server stops, or when `after` was the last event.
            if connection.json("GET", path)["state"] in FINAL_STATES:
                yield from _rest(connection, path, after)
                return
            raise Interrupted("The event stream ended before the job.")
        except (httpx.TransportError, Interrupted) as error:
            backoff.pause(error)


def _rest(connection: Connection, path: str, after: str | None) -> list[Event]:
    """The events that a finished job has after `after`."""
    headers = {"Last-Event-ID": after} if after else {}
    with closing(connection.open("GET", f"{path}/events", headers=headers)) as response:
        return list(_parse(response.read().split(b"\n")))


def _lines(response: httpx.Response, backoff: Backoff) -> Iterator[bytes]:
    # Not `iter_lines`, which also splits at Unicode separators inside a message.
    rest = b""
    for chunk in response.iter_bytes():
        backoff.reset()
        *lines, rest = (rest + chunk).split(b"\n")
        yield from lines


def _parse(lines: Iterable[bytes]) -> Iterator[Event]:
    fields: dict[str, list[str]] = {}
    for line in lines:
        if text := line.decode(errors="replace").removesuffix("\r"):
            name, _, value = text.partition(":")
            fields.setdefault(name, []).append(value.removeprefix(" "))
            continue
        if "data" in fields:
            kind, identity = fields.get("event", ["message"])[-1], fields.get("id", [""])[-1]
            yield Event(kind, json.loads("\n".join(fields["data"])), identity)
        fields = {}
