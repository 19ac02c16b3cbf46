"""C-GET from an archive that sends too much."""

import pytest
from pydicom.uid import CTImageStorage
from pynetdicom import AE, evt
from pynetdicom.sop_class import StudyRootQueryRetrieveInformationModelGet

from testkit.dicom import ct_series, ramp
from tomoserve.errors import LimitError
from tomoserve.service.bridges.config import DimsePeer
from tomoserve.spec.bridges import PullSpec
from tomoserve_worker.bridges import dimse


def test_the_limit_is_on_each_instance_and_holds_before_it_is_in_memory():
    images = ct_series(0 * ramp(3, 600, 600)) + ct_series(0 * ramp(1, 1200, 1200))

    def get(_):
        yield len(images)
        yield from ((0xFF00, image) for image in images)

    entity, received = AE("ARCHIVE"), []
    entity.add_supported_context(StudyRootQueryRetrieveInformationModelGet)
    entity.add_supported_context(CTImageStorage, scu_role=True, scp_role=True)
    server = entity.start_server(("127.0.0.1", 0), False, evt_handlers=[(evt.EVT_C_GET, get)])
    peer = DimsePeer(kind="dimse", host="127.0.0.1", port=server.server_address[1], ae_title="A")
    series = PullSpec(peer="archive", study_uid="1.2", series_uid="1.3")
    try:
        with pytest.raises(LimitError, match="An instance"):
            dimse.retrieve(peer, series, lambda: None, received.append, 800_000)
    finally:
        entity.shutdown()
    assert len(received) == 3
