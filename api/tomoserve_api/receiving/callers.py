"""Who is at the other end of an association."""

import ipaddress
import socket
from typing import Any

from pynetdicom import evt

from tomoserve.service.bridges.config import DimsePeer, Sender
from tomoserve.service.settings import Settings


def _address(host: str) -> Any:
    address = ipaddress.ip_address(host)
    return getattr(address, "ipv4_mapped", None) or address


def is_genuine(sender: Sender, event: evt.Event) -> bool:
    """Whether the call comes from that sender's addresses, and with its certificate."""
    name, address = sender.certificate_name, _address(event.assoc.requestor.address)
    if name and name.lower() not in vars(event.assoc).get("certified", ()):
        return False
    if not sender.addresses:
        return bool(address.is_loopback)
    return any(address in network for network in sender.addresses)


def is_at(peer: DimsePeer, event: evt.Event) -> bool:
    try:
        found = socket.getaddrinfo(peer.host, None, type=socket.SOCK_STREAM)
    except OSError:
        return False
    return _address(event.assoc.requestor.address) in {_address(str(one[4][0])) for one in found}


def movers(settings: Settings) -> dict[str, DimsePeer]:
    """The peers that send us what a job pulls."""
    peers = settings.peers.items()
    return {name: p for name, p in peers if isinstance(p, DimsePeer) and p.retrieve == "move"}


def originator(event: evt.Event) -> str:
    """The title that asked for this instance by C-MOVE, if the archive says so."""
    request = vars(event).get("request")
    return (getattr(request, "MoveOriginatorApplicationEntityTitle", "") or "").strip().upper()


def ends(event: evt.Event) -> dict[str, str]:
    request: Any = event.assoc.requestor.primitive
    return {
        "address": event.assoc.requestor.address,
        "calling": request.calling_ae_title,
        "called": request.called_ae_title,
    }
