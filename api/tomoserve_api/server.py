"""Starting the API under uvicorn."""

import argparse
import gc
import logging
import resource
import socket
import sys
from contextlib import suppress
from pathlib import Path

from tomoserve.errors import TomoserveError
from tomoserve.service.logs import set_up_logging
from tomoserve.service.settings import Settings, load_settings

_log = logging.getLogger(__name__)
# Longer than the idle time of common load balancers, so that they are the ones to close.
_KEEP_ALIVE_S = 75


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="tomoserve api", description="Serve REST, DICOMweb and the web page."
    )
    parser.add_argument("--host", help="address to listen on; any but loopback needs a key")
    parser.add_argument("--port", type=int, help="default 8000")
    parser.add_argument("--data-dir", type=Path, help="the folder shared with the workers")
    parser.add_argument("--fd", type=int, help=argparse.SUPPRESS)  # A socket that `serve` holds.
    options = parser.parse_args()
    try:
        settings = load_settings(host=options.host, port=options.port, data_dir=options.data_dir)
        settings.check_address()
        _serve(settings, options.fd)
    except TomoserveError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        pass
    return 0


def _serve(settings: Settings, fd: int | None) -> None:
    import uvicorn

    from tomoserve.service.core import Service
    from tomoserve.service.storage.rights import check_rights_at_start
    from tomoserve_api.app import create_app

    set_up_logging("api", settings.log_level)
    _allow_many_connections()
    service = Service(settings)
    check_rights_at_start(service.broker)
    service.store.upgrade()
    listener = _listen(settings) if fd is None else socket.socket(fileno=fd)
    listener.set_inheritable(False)
    config = uvicorn.Config(
        create_app(service),
        ws="none",
        log_config=None,
        access_log=False,  # Query strings can hold patients' names; the audit log leaves them out.
        server_header=False,
        timeout_keep_alive=_KEEP_ALIVE_S,
        timeout_graceful_shutdown=max(1, int(settings.drain_s)),
    )
    host, port = listener.getsockname()[:2]
    _log.info("listening", extra={"host": host, "port": port})
    # The event loop gives up the interpreter's lock at each socket call, and a busy thread then
    # keeps it this long.
    sys.setswitchinterval(0.001)
    gc.freeze()  # A full collection would otherwise walk every imported module, in mid-request.
    uvicorn.Server(config).run([listener])


def _listen(settings: Settings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        return socket.create_server((settings.host, settings.port), family=family, backlog=2048)
    except OSError as error:
        raise TomoserveError(
            f"Cannot listen on {settings.host}:{settings.port}: {error.strerror}. "
            "Choose another --host or --port."
        ) from None


def _allow_many_connections() -> None:
    """Each event stream is a descriptor, and the usual soft limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        wanted = 65_536 if hard == resource.RLIM_INFINITY else min(hard, 65_536)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
