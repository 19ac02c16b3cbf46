import io

import pydicom
import pytest
from pydicom import uid
from pynetdicom import AE, evt
from pynetdicom.pdu import A_ASSOCIATE_RJ

from testkit.bridges import audit_entries, start_listener
from testkit.dicom import ct_series, jaw, ramp
from testkit.peers import parts_of
from testkit.service import wait_for

PATIENT, QUICK = (f"/dicomweb/presets/{name}/studies" for name in ("patient", "quick"))
VERIFICATION = "1.2.840.10008.1.1"


@pytest.fixture
def new_jobs(alice, let_time_pass):
    """Lets every series settle, and gives the jobs that have started since the last call."""
    let_time_pass()
    known = {job["id"] for job in alice.jobs("")}

    def since():
        let_time_pass()
        ids = [job["id"] for job in alice.jobs("") if job["id"] not in known]
        known.update(ids)
        return [alice.job(id) for id in ids]

    return since


def test_a_series_in_many_requests_starts_one_job_once_it_is_quiet(alice, new_jobs):
    series, before = ct_series(jaw(4)), len(alice.jobs("patient"))
    pieces = [alice.stow([i], PATIENT).headers["Tomoserve-Datasets"] for i in series[:3] * 2]
    assert len(alice.jobs("patient")) == before
    (job,) = new_jobs()
    assert (job["label"], job["result"]["shape"]) == ("patient", [3, 64, 64])
    assert {alice.get(f"/v1/datasets/{id}").status_code for id in pieces} == {404}

    alice.stow(series[:3], PATIENT)
    assert new_jobs() == [], "a repeat starts nothing"
    alice.stow(series[3:], PATIENT)
    assert [job["result"]["shape"][0] for job in new_jobs()] == [4], "a straggler joins its series"


def test_only_ct_that_is_not_our_own_starts_a_job(alice, new_jobs):
    series = ct_series(jaw())
    scout = ct_series(ramp(1), ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    mr = ct_series(ramp(), Modality="MR", SOPClassUID=uid.MRImageStorage)
    assert alice.stow(series + scout + mr, QUICK).status_code == 200
    assert len(new_jobs()) == 1

    answer = alice.get(f"/dicomweb/studies/{series[0].StudyInstanceUID}")
    files = parts_of(answer.headers["content-type"], answer.content)
    ours = [file for file in files if "DERIVED" in pydicom.dcmread(io.BytesIO(file)).ImageType]
    assert len(ours) == 3
    assert alice.stow(ours, QUICK).status_code == 200
    assert new_jobs() == []


@pytest.fixture(scope="module")
def call(site):
    with start_listener(site.running) as port:

        def associate(calling, called, **options):
            entity = AE(calling)
            entity.add_requested_context(VERIFICATION)
            entity.add_requested_context(uid.CTImageStorage)
            return entity.associate("127.0.0.1", port, ae_title=called, **options)

        yield associate


@pytest.mark.parametrize(("called", "labels"), [("slow", ["patient"]), ("TOMOSERVE", [])])
def test_the_called_title_picks_the_preset(call, alice, new_jobs, called, labels):
    series = ct_series(jaw())
    link = call("CT1", called)
    assert link.send_c_echo().Status == 0
    assert [link.send_c_store(image).Status for image in series] == [0, 0, 0]
    link.release()
    assert [job["label"] for job in new_jobs()] == labels
    found = alice.get("/dicomweb/instances", params={"0020000E": series[0].SeriesInstanceUID})
    assert len(found.json()) == 3


@pytest.mark.parametrize(
    ("calling", "called", "reason"), [("WHO", "QUICK", 3), ("FAR", "QUICK", 3), ("CT1", "WHAT", 7)]
)
def test_unknown_callers_and_titles_are_refused(call, site, calling, called, reason):
    # Not `is_rejected`: pynetdicom leaves that unset if the answer beats its own thread.
    answers = []
    link = call(calling, called, evt_handlers=[(evt.EVT_PDU_RECV, lambda e: answers.append(e.pdu))])
    assert not link.is_established
    assert (type(answers[0]), answers[0].reason_diagnostic) == (A_ASSOCIATE_RJ, reason)
    refusal = {"action": "refuse", "calling": calling, "called": called}.items()
    assert wait_for(lambda: any(refusal <= entry.items() for entry in audit_entries(site.running)))


def test_an_instance_over_the_limit_ends_only_its_association(call):
    link = call("CT1", "TOMOSERVE")
    assert "Status" not in link.send_c_store(ct_series(0 * ramp(1, 1500, 1500))[0])
    link = call("CT1", "TOMOSERVE")
    assert link.send_c_echo().Status == 0
    link.release()
