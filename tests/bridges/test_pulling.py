"""C-GET from archives that are busy, hold lossy images, or send too much."""

import io
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pydicom
import pytest
from pydicom import uid
from pynetdicom import AE, evt
from pynetdicom.sop_class import StudyRootQueryRetrieveInformationModelGet

from testkit.dicom import ct_series, ramp
from tomoserve.errors import InputError, LimitError
from tomoserve.io.dicom.decoding import SYNTAXES
from tomoserve.service.bridges.config import DimsePeer
from tomoserve.service.core import Service
from tomoserve.service.settings import load_settings
from tomoserve.spec.bridges import PullSpec
from tomoserve.spec.job import parse_job
from tomoserve_worker.bridges import dimse, pull_inputs

SERIES = PullSpec(peer="archive", study_uid="1.2", series_uid="1.3")


@contextmanager
def archive_of(images, rejections=()):
    """A peer that never converts, and first gives these (result, source, reason) rejections."""
    rejections = list(rejections)

    def requested(event):
        if rejections:
            event.assoc.acse.send_reject(*rejections.pop(0))
            event.assoc.kill()

    def get(_):
        yield len(images)
        yield from ((0xFF00, image) for image in images)

    entity = AE("ARCHIVE")
    entity.add_supported_context(StudyRootQueryRetrieveInformationModelGet)
    entity.add_supported_context(uid.CTImageStorage, list(SYNTAXES), scu_role=True, scp_role=True)
    handlers = [(evt.EVT_C_GET, get), (evt.EVT_REQUESTED, requested)]
    server = entity.start_server(("127.0.0.1", 0), False, evt_handlers=handlers)
    try:
        yield DimsePeer(kind="dimse", host="127.0.0.1", port=server.server_address[1], ae_title="A")
    finally:
        entity.shutdown()


def test_the_limit_is_on_each_instance_and_holds_before_it_is_in_memory():
    images, received = ct_series(0 * ramp(3, 600, 600)) + ct_series(0 * ramp(1, 1200, 1200)), []
    with archive_of(images) as peer, pytest.raises(LimitError, match="An instance"):
        dimse.retrieve(peer, SERIES, lambda: None, received.append, 800_000)
    assert len(received) == 3


def test_every_compressed_syntax_that_is_read_arrives_as_the_archive_holds_it():
    # pydicom does not know that the encapsulated syntaxes outside this branch are such.
    syntaxes = [s for s in SYNTAXES if s.startswith(("1.2.840.10008.1.2.4.", uid.RLELossless))]
    images, received = ct_series(np.zeros((len(syntaxes), 4, 4))), []
    for image, syntax in zip(images, syntaxes, strict=True):
        image.compress(uid.RLELossless, encoding_plugin="pydicom")
        image.file_meta.TransferSyntaxUID = syntax
    with archive_of(images) as peer:
        dimse.retrieve(peer, SERIES, lambda: None, received.append, 800_000)
    assert uid.JPEG2000 in syntaxes
    assert [
        pydicom.dcmread(io.BytesIO(f)).file_meta.TransferSyntaxUID for f in received
    ] == syntaxes


def test_a_transient_rejection_is_retried_and_a_permanent_one_is_not(site):
    job, warnings = parse_job(site.quick | {"pull": {"volume": SERIES.model_dump()}}), []
    monitor = SimpleNamespace(warn=warnings.append, progress=lambda *_: None)
    with archive_of(ct_series(ramp()), [(1, 1, 3), (2, 3, 2)]) as peer:
        service = Service(load_settings(data_dir=site.running.data_dir, peers={"archive": peer}))
        with pytest.raises(InputError, match="check both AE titles"):
            pull_inputs(service, job, "carol", monitor)
        pulled = pull_inputs(service, job, "carol", monitor).inputs["volume"]
    assert len(list(service.datasets.folder(service.datasets.get(pulled, None)).glob("*.dcm"))) == 4
    assert ["for now" in warning for warning in warnings] == [True]
