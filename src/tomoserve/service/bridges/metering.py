"""Bounds on a pynetdicom connection, which by itself collects a message of any size in memory."""

import logging
import socket
from typing import Any

from tomoserve.service.settings import Settings

log = logging.getLogger(__name__)
_COMMAND_BYTES = 1 << 20


def largest_instance(settings: Settings) -> int:
    """The bytes that one instance may have over DICOM's own protocol."""
    return min(settings.limits.upload_bytes, settings.limits.read_limits().max_decoded_bytes)


class Meter:
    """Drops a connection that brings more than `most` bytes of data between calls of `reset`."""

    def __init__(self, most: int) -> None:
        self._most, self._count = most, 0
        self.exceeded = False

    def reset(self) -> None:
        self._count = 0

    def attach(self, event: Any) -> None:
        """The handler of `EVT_CONN_OPEN`."""
        association, connection = event.assoc, event.assoc.dul.socket
        receive = connection.recv

        def metered(count: int) -> bytearray:
            self._count += count
            if self._count > _COMMAND_BYTES + self._most * association.is_established:
                self.exceeded = True
                log.warning("association dropped: a message is over the limit")
                raise OSError("over the limit")
            return receive(count)

        connection.recv = metered
        # Else the last packet of each image waits some 40 ms for an acknowledgement.
        connection.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # Else a peer that falls silent in mid-packet holds its thread for ever.
        connection.socket.settimeout(association.network_timeout)
