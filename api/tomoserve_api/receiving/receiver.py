"""Accepting associations, and storing what they bring.

The calling AE title says whose data it is, and the called one picks the preset. An instance that a
job has asked for by C-MOVE goes to that job.
"""

import logging
import ssl
from typing import Any

from pynetdicom import evt

from tomoserve.errors import InputError, TomoserveError
from tomoserve.service.access.audit import AuditLog
from tomoserve.service.bridges.config import Sender, presets_by_title
from tomoserve.service.bridges.intake import Intake, commit, identify
from tomoserve.service.bridges.links import tls
from tomoserve.service.bridges.metering import Meter, largest_instance
from tomoserve.service.bridges.moves import Move, awaited, hand_over
from tomoserve.service.bridges.peers import check_bridges
from tomoserve.service.core import Service
from tomoserve_api.receiving.callers import ends, is_at, is_genuine, movers, originator
from tomoserve_api.security.rates import Rates

log = logging.getLogger(__name__)
_OUT_OF_RESOURCES, _NOT_AUTHORISED = 0xA700, 0x0124
HANDSHAKE_S = 10
# Reasons of a permanent rejection by the service user (PS3.8, 9.3.4).
_UNKNOWN_CALLING, _UNKNOWN_CALLED = 3, 7


class LateHandshake(ssl.SSLSocket):
    """pynetdicom shakes hands on the thread that accepts, where one silent caller stops all."""

    def do_handshake(self, block: bool = False) -> None:
        """`Receiver` does it, on the connection's own thread."""


class Receiver:
    """The handlers of all associations. Each runs on its association's own thread."""

    def __init__(self, service: Service, audit: AuditLog) -> None:
        self._service, self._audit, self._settings = service, audit, service.settings
        self._presets = presets_by_title(self._settings.presets)
        self._presets.setdefault(self._settings.listener.ae_title.upper(), "")
        self._callers = {title.upper(): s for title, s in self._settings.listener.callers.items()}
        self._movers = movers(self._settings)
        self._refusals = Rates(5)

    def handlers(self) -> list[Any]:
        return [
            (evt.EVT_CONN_OPEN, self._opened),
            (evt.EVT_REQUESTED, self._requested),
            (evt.EVT_C_STORE, self._store),
        ]

    def _opened(self, event: evt.Event) -> None:
        meter = vars(event.assoc)["meter"] = Meter(largest_instance(self._settings))
        meter.attach(event)
        if isinstance(connection := getattr(event.assoc.dul.socket, "socket", None), ssl.SSLSocket):
            self._shake_hands(event, connection)

    def _shake_hands(self, event: evt.Event, connection: ssl.SSLSocket) -> None:
        try:
            connection.settimeout(HANDSHAKE_S)
            ssl.SSLSocket.do_handshake(connection)
            connection.settimeout(event.assoc.network_timeout)
            vars(event.assoc)["certified"] = tls.names_in(connection.getpeercert())
        except OSError as error:
            connection.close()
            # A probe that only opens the port is no refusal.
            refused = isinstance(error, ssl.SSLError) and not isinstance(error, ssl.SSLEOFError)
            if refused and not self._refusals.wait_s(""):
                reason = getattr(error, "verify_message", None) or getattr(error, "reason", "")
                about = {"address": event.assoc.requestor.address, "reason": reason}
                log.warning("TLS handshake refused", extra=about)
                self._audit.record(owner=None, action="refuse", **about)

    def _moves(self, event: evt.Event, sender: Sender | None) -> list[Move]:
        """The moves under way that this association may answer.

        An archive need not be among the callers for that. One that is must pass their checks.
        """
        titles = {name: value.strip().upper() for name, value in ends(event).items()}
        if not self._movers or titles["called"] != self._settings.listener.ae_title.upper():
            return []
        if sender is None and titles["calling"] in self._callers:
            return []
        origin = originator(event)
        peers = {
            name
            for name, peer in self._movers.items()
            # Some archives send under another title than the one that they answer to.
            if (sender and origin == peer.calling_ae_title.upper())
            or (titles["calling"] == peer.ae_title.upper() and (sender or is_at(peer, event)))
        }
        return [move for move in awaited(self._service) if move.peer in peers] if peers else []

    def _route(self, event: evt.Event) -> tuple[Sender | None, str | None]:
        """Who is calling, and the preset: empty for none, None where the title is not theirs."""
        request: Any = event.assoc.requestor.primitive
        sender = self._callers.get(request.calling_ae_title.strip().upper())
        if sender is None or not is_genuine(sender, event):
            return None, None
        if name := self._presets.get(request.called_ae_title.strip().upper()):
            preset = self._settings.presets[name]
            try:
                check_bridges(self._settings, preset.job, sender.owner)
            except InputError:
                return sender, None
            return sender, name if preset.admits(sender.owner) else None
        return sender, name

    def _requested(self, event: evt.Event) -> None:
        # pynetdicom goes on to accept if a handler raises, so the default is to refuse.
        sender = preset = None
        try:
            sender, preset = self._route(event)
            if sender is None and self._moves(event, None):
                preset = ""
        finally:
            if preset is None:
                self._refuse(event, sender)

    def _refuse(self, event: evt.Event, sender: Sender | None) -> None:
        event.assoc.acse.send_reject(1, 1, _UNKNOWN_CALLED if sender else _UNKNOWN_CALLING)
        if not self._refusals.wait_s(""):
            log.warning("association refused", extra=ends(event))
            owner = sender.owner if sender else None
            self._audit.record(owner=owner, action="refuse", **ends(event))
        event.assoc.kill()

    def _store(self, event: evt.Event) -> int:
        vars(event.assoc)["meter"].reset()
        sender, preset = self._route(event)
        ids: dict[str, list[str]] = {"datasets": []}
        try:
            moves = self._moves(event, sender)
            moved = hand_over(self._service, moves, event.encoded_dataset()) if moves else []
            if moved:
                ids["peers"] = moved
            status = 0 if moved else _NOT_AUTHORISED
            # Without an originator, it may be that a caller has sent the same series by itself.
            if sender and not (moved and originator(event)):
                ids["datasets"], status = self._keep(event, sender, preset)
        except (TomoserveError, OSError) as error:  # The sender keeps the instance, and retries.
            log.warning("cannot store: %s", getattr(error, "strerror", error))
            status = _OUT_OF_RESOURCES
        self._audit.record(
            owner=sender.owner if sender else None,
            action="C-STORE",
            ids=ids,
            status=status,
            **ends(event),
        )
        return status

    def _keep(self, event: evt.Event, sender: Sender, preset: str | None) -> tuple[list[str], int]:
        """Make the instance a dataset of the sender's. Returns its id, and the status."""
        with Intake(self._service, sender.owner, preset or None) as intake:
            path = intake.spool()
            path.write_bytes(event.encoded_dataset())
            intake.add(path, identify(path))
            return commit(self._service, intake.batches), intake.receipts[0].failure
