"""Keys, peers, and text that must stay text."""

import json
import re
import shutil
from pathlib import Path

import pydicom
import pytest

import tomoserve_api
from testkit.bridges import Caller
from testkit.dicom import ct_series, jaw
from testkit.openid import openid_provider
from testkit.peers import file_bytes, related, web_peer
from testkit.service import start_service
from tomoserve.samples import SAMPLES
from tomoserve.service.access.keys import Keys

MARKUP = "<img src=x onerror=alert(1)>"


def test_no_module_turns_text_into_markup():
    sinks = re.compile(r"innerHTML|outerHTML|insertAdjacentHTML|document\.write|\beval\(|https?://")
    files = list(Path(tomoserve_api.__file__).with_name("web").rglob("*.[jch]*"))
    assert len(files) > 30
    for file in files:
        assert not sinks.search(file.read_text().replace("http://www.w3.org/2000/svg", "")), file


def test_markup_in_names_and_dicom_text_appears_as_text(visit, examples, tmp_path):
    page = visit.page
    policy = page.goto(f"{visit.url}/").headers["content-security-policy"]
    assert "default-src 'none'" in policy
    assert "unsafe" not in policy
    folder = shutil.copytree(examples / "ct-series", tmp_path / MARKUP)
    for path in list(folder.iterdir()):
        image = pydicom.dcmread(path)
        image.SeriesDescription, image.SeriesNumber = "<b>bold</b>", 77
        image.SeriesInstanceUID, image.SOPInstanceUID = "1.2.3", pydicom.uid.generate_uid()
        image.save_as(path.with_name(f"other-{path.name}"))
    visit.upload(folder)
    visit.expect(page.locator(".card .name")).to_have_text(MARKUP)
    visit.expect(page.locator(".card .notice")).to_contain_text("<b>bold</b>")
    assert page.locator("main b, main img").count() == 0
    page.get_by_label("Take").select_option(index=1)
    visit.choose("mar")
    visit.field("label").fill(MARKUP)
    visit.start()
    visit.expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
    visit.go("#/jobs")
    visit.expect(page.get_by_role("link", name=MARKUP)).to_be_visible()
    assert page.locator("main img").count() == 0


_VIEW = """async ([root, key]) => {
  const headers = { Authorization: `Bearer ${key}`, Accept: 'multipart/related; type="*/*", */*' };
  const [instance] = await (await fetch(`${root}/dicomweb/instances`, { headers })).json();
  const picture = await fetch(`${instance["00081190"].Value[0]}/rendered`, { headers });
  const others = await fetch(`${root}/v1/jobs`, { headers }).then(() => "read", () => "closed");
  return [(await createImageBitmap(await picture.blob())).width, others];
}"""


def open_in_a_viewer(browser, origin, url, secret):
    """A page at a named origin finds an image and draws it."""
    with Caller(url, secret) as caller:
        caller.stow(ct_series(jaw())).raise_for_status()
    origin.answers.append((200, {"Content-Type": "text/html"}, b'<link rel=icon href="data:,">'))
    with browser.new_page() as viewer:
        viewer.goto(origin.url)
        assert viewer.evaluate(_VIEW, [url, secret]) == [64, "closed"]


def pick_from_peers(visit, peer):
    images = ct_series(jaw(), AccessionNumber="A-1", SeriesDescription=MARKUP)
    content_type, body = related(map(file_bytes, images))
    found = 200, {}, json.dumps([images[0].to_json_dict()]).encode()
    peer.answers += [found, found, (200, {"Content-Type": content_type}, body)]
    page = visit.go("#/peers")
    page.get_by_label("Accession number").fill("A-1")
    page.get_by_label("Accession number").press("Enter")
    visit.expect(page.get_by_role("cell", name=MARKUP)).to_be_visible()
    page.get_by_label("Method").select_option("mar")
    visit.start()
    visit.await_state("Succeeded")
    assert peer.seen[-1].path.endswith(images[0].SeriesInstanceUID)

    visit.go("#/peers").get_by_label("Peer", exact=True).select_option("share")
    page.get_by_label("File or folder").fill("scan.h5")
    visit.start()
    visit.await_state("Succeeded")


