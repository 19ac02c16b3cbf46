"""An archive that only moves, and Orthanc over TLS. test_orthanc.py runs these."""

import json
import socket
import ssl
from types import SimpleNamespace

import numpy as np
import pytest
from pydicom import uid
from pynetdicom import AE

from testkit.bridges import Caller, audit_entries, settle, start_listener
from testkit.certificates import Authority
from testkit.dcmqrscp import PROGRAM, dcmqrscp
from testkit.dicom import ct_series, hounsfield, jaw
from testkit.orthanc import Orthanc, https_proxy
from testkit.service import start_service, wait_for
from tests.bridges.orthanc_round_trips import corrected_series

MAR = {"method": {"name": "mar"}}
HU = jaw()
ARCHIVE, PLAIN_LISTENER, TLS_LISTENER, HTTPS = 4343, 11112, 2762, 8443


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hospital")
    authority, stranger = Authority(folder, "hospital"), Authority(folder, "elsewhere")
    ours, theirs, forged = authority.issue("ct"), authority.issue("pacs"), stranger.issue("pacs")
    orthanc = Orthanc(folder)
    local = {"kind": "dimse", "host": "127.0.0.1", "pull_retry_s": 0}
    archive = local | {"port": ARCHIVE, "ae_title": "ARCHIVE"}
    dimse = local | {"port": orthanc.dicom_port, "ae_title": "ORTHANC"} | ours
    web = {"kind": "dicomweb", "url": f"https://127.0.0.1:{HTTPS}/dicom-web"} | ours
    peers = {"archive": archive | {"retrieve": "move"}, "archive-get": archive}
    for name, peer in {"dimse": dimse, "web": web}.items():
        peers[name] = peer
        peers[f"{name}-distrusted"] = peer | {"ca_file": stranger.file}
        peers[f"{name}-forged"] = peer | forged | {"ca_file": authority.file}
    peers |= {"move": dimse | {"retrieve": "move"}, "misnamed": dimse | {"server_name": "other"}}
    listener = ours | {"callers": {"ORTHANC": {"certificate_name": "pacs"}}}
    presets = {"mar": {"job": MAR | {"deliver": ["dimse"]}, "quiet_s": 3600}}
    env = {"TOMOSERVE_PEERS": json.dumps(peers), "TOMOSERVE_PRESETS": json.dumps(presets)}
    with start_service(folder / "data", env=env) as running, Caller(running.url) as caller:
        secured = SimpleNamespace(
            log=running.log,
            data_dir=running.data_dir,
            env=running.env | {"TOMOSERVE_LISTENER": json.dumps(listener)},
        )
        with start_listener(secured, TLS_LISTENER):
            yield SimpleNamespace(
                folder=folder,
                running=running,
                caller=caller,
                orthanc=orthanc,
                theirs=theirs,
                ours=ours,
                forged=forged,
            )
    for path in (running.log, *running.data_dir.glob("audit/*")):
        assert "secret" not in path.read_text().lower()


def context_of(files, trusted):
    context = ssl.create_default_context(cafile=trusted)
    if files:
        context.load_cert_chain(files["cert_file"], files["key_file"])
    return context


@pytest.fixture(scope="module")
def orthanc(site):
    orthanc, theirs = site.orthanc, site.theirs
    listener = {"Host": "127.0.0.1", "Port": TLS_LISTENER, "UseDicomTls": True}
    orthanc.configure(
        {},
        {title.lower(): listener | {"AET": title} for title in ("TOMOSERVE", "MAR")},
        DicomTlsEnabled=True,
        DicomTlsCertificate=theirs["cert_file"],
        DicomTlsPrivateKey=theirs["key_file"],
        DicomTlsTrustedCertificates=theirs["ca_file"],
    )
    orthanc.start()
    try:
        with https_proxy(site.folder, HTTPS, orthanc.url, theirs):
            yield orthanc
    finally:
        orthanc.stop()


@pytest.fixture(scope="module")
def archive(site):
    if not PROGRAM:
        pytest.skip("dcmqrscp is absent; install dcmtk")
    with dcmqrscp(site.folder, ARCHIVE, PLAIN_LISTENER) as archive:
        yield archive


def pull(site, peer, deliver=(), **fields):
    job = MAR | {"pull": {"volume": {"peer": peer, **fields}}, "deliver": list(deliver)}
    return site.caller.submit(job)


def failure(site, peer, **fields):
    return site.caller.job(pull(site, peer, **fields))["error"]["detail"]


def same_study(images):
    return {key: images[0][key].value for key in ("StudyInstanceUID", "AccessionNumber")}


