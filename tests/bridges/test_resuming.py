"""A series arrives whole in an archive that refuses duplicates, whatever interrupts it."""

import json
import threading

import pytest

from testkit.dicom import ct_series, jaw
from testkit.service import is_alive, wait_for
from tomoserve.service.bridges.config import DicomwebPeer
from tomoserve.service.bridges.links.errors import PeerError
from tomoserve_worker.bridges import web
from tomoserve_worker.bridges.progress import Progress
from tomoserve_worker.bridges.stow_answer import outcome_of

COUNT = 8


@pytest.fixture(scope="module")
def job(site):
    volume = site.alice.dataset(ct_series(jaw()[[0] * COUNT]))
    return site.quick | {"inputs": {"volume": volume}}


@pytest.fixture
def dimse(archive):
    archive.images.clear()
    yield archive
    archive.images.clear()
    archive.statuses.clear()


def numbers(images):
    return [image.InstanceNumber for image in images]


def answer(stored=(), failed=()):
    """The body of a STOW answer. `failed` are pairs of a UID and a reason."""

    def item(uid, reason=None):
        named = {"00081155": {"vr": "UI", "Value": [uid]}} if uid else {}
        return named | ({"00081197": {"vr": "US", "Value": [reason]}} if reason else {})

    return json.dumps(
        {
            "00081199": {"vr": "SQ", "Value": [item(uid) for uid in stored]},
            "00081198": {"vr": "SQ", "Value": [item(*pair) for pair in failed]},
        }
    ).encode()


def strict(pacs, held, room=COUNT, lose_answer=False):
    """One answer of an archive that refuses duplicates as Azure does, and has so much room."""

    def respond():
        stored, failed = [], []
        for uid in (image.SOPInstanceUID for image in pacs.seen[-1].images):
            if uid in held or len(held) >= room:
                failed.append((uid, 45070 if uid in held else 272))
            else:
                held.append(uid)
                stored.append(uid)
        status = 409 if not stored else 202 if failed else 200
        return (504, {}, b"") if lose_answer else (status, {}, answer(stored, failed))

    return respond


def test_stow_resumes_and_counts_duplicates_as_stored(alice, pacs, job):
    held = []
    pacs.answers += [strict(pacs, held, 3), strict(pacs, held, 5, True), strict(pacs, held)]
    id = alice.submit(job | {"deliver": ["pacs"]})
    assert alice.delivered(id)["deliveries"][0]["state"] == "delivered"
    assert [numbers(seen.images)[0] for seen in pacs.seen] == [1, 4, 4]
    assert len(held) == COUNT

    pacs.answers.append(strict(pacs, held))
    alice.post(f"/v1/jobs/{id}/deliveries", json={"peer": "pacs"}).raise_for_status()
    (again,) = alice.delivered(id)["deliveries"]
    assert (again["state"], again["attempts"], len(pacs.seen[3].images)) == ("delivered", 1, COUNT)


def test_c_store_goes_on_past_a_refusal_and_says_how_much_is_there(alice, dimse, job):
    looked = threading.Event()
    dimse.statuses += [0, 0x0111, 0xC000, 0x0107, 0xA700, lambda: looked.wait(60) and 0]
    id = alice.submit(job | {"deliver": ["archive"]})
    (delivery,) = alice.job(id, lambda job: job["deliveries"][0]["error"])["deliveries"]
    looked.set()
    assert delivery["error"].endswith("status A700. It has confirmed 3 of 8 images.")
    assert alice.delivered(id)["deliveries"][0]["state"] == "delivered"
    assert numbers(dimse.images) == [1, 2, 3, 4, 5, 3, 5, 6, 7, 8]


def test_a_delivery_resumes_after_the_death_of_its_worker(alice, site, dimse, job):
    killed = threading.Event()
    dimse.statuses += [0, 0, 0, lambda: killed.wait(60) and 0, 0x0111]
    id = alice.submit(job | {"deliver": ["archive"]})
    wait_for(lambda: len(dimse.images) == 4)
    for process in site.running.processes("worker"):
        process.kill()
        wait_for(lambda process=process: not is_alive(process))
    killed.set()
    assert alice.delivered(id)["deliveries"][0]["state"] == "delivered"
    assert numbers(dimse.images) == [1, 2, 3, 4, 4, 5, 6, 7, 8]


