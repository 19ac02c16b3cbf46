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
from tomoserve_worker.bridges.exchange import DUPLICATE, PeerError, is_out_of_resources

_STUDY_ROOT_GET = "1.2.840.10008.5.1.4.1.2.2.3"
_CT_CLASSES = (
    uid.CTImageStorage,
    uid.EnhancedCTImageStorage,
    uid.LegacyConvertedEnhancedCTImageStorage,
)
_UNCOMPRESSED: list[Any] = [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian]
_PENDING, _OUT_OF_RESOURCES = 0xFF00, 0xA700
# With these, as with Bxxx, the image is stored all the same (PS3.7, annex C).
_WARNINGS = (0x0001, 0x0107, 0x0116)
_REJECTED_TRANSIENT = 2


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
        raise _rejection(link.acceptor.primitive)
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


def _rejection(answer: Any) -> PeerError:
    """From the result of an A-ASSOCIATE-RJ (PS3.8, 9.3.4)."""
    if answer.result == _REJECTED_TRANSIENT:
        return PeerError("rejected the association for now, as when it is busy")
    return PeerError("rejected the association; check both AE titles", lasting=True)


def store(
    peer: DimsePeer, datasets: Iterator[tuple[int, Dataset]], confirm: Callable[[list[int]], None]
) -> None:
    """Send CT images by C-STORE, each given with its index.

    `confirm` takes the indices of those that the peer holds. An image that it refuses does not
    keep back the later ones, but is raised at the end.
    """
    meter, contexts = Meter(0), [build_context(uid.CTImageStorage, _UNCOMPRESSED)]
    refusal = None
    with _associate(peer, meter, contexts=contexts) as link:
        for index, dataset in datasets:
            meter.reset()
            status = link.send_c_store(dataset).get("Status") if link.is_established else None
            if status is None:
                raise PeerError("broke the connection, or did not answer in time")
            if status in (0, DUPLICATE, *_WARNINGS) or status >> 12 == 0xB:
                confirm([index])
                continue
            refusal = PeerError(f"refused an image with the status {status:04X}")
            if is_out_of_resources(status):
                break
    if refusal:
        raise refusal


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

    # One context a syntax lets the peer send what it has. The lossy ones come last, so that a
    # peer which takes the first context that fits does not compress with loss.
    others = sorted((s for s in SYNTAXES if s not in _UNCOMPRESSED), key=LOSSY.__contains__)
    choices = [_UNCOMPRESSED, *([syntax] for syntax in others)]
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
                lasting=not is_out_of_resources(status),
            )
