"""`python -m tomoserve_api.listen`, which `tomoserve listen` runs: the DICOM listener."""

import argparse
import signal
import sys
import threading
from contextlib import closing
from pathlib import Path
from typing import Any

from pydicom import uid
from pynetdicom import AllStoragePresentationContexts

from tomoserve.errors import TomoserveError
from tomoserve.io.dicom.decoding import LOSSY, SYNTAXES
from tomoserve.service.access.audit import AuditLog
from tomoserve.service.bridges.links import tls
from tomoserve.service.bridges.links.association import our_entity
from tomoserve.service.core import Service
from tomoserve.service.logs import set_up_logging
from tomoserve.service.settings import load_settings
from tomoserve.service.storage.rights import check_rights_at_start
from tomoserve_api.receiving.callers import movers
from tomoserve_api.receiving.receiver import HANDSHAKE_S, LateHandshake, Receiver

VERIFICATION = uid.UID("1.2.840.10008.1.1")


def listen(service: Service, host: str, port: int) -> None:
    """Receive until SIGINT or SIGTERM."""
    listener = service.settings.listener
    if not listener.callers and not movers(service.settings):
        raise TomoserveError(
            "The listener knows no caller, and would refuse everyone. Name their AE titles, as in "
            """TOMOSERVE_LISTENER='{"callers": {"PACS": {}}}'."""
        )
    check_rights_at_start(service.broker)
    context = tls.server_context(listener) if listener.cert_file else None
    if context:
        context.sslsocket_class = LateHandshake
    entity = our_entity(listener.ae_title)
    entity.maximum_associations, entity.acse_timeout = listener.associations, HANDSHAKE_S
    # The first of these that a sender offers is taken, so loss comes last.
    syntaxes = sorted(SYNTAXES, key=LOSSY.__contains__)
    # Every class is taken, so that a PACS can forward a whole study, reports and all.
    for kind in (VERIFICATION, *(one.abstract_syntax for one in AllStoragePresentationContexts)):
        entity.add_supported_context(str(kind), syntaxes)
    stopping = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopping.set())
    with closing(AuditLog(service.settings.data_dir)) as audit:
        handlers = Receiver(service, audit).handlers()
        try:
            server: Any = entity.start_server(
                (host, port), block=False, ssl_context=context, evt_handlers=handlers
            )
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