def test_a_job_that_is_deleted_in_mid_delivery_still_arrives_whole(alice, site, dimse, job):
    deleted = threading.Event()
    dimse.statuses += [0, 0, lambda: deleted.wait(60) and 0, 0xA700]
    id = alice.submit(job | {"deliver": ["archive"], "label": "regretted"})
    wait_for(lambda: len(dimse.images) == 3)
    assert alice.delete(f"/v1/jobs/{id}").status_code == 204
    assert alice.get(f"/v1/jobs/{id}").status_code == 404
    assert not alice.jobs("regretted")
    deleted.set()
    wait_for(lambda: not site.running.backend.store.folder(id).exists())
    assert numbers(dimse.images) == [1, 2, 3, 4, 4, 5, 6, 7, 8]
    assert not site.running.backend.broker.redis.keys(f"tomoserve:{id}*")


def test_a_deleted_job_of_which_nothing_has_arrived_is_not_sent_again(alice, site, pacs, job):
    deleted = threading.Event()
    pacs.answers.append(lambda: deleted.wait(60) and (503, {}, b""))
    id = alice.submit(job | {"deliver": ["pacs"]})
    wait_for(lambda: pacs.seen)
    alice.delete(f"/v1/jobs/{id}").raise_for_status()
    deleted.set()
    wait_for(lambda: not site.running.backend.store.folder(id).exists())
    assert len(pacs.seen) == 1


@pytest.mark.parametrize(
    ("second", "confirmed"),
    [
        ((409, {}, b""), [0, 1, 4, 5]),
        ((409, {}, answer(failed=[("2", 0xA700), ("3", 273)])), [0, 1, 3]),
        ((503, {}, b""), [0, 1]),
    ],
)
def test_each_request_of_a_long_series_is_confirmed_by_itself(pacs, monkeypatch, second, confirmed):
    monkeypatch.setattr(web, "REQUEST_BYTES", 4)
    pacs.answers += [(200, {}, b""), second]
    peer, noted = DicomwebPeer(kind="dicomweb", url=pacs.url), []
    with pytest.raises(PeerError):
        web.store(peer, ((k, str(k), b"file") for k in range(6)), noted.extend)
    assert noted == confirmed


XML = b"""<?xml version="1.0"?>
<NativeDicomModel xmlns="http://dicom.nema.org/PS3.19/models/NativeDICOM">
 <DicomAttribute tag="00081198" vr="SQ" keyword="FailedSOPSequence"><Item number="1">
  <DicomAttribute tag="00081155" vr="UI"><Value number="1">a</Value></DicomAttribute>
  <DicomAttribute tag="00081197" vr="US"><Value number="1">273</Value></DicomAttribute>
 </Item></DicomAttribute>
</NativeDicomModel>"""


@pytest.mark.parametrize(
    ("status", "body", "stored"),
    [
        (200, b"", "ab"),
        (202, answer("ab"), "ab"),
        (200, answer("xy"), "ab"),
        (200, answer("a"), "a"),
        (409, b"{}", ""),
        (409, b"Conflict", ""),
        (409, XML, "a"),
        (409, answer(failed=[("a", 45070), ("b", 45071)]), "a"),
        (409, answer(failed=[(None, 45070), (None, "273")]), "ab"),
        (202, answer("a", [("a", 273)]), "a"),
        (202, answer("a", [(None, None)]), "a"),
        (202, answer("ab", [("b", 272)]), "a"),
        (200, b'{"0008119A": {"vr": "SQ", "Value": [{}]}}', ""),
    ],
)
def test_only_what_an_answer_confirms_is_stored(status, body, stored):
    assert "".join(outcome_of(status, "", body, ["a", "b"]).stored) == stored


@pytest.mark.parametrize("body", [XML[:-30], answer(failed=[("a", 272)])[:-3]])
def test_an_answer_that_is_cut_short_confirms_nothing(body):
    with pytest.raises(PeerError):
        outcome_of(200, "", body, ["a", "b"])


def test_progress_holds_only_for_the_same_series_and_address():
    saved = []
    progress = Progress(6, "here", None, saved.append)
    for indices in ([0, 4], [2], [1]):
        progress.confirm(indices)
    assert Progress(6, "here", saved[-1], saved.append).missing() == [3, 5]
    assert Progress(6, "there", saved[-1], saved.append).missing() == list(range(6))
