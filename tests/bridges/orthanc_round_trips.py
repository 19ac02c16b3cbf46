"""A series goes from Orthanc through `mar` and back. test_orthanc.py runs these."""

import io
import json
from types import SimpleNamespace

import imagecodecs
import numpy as np
import pydicom
import pytest
from pydicom.encaps import encapsulate

from testkit.bridges import Caller, audit_entries, settle, start_listener
from testkit.dicom import ct_series, hounsfield, jaw
from testkit.orthanc import Orthanc
from testkit.service import start_service, wait_for
from tomoserve.service.access.keys import Keys
from tomoserve.service.bridges.config import DimsePeer
from tomoserve.spec.bridges import PullSpec
from tomoserve_worker.bridges import dimse

MAR = {"method": {"name": "mar"}}
HU = jaw()


@pytest.fixture(scope="module")
def hospital(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hospital")
    (folder / "data").mkdir()
    orthanc, key = Orthanc(folder), Keys(folder / "data").create("pacs")[1]
    address = {"host": "127.0.0.1", "port": orthanc.dicom_port, "ae_title": "ORTHANC"}
    peers = {
        "web": {"kind": "dicomweb", "url": f"{orthanc.url}/dicom-web", "max_backoff_s": 0.2},
        "dimse": {"kind": "dimse", **address, "max_backoff_s": 0.2},
    }
    # A STOW brings its series at once. C-STOREs can lie any time apart on a busy machine.
    quiet_s = {"web": 1, "dimse": 3600}
    presets = {name: {"job": MAR | {"deliver": [name]}, "quiet_s": quiet_s[name]} for name in peers}
    env = {
        "TOMOSERVE_PEERS": json.dumps(peers),
        "TOMOSERVE_PRESETS": json.dumps(presets),
        "TOMOSERVE_LISTENER": json.dumps({"callers": {"ORTHANC": {"owner": "pacs"}}}),
    }
    with (
        start_service(folder / "data", env=env) as running,
        start_listener(running) as port,
        Caller(running.url, key) as caller,
    ):
        orthanc.configure(
            servers={
                "plain": [f"{running.url}/dicomweb/", "pacs", key],
                "web": [f"{running.url}/dicomweb/presets/web/", "pacs", key],
            },
            modalities={
                "dimse": ["DIMSE", "127.0.0.1", port],
                "tomoserve": ["TOMOSERVE", "127.0.0.1", port],
            },
        )
        orthanc.start()
        try:
            yield SimpleNamespace(orthanc=orthanc, caller=caller, running=running)
        finally:
            orthanc.stop()


def corrected_series(orthanc, study):
    """Orthanc's id of the one derived series in the study, after checking its pixels."""
    series = orthanc.rest.get(f"/studies/{study}/series").json()
    (derived,) = (one for one in series if one["MainDicomTags"]["SeriesNumber"] == "1002")
    assert len(series) == 2
    files = (orthanc.rest.get(f"/instances/{id}/file").content for id in derived["Instances"])
    images = sorted(map(pydicom.dcmread, map(io.BytesIO, files)), key=lambda i: i.InstanceNumber)
    hu = np.array([hounsfield(image) for image in images])
    assert hu.shape == HU.shape
    assert np.array_equal(hu[0], HU[0]), "the slice without metal"
    assert not np.array_equal(hu[1], HU[1])
    return derived["ID"]


def push(hospital, way, series):
    path = "/dicom-web/servers/web/stow" if way == "web" else "/modalities/dimse/store"
    hospital.orthanc.post(path, {"Resources": [series], "Synchronous": True})
    if way == "dimse":
        settle(hospital.running)


@pytest.mark.parametrize("way", ["web", "dimse"])
def test_pushed_to_a_preset_and_back_without_a_loop(hospital, way):
    orthanc, caller = hospital.orthanc, hospital.caller
    series, study = orthanc.upload(ct_series(HU))
    push(hospital, way, series)
    (job,) = wait_for(lambda: caller.jobs(way))
    assert caller.delivered(job["id"])["deliveries"][0]["state"] == "delivered"

    push(hospital, way, corrected_series(orthanc, study))
    skipped = {"preset": way, "skipped": "it is our own result"}.items()
    wait_for(lambda: any(skipped <= entry.items() for entry in audit_entries(hospital.running)))
    assert len(caller.jobs(way)) == 1


@pytest.mark.parametrize("way", ["web", "dimse"])
def test_pulled_and_delivered(hospital, way):
    images = ct_series(HU)
    for image in images:
        image.compress(pydicom.uid.RLELossless, encoding_plugin="pydicom")
    _, study = hospital.orthanc.upload(images)
    named = {"peer": way, "study_uid": images[0].StudyInstanceUID}
    pull = {"volume": named | {"series_uid": images[0].SeriesInstanceUID}}
    hospital.caller.delivered(hospital.caller.submit(MAR | {"pull": pull, "deliver": [way]}))
    corrected_series(hospital.orthanc, study)

    absent = hospital.caller.submit(MAR | {"pull": {"volume": named | {"series_uid": "1.2.3"}}})
    assert "check both UIDs" in hospital.caller.job(absent)["error"]["detail"]


@pytest.mark.parametrize("syntax", [pydicom.uid.JPEG2000, pydicom.uid.ExplicitVRLittleEndian])
def test_c_get_brings_what_orthanc_holds_and_adds_no_loss(hospital, syntax):
    images, received = ct_series(HU), []
    for image in images if syntax.is_compressed else ():
        image.PixelData = encapsulate(
            [imagecodecs.jpeg2k_encode(image.pixel_array, codecformat="j2k")]
        )
        image["PixelData"].VR, image.file_meta.TransferSyntaxUID = "OB", syntax
    hospital.orthanc.upload(images)
    peer = DimsePeer(
        kind="dimse", host="127.0.0.1", port=hospital.orthanc.dicom_port, ae_title="ORTHANC"
    )
    series = PullSpec(
        peer="dimse", study_uid=images[0].StudyInstanceUID, series_uid=images[0].SeriesInstanceUID
    )
    dimse.retrieve(peer, series, lambda: None, received.append, 1 << 20)
    assert {
        (one.file_meta.TransferSyntaxUID, one.PixelData)
        for one in map(pydicom.dcmread, map(io.BytesIO, received))
    } == {(syntax, one.PixelData) for one in images}


def test_orthanc_is_down_at_first_delivery(hospital):
    orthanc, caller, jobs = hospital.orthanc, hospital.caller, []
    orthanc.stop()
    series = [ct_series(HU), ct_series(HU)]
    for images, way in zip(series, ("web", "dimse"), strict=True):
        id = caller.submit(MAR | {"inputs": {"volume": caller.dataset(images)}, "deliver": [way]})
        waiting = caller.job(id, lambda job: any(one["error"] for one in job["deliveries"]))
        assert (waiting["state"], waiting["deliveries"][0]["state"]) == ("succeeded", "pending")
        jobs.append(id)
    orthanc.start()
    studies = [orthanc.upload(images)[1] for images in series]
    for id, study in zip(jobs, studies, strict=True):
        (delivery,) = caller.delivered(id)["deliveries"]
        assert delivery["state"] == "delivered"
        assert delivery["attempts"] > 1
        corrected_series(orthanc, study)


def test_orthanc_echoes_searches_and_retrieves(hospital):
    orthanc, caller, images = hospital.orthanc, hospital.caller, ct_series(HU)
    orthanc.post("/modalities/tomoserve/echo", {})
    caller.job(caller.submit(MAR | {"inputs": {"volume": caller.dataset(images)}}))
    study = images[0].StudyInstanceUID
    found = orthanc.post("/dicom-web/servers/plain/qido", {"Uri": f"/studies/{study}/series"})
    assert len(found) == 2
    orthanc.post("/dicom-web/servers/plain/retrieve", {"Resources": [{"Study": study}]})
    (held,) = orthanc.post("/tools/find", {"Level": "Study", "Query": {"StudyInstanceUID": study}})
    corrected_series(orthanc, held)
