"""`python -m tomoserve_api.listen`, which `tomoserve listen` runs: a C-STORE and C-ECHO receiver.

The calling AE title says whose data it is, and the called one picks the preset.
"""

import argparse
import ipaddress
import logging
import signal
import sys
import threading
from contextlib import closing
from pathlib import Path
from typing import Any

from pydicom import uid
from pynetdicom import AE, AllStoragePresentationContexts, evt

from tomoserve.errors import InputError, TomoserveError
from tomoserve.io.dicom.decoding import LOSSY, SYNTAXES
from tomoserve.service.access.audit import AuditLog
from tomoserve.service.bridges.config import Sender, presets_by_title
from tomoserve.service.bridges.intake import Intake, commit, identify
from tomoserve.service.bridges.metering import Meter, largest_instance
from tomoserve.service.bridges.peers import check_bridges
from tomoserve.service.core import Service
from tomoserve.service.logs import set_up_logging
from tomoserve.service.settings import load_settings
from tomoserve.service.storage.rights import check_rights_at_start
from tomoserve_api.security.rates import Rates

log = logging.getLogger("tomoserve_api.listen")
_VERIFICATION = uid.UID("1.2.840.10008.1.1")
_OUT_OF_RESOURCES = 0xA700
# Reasons of a permanent rejection by the service user (PS3.8, 9.3.4).
_UNKNOWN_CALLING, _UNKNOWN_CALLED = 3, 7


def _may_call_from(sender: Sender, host: str) -> bool:
    address = ipaddress.ip_address(host)
    address = getattr(address, "ipv4_mapped", None) or address
    if not sender.addresses:
        return address.is_loopback
    return any(address in network for network in sender.addresses)


class Receiver:
    """The handlers of all associations. Each runs on its association's own thread."""

    def __init__(self, service: Service, audit: AuditLog) -> None:
        self._service, self._audit, self._settings = service, audit, service.settings
        self._presets = presets_by_title(self._settings.presets)
        self._presets.setdefault(self._settings.listener.ae_title.upper(), "")
        self._callers = {title.upper(): s for title, s in self._settings.listener.callers.items()}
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

    def _route(self, event: evt.Event) -> tuple[Sender | None, str | None]:
        """Who is calling, and the preset: empty for none, None where the title is not theirs."""
        request: Any = event.assoc.requestor.primitive
        sender = self._callers.get(request.calling_ae_title.strip().upper())
        if sender is None or not _may_call_from(sender, event.assoc.requestor.address):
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
        finally:
            if preset is None:
                self._refuse(event, sender)

    def _refuse(self, event: evt.Event, sender: Sender | None) -> None:
        event.assoc.acse.send_reject(1, 1, _UNKNOWN_CALLED if sender else _UNKNOWN_CALLING)
        if not self._refusals.wait_s(""):
            log.warning("association refused", extra=_ends(event))
            owner = sender.owner if sender else None
            self._audit.record(owner=owner, action="refuse", **_ends(event))
        event.assoc.kill()

    def _store(self, event: evt.Event) -> int:
        vars(event.assoc)["meter"].reset()
        sender, preset = self._route(event)
        assert sender is not None
        ids: list[str] = []
        try:
            with Intake(self._service, sender.owner, preset or None) as intake:
                path = intake.spool()
                path.write_bytes(event.encoded_dataset())
                intake.add(path, identify(path))
                ids = commit(self._service, intake.batches)
            status = intake.receipts[0].failure
        except (TomoserveError, OSError) as error:  # The sender keeps the instance, and retries.
            log.warning("cannot store: %s", getattr(error, "strerror", error))
            status = _OUT_OF_RESOURCES
        self._audit.record(
            owner=sender.owner,
            action="C-STORE",
            ids={"datasets": ids},
            status=status,
            **_ends(event),
        )
        return status


def _ends(event: evt.Event) -> dict[str, str]:
    request: Any = event.assoc.requestor.primitive
    return {
        "address": event.assoc.requestor.address,
        "calling": request.calling_ae_title,
        "called": request.called_ae_title,
    }


def listen(service: Service, host: str, port: int) -> None:
    """Receive until SIGINT or SIGTERM."""
    listener = service.settings.listener
    if not listener.callers:
        raise TomoserveError(
            "The listener knows no caller, and would refuse everyone. Name their AE titles, as in "
            """TOMOSERVE_LISTENER='{"callers": {"PACS": {}}}'."""
        )
    check_rights_at_start(service.broker)
    entity = AE(listener.ae_title)
    entity.maximum_associations, entity.maximum_pdu_size = listener.associations, 1 << 17
    entity.acse_timeout = 10
    # The first of these that a sender offers is taken, so loss comes last.
    syntaxes = sorted(SYNTAXES, key=LOSSY.__contains__)
    # Every class is taken, so that a PACS can forward a whole study, reports and all.
    for kind in (_VERIFICATION, *(one.abstract_syntax for one in AllStoragePresentationContexts)):
        entity.add_supported_context(str(kind), syntaxes)
    stopping = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopping.set())
    with closing(AuditLog(service.settings.data_dir)) as audit:
        handlers = Receiver(service, audit).handlers()
        try:
            server: Any = entity.start_server((host, port), block=False, evt_handlers=handlers)
        except (OSError, OverflowError) as error:
            reason = getattr(error, "strerror", None) or error
            raise TomoserveError(f"Cannot listen on {host}:{port}: {reason}.") from None
        print(f"tomoserve is listening for DICOM at {host}:{server.server_address[1]}", flush=True)
        stopping.wait()
        entity.shutdown()


def main() -> int:
    parser = argparse.ArgumentParser(
        "tomoserve listen", description="Receive DICOM series by C-STORE, and answer C-ECHO."
    )
    parser.add_argument("--host", help="address to bind (default: 127.0.0.1)")
    parser.add_argument("--port", type=int, help="default: 11112; 0 takes a free one")
    parser.add_argument("--data-dir", type=Path, help="the data folder of the service")
    arguments = parser.parse_args()
    try:
        settings = load_settings(data_dir=arguments.data_dir)
        set_up_logging("listener", settings.log_level)
        port = settings.listener.port if arguments.port is None else arguments.port
        listen(Service(settings), arguments.host or settings.listener.host, port)
    except TomoserveError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