def test_by_accession_number_from_an_archive_that_only_moves_and_back(site, archive):
    images = ct_series(HU, AccessionNumber="SECRET-1")
    archive.add(images + ct_series(0 * HU, AccessionNumber="SECRET-10"))
    assert "set its retrieve to move" in failure(site, "archive-get", accession_number="SECRET-1")
    assert "`tomoserve listen`" in failure(site, "archive", accession_number="SECRET-1")

    with start_listener(site.running, PLAIN_LISTENER):
        job = site.caller.delivered(pull(site, "archive", ["archive"], accession_number="SECRET-1"))
        assert job["deliveries"][0]["state"] == "delivered"
        back = [one for one in archive.images() if one.SeriesNumber == 1002]
        assert [same_study([one]) for one in back] == [same_study(images)] * 3
        hu = [hounsfield(one) for one in sorted(back, key=lambda one: one.InstanceNumber)]
        assert np.array_equal(hu[0], HU[0]), "the slice without metal"
        assert not np.array_equal(hu[1], HU[1])
        assert len(site.caller.get("/v1/datasets").json()["items"]) == 1

        again = site.caller.job(pull(site, "archive", accession_number="SECRET-1"))
        assert again["state"] == "succeeded", "our own result is no second candidate"

        archive.add(ct_series(jaw(4), SeriesNumber=3, **same_study(images)))
        listed = failure(site, "archive", accession_number="SECRET-1")
        assert "2 series that fit" in listed
        assert images[0].SeriesInstanceUID in listed
        chosen = pull(site, "archive", accession_number="SECRET-1", series_number=3)
        assert site.caller.job(chosen)["result"]["shape"] == [4, 64, 64]


@pytest.mark.parametrize("peer", ["dimse", "move", "web"])
def test_from_orthanc_and_back_over_tls(site, orthanc, peer):
    images = ct_series(HU, AccessionNumber=f"SECRET {peer}")
    study = orthanc.upload(images)[1]
    job = site.caller.delivered(pull(site, peer, [peer], accession_number=f"SECRET {peer}"))
    assert job["deliveries"][0]["state"] == "delivered"
    corrected_series(orthanc, study)


def test_orthanc_pushes_to_a_preset_over_tls_while_another_caller_is_silent(site, orthanc):
    series, study = orthanc.upload(ct_series(HU))
    with socket.create_connection(("127.0.0.1", TLS_LISTENER)):
        orthanc.post("/modalities/mar/store", {"Resources": [series], "Synchronous": True})
    settle(site.running)
    (job,) = wait_for(lambda: site.caller.jobs("mar"))
    site.caller.delivered(job["id"])
    corrected_series(orthanc, study)


@pytest.mark.parametrize(
    ("peer", "words"),
    [
        ("dimse-distrusted", "not trusted"),
        ("web-distrusted", "not trusted"),
        ("misnamed", "another name"),
        ("dimse-forged", "trusts our cert_file"),
        ("web-forged", "trusts our cert_file"),
    ],
)
def test_a_wrong_certificate_at_either_end_stops_a_pull(site, orthanc, peer, words):
    assert words in failure(site, peer, study_uid="1.2", series_uid="1.3")


def test_the_listener_refuses_a_caller_without_its_own_certificate(site):
    def echoes(files, tls=True):
        entity = AE("ORTHANC")
        entity.add_requested_context("1.2.840.10008.1.1")
        secured = (context_of(files, site.ours["ca_file"]), "127.0.0.1") if tls else None
        link = entity.associate("127.0.0.1", TLS_LISTENER, ae_title="TOMOSERVE", tls_args=secured)
        status = link.is_established and link.send_c_echo().Status == 0
        link.release()
        return status

    assert echoes(site.theirs)
    assert not echoes(site.forged)
    assert not echoes(site.ours), "a trusted certificate of another name"
    assert not echoes(None)
    assert not echoes(None, tls=False)
    wait_for(lambda: sum(one["action"] == "refuse" for one in audit_entries(site.running)) >= 4)


@pytest.mark.parametrize("peer", ["dimse", "web"])
def test_a_search_takes_text_as_text_and_a_pull_passes_over_localizers(site, orthanc, peer):
    def found(**query):
        answer = site.caller.post(f"/v1/peers/{peer}/search", json=query).raise_for_status()
        return [(one["accession_number"], one["series_number"]) for one in answer.json()["items"]]

    odd, name = f"{peer}*,&+ #%41", f"Secretmüller{peer}^Jürgen"
    patient = {"PatientName": name, "PatientID": f"SECRET-{peer}"}
    images = ct_series(HU, AccessionNumber=odd, SpecificCharacterSet="ISO_IR 192", **patient)
    shared = same_study(images) | patient | {"SpecificCharacterSet": "ISO_IR 192"}
    localizer = ["ORIGINAL", "PRIMARY", "LOCALIZER"]
    dose_page = uid.SecondaryCaptureImageStorage
    orthanc.upload(images + ct_series(HU[:1], SeriesNumber=1, ImageType=localizer, **shared))
    orthanc.upload(ct_series(HU[:1], SeriesNumber=999, SOPClassUID=dose_page, **shared))
    orthanc.upload(ct_series(HU[:1], AccessionNumber=odd.replace("*", "X")))

    whole = [(odd, 1), (odd, 2), (odd, 999)]
    assert found(accession_number=odd) == whole
    assert found(patient_name=f"secretmüller{peer}, J", study_date="2024-01-31") == whole
    assert found(patient_id=f"SECRET-{peer}", study_date="2024-02-01") == []
    assert found(accession_number="*") == found(patient_name="?") == []
    assert site.caller.job(pull(site, peer, accession_number=odd))["result"]["shape"][0] == 3

    orthanc.upload(ct_series(HU, AccessionNumber=odd, PatientID="SECRET-other"))
    assert "several patients" in failure(site, peer, accession_number=odd)
