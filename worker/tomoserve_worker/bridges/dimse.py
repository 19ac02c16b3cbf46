"""Peers that speak DICOM's own protocol: C-STORE out, C-GET in."""

from collections.abc import Callable, Iterator

from pydicom import Dataset, uid
from pynetdicom import build_context, build_role, evt

from tomoserve.errors import LimitError
from tomoserve.io.dicom.decoding import LOSSY, SYNTAXES
from tomoserve.io.limits import size_text
from tomoserve.service.bridges.config import DimsePeer
from tomoserve.service.bridges.links.association import CT_CLASSES, GET, UNCOMPRESSED, associate
from tomoserve.service.bridges.links.errors import DUPLICATE, PeerError, is_out_of_resources
from tomoserve.service.bridges.metering import Meter
from tomoserve.spec.bridges import PullSpec

PENDING, _OUT_OF_RESOURCES = 0xFF00, 0xA700
# With these, as with Bxxx, the image is stored all the same (PS3.7, annex C).
_WARNINGS = (0x0001, 0x0107, 0x0116)
_NO_GET = "C-GET; set its retrieve to move"


def series_query(series: PullSpec) -> Dataset:
    """The identifier of a C-GET or a C-MOVE."""
    query = Dataset()
    query.QueryRetrieveLevel = "SERIES"
    query.StudyInstanceUID, query.SeriesInstanceUID = series.study_uid, series.series_uid
    return query


def store(
    peer: DimsePeer, datasets: Iterator[tuple[int, Dataset]], confirm: Callable[[list[int]], None]
) -> None:
    """Send CT images by C-STORE, each given with its index.

    `confirm` takes the indices of those that the peer holds. An image that it refuses does not
    keep back the later ones, but is raised at the end.
    """
    meter, contexts = Meter(0), [build_context(uid.CTImageStorage, UNCOMPRESSED)]
    refusal = None
    with associate(peer, meter, "CT Image Storage", contexts=contexts) as link:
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
    others = sorted((s for s in SYNTAXES if s not in UNCOMPRESSED), key=LOSSY.__contains__)
    choices = [UNCOMPRESSED, *([syntax] for syntax in others)]
    contexts = [build_context(kind, syntaxes) for kind in CT_CLASSES for syntaxes in choices]
    with associate(
        peer,
        meter,
        _NO_GET,
        [(evt.EVT_C_STORE, on_store)],
        contexts=[build_context(GET, UNCOMPRESSED), *contexts],
        ext_neg=[build_role(kind, scp_role=True) for kind in CT_CLASSES],
    ) as link:
        if not any(one.abstract_syntax == GET for one in link.accepted_contexts):
            raise PeerError(f"does not offer {_NO_GET}", lasting=True)
        status = None
        for answer, _ in link.send_c_get(series_query(series), GET):
            status = answer.get("Status")
            if failures:
                raise failures[0]
        if meter.exceeded:
            raise LimitError(f"An instance is larger than this service's limit, {size_text(most)}.")
        if status in (None, PENDING):
            raise PeerError("broke off in the middle of the series")
        if status:
            raise PeerError(
                f"did not send the whole series (status {status:04X}); check both UIDs, and that "
                "it allows us C-GET",
                lasting=not is_out_of_resources(status),
            )
