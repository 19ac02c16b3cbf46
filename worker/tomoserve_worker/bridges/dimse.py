"""Peers that speak DICOM's own protocol: C-STORE out, C-GET in."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from pydicom import Dataset, uid
from pynetdicom import AE, build_context, build_role, evt
from pynetdicom.association import Association

from tomoserve.errors import LimitError
from tomoserve.io.dicom.decoding import LOSSY, SYNTAXES
from tomoserve.io.limits import size_text
from tomoserve.service.bridges.config import DimsePeer
from tomoserve.service.bridges.metering import Meter
from tomoserve.spec.bridges import PullSpec
from tomoserve_worker.bridges.exchange import PeerError

_STUDY_ROOT_GET = "1.2.840.10008.5.1.4.1.2.2.3"
_CT_CLASSES = (
    uid.CTImageStorage,
    uid.EnhancedCTImageStorage,
    uid.LegacyConvertedEnhancedCTImageStorage,
)
_UNCOMPRESSED: list[Any] = [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian]
_PENDING, _OUT_OF_RESOURCES = 0xFF00, 0xA700


@contextmanager
def _associate(
    peer: DimsePeer, meter: Meter, handlers: Iterable[Any] = (), **how: Any
) -> Iterator[Association]:
    entity = AE(peer.calling_ae_title)
    entity.connection_timeout = min(10, peer.timeout_s)
    entity.acse_timeout = entity.dimse_timeout = entity.network_timeout = peer.timeout_s
    bound = [(evt.EVT_CONN_OPEN, meter.attach), *handlers]
    try:
        link = entity.associate(
            peer.host, peer.port, ae_title=peer.ae_title, max_pdu=1 << 17, evt_handlers=bound, **how
        )
    except OSError:
        raise PeerError("has a host name that does not resolve") from None
    if link.is_rejected:
        raise PeerError("rejected the association; check both AE titles", lasting=True)
    if not link.is_established:
        if link.rejected_contexts:
            raise PeerError("does not offer this service for CT images", lasting=True)
        raise PeerError("cannot be reached, or broke the connection")
    try:
        yield link
    except BaseException:
        link.abort()
        raise
    link.release()


def store(peer: DimsePeer, datasets: Iterator[Dataset]) -> None:
    """Send CT images by C-STORE, and raise unless the peer took every one."""
    meter, contexts = Meter(0), [build_context(uid.CTImageStorage, _UNCOMPRESSED)]
    with _associate(peer, meter, contexts=contexts) as link:
        for dataset in datasets:
            meter.reset()
            status = link.send_c_store(dataset).get("Status") if link.is_established else None
            if status is None:
                raise PeerError("broke the connection, or did not answer in time")
            if status and status >> 12 != 0xB:  # Bxxx is a warning: stored all the same
                raise PeerError(f"refused an image with the status {status:04X}")


def retrieve(
    peer: DimsePeer,
    series: PullSpec,
    begin: Callable[[], None],
    write: Callable[[bytes], None],
    most: int,
) -> None:
    """Fetch a series by C-GET: `begin` comes before each instance, `write` takes its bytes.

    An instance may have `most` bytes.
    """
    meter = Meter(most)
    failures: list[Exception] = []

    def on_store(event: evt.Event) -> int:
        meter.reset()
        try:
            begin()
            write(event.encoded_dataset())
        except Exception as error:  # pynetdicom would only log it
            failures.append(error)
            return _OUT_OF_RESOURCES
        return 0

    # One context a syntax lets the peer send what it has; none invites it to compress with loss.
    choices = [_UNCOMPRESSED, *([s] for s in SYNTAXES if s not in (*_UNCOMPRESSED, *LOSSY))]
    contexts = [build_context(kind, syntaxes) for kind in _CT_CLASSES for syntaxes in choices]
    query = Dataset()
    query.QueryRetrieveLevel = "SERIES"
    query.StudyInstanceUID, query.SeriesInstanceUID = series.study_uid, series.series_uid
    with _associate(
        peer,
        meter,
        [(evt.EVT_C_STORE, on_store)],
        contexts=[build_context(_STUDY_ROOT_GET, _UNCOMPRESSED), *contexts],
        ext_neg=[build_role(kind, scp_role=True) for kind in _CT_CLASSES],
    ) as link:
        if not any(one.abstract_syntax == _STUDY_ROOT_GET for one in link.accepted_contexts):
            raise PeerError("does not offer C-GET; have it send to the listener", lasting=True)
        status = None
        for answer, _ in link.send_c_get(query, _STUDY_ROOT_GET):
            status = answer.get("Status")
            if failures:
                raise failures[0]
        if meter.exceeded:
            raise LimitError(f"An instance is larger than this service's limit, {size_text(most)}.")
        if status in (None, _PENDING):
            raise PeerError("broke off in the middle of the series")
        if status:
            raise PeerError(
                f"did not send the whole series (status {status:04X}); check both UIDs, and that "
                "it allows us C-GET",
                lasting=True,
            )
