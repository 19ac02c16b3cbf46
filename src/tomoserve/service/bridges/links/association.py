"""An association with a peer that speaks DICOM's own protocol."""

import ssl
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from pydicom import uid
from pynetdicom import AE, evt
from pynetdicom.association import Association

import tomoserve
from tomoserve.io.dicom.derived import IMPLEMENTATION_UID, MAKER
from tomoserve.service.bridges.config import DimsePeer
from tomoserve.service.bridges.links import tls
from tomoserve.service.bridges.links.errors import PeerError
from tomoserve.service.bridges.metering import Meter

UNCOMPRESSED: list[Any] = [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian]
CT_CLASSES = (
    uid.CTImageStorage,
    uid.EnhancedCTImageStorage,
    uid.LegacyConvertedEnhancedCTImageStorage,
)
FIND, MOVE, GET = (uid.UID(f"1.2.840.10008.5.1.4.1.2.2.{last}") for last in (1, 2, 3))
"""Of the Study Root information model."""
PDU_BYTES = 1 << 17
_REJECTED_TRANSIENT = 2


def our_entity(title: str) -> AE:
    """An application entity that names this implementation, and not the library's."""
    entity = AE(title)
    entity.implementation_class_uid = IMPLEMENTATION_UID
    entity.implementation_version_name = f"{MAKER} {tomoserve.__version__}"[:16]
    entity.maximum_pdu_size = PDU_BYTES
    return entity


@contextmanager
def associate(
    peer: DimsePeer,
    meter: Meter,
    service: str,
    handlers: Iterable[Any] = (),
    **how: Any,
) -> Iterator[Association]:
    """`service` names what the peer lacks if it accepts none of the contexts."""
    entity = our_entity(peer.calling_ae_title)
    entity.connection_timeout = min(10, peer.timeout_s)
    entity.acse_timeout = entity.dimse_timeout = entity.network_timeout = peer.timeout_s
    bound = [(evt.EVT_CONN_OPEN, meter.attach), *handlers]
    faults: list[OSError] = []
    if peer.encrypted:
        context = tls.client_context(peer)
        context.sslsocket_class = _noting(faults)
        how["tls_args"] = context, peer.server_name or peer.host
    try:
        link = entity.associate(
            peer.host,
            peer.port,
            ae_title=peer.ae_title,
            max_pdu=PDU_BYTES,
            evt_handlers=bound,
            **how,
        )
    except OSError:
        raise PeerError("has a host name that does not resolve") from None
    if link.is_rejected:
        raise _rejection(link.acceptor.primitive)
    if not link.is_established:
        if link.rejected_contexts:
            raise PeerError(f"does not offer {service}", lasting=True)
        hint = "; check that it speaks TLS and trusts our cert_file" if faults else ""
        raise next(
            filter(None, map(tls.diagnose, faults)),
            PeerError(f"cannot be reached, or broke the connection{hint}"),
        )
    try:
        yield link
    except BaseException:
        link.abort()
        raise
    link.release()


def _noting(faults: list[OSError]) -> type[ssl.SSLSocket]:
    """Sockets that add their errors to `faults`, since pynetdicom would only log them."""

    @contextmanager
    def noted() -> Iterator[None]:
        try:
            yield
        except OSError as error:
            faults.append(error)
            raise

    class Noting(ssl.SSLSocket):
        do_handshake = noted()(ssl.SSLSocket.do_handshake)
        # With TLS 1.3, the refusal of our certificate comes after the handshake.
        read = noted()(ssl.SSLSocket.read)
        send = noted()(ssl.SSLSocket.send)

    return Noting


def _rejection(answer: Any) -> PeerError:
    """From the result of an A-ASSOCIATE-RJ (PS3.8, 9.3.4)."""
    if answer.result == _REJECTED_TRANSIENT:
        return PeerError("rejected the association for now, as when it is busy")
    return PeerError("rejected the association; check both AE titles", lasting=True)
