"""The nginx set-up of docs/operation.md, run by a real nginx."""

import os
import re
import shutil
import socket
import ssl
import subprocess
from pathlib import Path

import httpx
import pytest

from testkit.bridges import audit_entries
from testkit.dicom import ct_series, ramp
from testkit.peers import file_bytes, related
from testkit.service import wait_for

NGINX = shutil.which("nginx", path=f"{os.environ.get('PATH', '')}:/usr/sbin")
MANUAL = (Path(__file__).parents[2] / "docs" / "operation.md").read_text()
CALLER = "127.0.0.7"
pytestmark = pytest.mark.skipif(
    not (NGINX and shutil.which("openssl")), reason="needs nginx and openssl"
)


@pytest.fixture(scope="module")
def proxy(locked, tmp_path_factory):
    """A client of nginx, which calls from an address other than nginx's own."""
    folder = tmp_path_factory.mktemp("nginx")
    make = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout ct.key "
        "-out ct.pem -subj /CN=ct -addext subjectAltName=IP:127.0.0.1"
    )
    subprocess.run(make.split(), cwd=folder, check=True, capture_output=True)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    server = re.search(r"```nginx\n(.*?)```", MANUAL, re.DOTALL)[1]
    for stated, ours in (
        ("listen 443", f"listen 127.0.0.1:{port}"),
        ("/etc/ssl", str(folder)),
        ("http://127.0.0.1:8000", locked.url),
    ):
        assert stated in server
        server = server.replace(stated, ours)
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    paths = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
    (folder / "nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; events {}\n"
        f"http {{ access_log off; {paths}\n{server} }}"
    )
    trust = ssl.create_default_context(cafile=folder / "ct.pem")
    transport = httpx.HTTPTransport(verify=trust, local_address=CALLER)
    with (
        subprocess.Popen([NGINX, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]) as nginx,
        httpx.Client(
            transport=transport, base_url=f"https://127.0.0.1:{port}", timeout=120
        ) as client,
    ):
        try:
            wait_for(lambda: nginx.poll() is not None or (folder / "nginx.pid").exists())
            assert nginx.poll() is None
            yield client
        finally:
            nginx.terminate()


def test_a_caller_cannot_choose_its_address_in_the_audit_log(proxy, locked, sign_up):
    key = [("X-API-Key", sign_up("proxied").secret)]
    claims = [
        [],
        [("X-Forwarded-For", "192.0.2.1")],
        [("X-Forwarded-For", "192.0.2.1, 127.0.0.1"), ("x-forwarded-for", "192.0.2.2")],
        [
            ("X_Forwarded_For", "192.0.2.1"),
            ("X-Real-IP", "192.0.2.1"),
            ("Forwarded", "for=192.0.2.1"),
        ],
    ]
    for claim in claims:
        proxy.get("/v1/session", headers=key + claim).raise_for_status()

    def addresses():
        return [entry["address"] for entry in audit_entries(locked) if entry["owner"] == "proxied"]

    wait_for(lambda: len(addresses()) == len(claims))
    assert set(addresses()) == {CALLER}


def test_retrieve_url_leads_back_through_the_proxy(proxy, sign_up):
    key = {"X-API-Key": sign_up("stowing").secret}
    content_type, body = related(map(file_bytes, ct_series(ramp(1))))
    stored = proxy.post(
        "/dicomweb/studies", content=body, headers=key | {"Content-Type": content_type}
    )
    (url,) = stored.json()["00081199"]["Value"][0]["00081190"]["Value"]
    assert url.startswith(f"{proxy.base_url}/dicomweb/studies/")
    assert proxy.get(url, headers=key).status_code == 200