@pytest.mark.slow
def test_signing_in_sending_to_a_pacs_and_searching_it(open_page, tmp_path, examples):
    _, secret = Keys(tmp_path / "data").create("physics")
    with web_peer() as peer:
        peers = {
            "archive": {"kind": "dicomweb", "url": peer.url},
            "share": {"kind": "folder", "root_dir": str(examples)},
        }
        env = {
            "TOMOSERVE_PEERS": json.dumps(peers),
            "TOMOSERVE_DICOMWEB_ORIGINS": f'["{peer.url}"]',
        }
        with start_service(tmp_path / "data", env=env) as service:
            visit = open_page(service.url)
            visit.allowed, page = "401", visit.go()
            page.get_by_label("API key").fill("tsk_wrong")
            visit.press("Sign in")
            visit.expect(page.get_by_role("alert")).to_be_visible()
            page.get_by_label("API key").fill(secret)
            visit.press("Sign in")
            visit.expect(page.locator("#account")).to_contain_text("physics")
            visit.upload(examples / "scan.h5")
            visit.start()
            visit.press("Send")
            visit.expect(page.get_by_text("Delivered")).to_be_visible()
            assert b"DICM" in peer.seen[0].body
            open_in_a_viewer(page.context.browser, peer, service.url, secret)
            pick_from_peers(visit, peer)
            kept = page.evaluate("JSON.stringify([document.cookie, localStorage, sessionStorage])")
            assert secret not in kept + "".join(visit.requests)
            visit.press("Sign out")
            visit.expect(page.get_by_label("API key")).to_be_visible()
            page.close()  # before the service, or a request still on its way is a console error


def check_that_sr_waits_for_a_worker(visit):
    """On a service without workers. It must not blame torch, nor need a reload afterwards."""
    with visit.page.expect_response("**/v1/methods") as answer:
        sample = visit.go("#/").get_by_role("button", name=SAMPLES["sr"].title)
    visit.expect(sample).to_contain_text("No worker has started yet.")
    later = answer.value.json()
    for method in later["items"]:
        method.update(available=True, reason=None)
    visit.page.route("**/v1/methods", lambda route: route.fulfill(json=later))
    visit.expect(sample).to_be_enabled()


def test_signing_in_through_an_openid_provider(open_page, tmp_path):
    with openid_provider() as provider:
        provider.add_user("u1", preferred_username=MARKUP, groups=["ct"])
        provider.add_user("u2", groups=["catering"])
        oidc = provider.settings(name="Hospital ID", owner_claim="groups", owners={"ct": "physics"})
        env = {"TOMOSERVE_OIDC": json.dumps(oidc)}
        with start_service(tmp_path / "data", workers=0, env=env) as service:
            # Under this name the service is another site than the provider, as in a hospital.
            visit = open_page(service.url.replace("127.0.0.1", "localhost"))
            visit.allowed, page = "401|403|404", visit.go("#/jobs")

            def sign_in(subject, button="Authorize"):
                visit.press("Sign in with Hospital ID")
                page.get_by_placeholder("sub").fill(subject)
                visit.press(button)

            sign_in("u1", "Deny")
            visit.expect(page.get_by_role("alert")).to_contain_text("access_denied")
            sign_in("u2")
            visit.expect(page.get_by_role("alert")).to_contain_text("'groups'")
            sign_in("u1")
            visit.expect(page.locator("#account")).to_contain_text(MARKUP)
            visit.expect(page).to_have_title(re.compile("^Jobs"))
            assert page.url == f"{visit.url}/#/jobs"
            assert page.evaluate("document.cookie + JSON.stringify(sessionStorage)") == "{}"
            check_that_sr_waits_for_a_worker(visit)
            visit.press("Sign out")
            visit.expect(page.get_by_label("API key")).to_be_visible()
            page.close()
            visit.requests = [url for url in visit.requests if not url.startswith(provider.url)]
