"""A real Orthanc with a private configuration.

Orthanc cannot be told which address to bind, so it is only ever started in a network namespace
that has nothing but loopback.
"""

import json
import os
import shutil
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest

from testkit.peers import file_bytes
from testkit.service import wait_for

PROGRAM = shutil.which("Orthanc", path=f"{os.environ.get('PATH', '')}:/usr/sbin")
NGINX = shutil.which("nginx", path=f"{os.environ.get('PATH', '')}:/usr/sbin")
PLUGIN = Path("/usr/share/orthanc/plugins/libOrthancDicomWeb.so")


def in_namespace(*command):
    """`command`, to be run with loopback as its only network."""
    user = [] if os.geteuid() == 0 else ["--map-root-user"]
    script = 'PATH="$PATH:/usr/sbin:/sbin" ip link set lo up && exec "$@"'
    return ["unshare", *user, "--net", "sh", "-c", script, "sh", *command]


def why_unavailable():
    if not PROGRAM or not PLUGIN.exists():
        return "Orthanc is absent; install the packages orthanc and orthanc-dicomweb"
    if not shutil.which("unshare") or subprocess.run(in_namespace("true"), check=False).returncode:
        return "Orthanc binds every address, and no network namespace can be made to contain it"
    return None


def has_only_loopback():
    routes = Path("/proc/net/route").read_text().splitlines()[1:]
    return all(route.split()[0] == "lo" for route in routes)


class Orthanc:
    def __init__(self, folder):
        # The namespace is ours alone, and these lie below the ports that the kernel hands out.
        self.http_port, self.dicom_port = 8042, 4242
        self.url = f"http://127.0.0.1:{self.http_port}"
        self.rest = httpx.Client(base_url=self.url, timeout=120, trust_env=False)
        self._folder, self._process = folder, None

    def configure(self, servers, modalities, **more):
        configuration = {
            "StorageDirectory": str(self._folder / "storage"),
            "IndexDirectory": str(self._folder / "storage"),
            "Plugins": [str(PLUGIN)],
            "HttpPort": self.http_port,
            "DicomPort": self.dicom_port,
            "DicomAet": "ORTHANC",
            "DicomModalities": modalities,
            "DicomWeb": {"Enable": True, "Servers": servers},
            **more,
        }
        (self._folder / "orthanc.json").write_text(json.dumps(configuration))

    def start(self):
        assert has_only_loopback(), "start Orthanc through in_namespace()"
        with (self._folder / "orthanc.log").open("ab") as log:
            self._process = subprocess.Popen([PROGRAM, self._folder / "orthanc.json"], stderr=log)
        wait_for(self._answers)

    def _answers(self):
        assert self._process.poll() is None, (self._folder / "orthanc.log").read_text()
        try:
            return self.rest.get("/system").is_success
        except httpx.TransportError:
            return False

    def stop(self):
        self._process.kill()
        self._process.wait()

    def post(self, path, body):
        answer = self.rest.post(path, json=body)
        assert answer.is_success, answer.text
        return answer.json()

    def upload(self, images):
        """Store a series, and give Orthanc's ids of it and of its study."""
        for image in images:
            ids = self.rest.post("/instances", content=file_bytes(image)).raise_for_status().json()
        return ids["ParentSeries"], ids["ParentStudy"]


@contextmanager
def https_proxy(folder, port, url, files):
    """nginx before `url`, demanding a client certificate.

    Debian 12's Orthanc crashes at the first request to its own HTTPS port.
    """
    if not NGINX:
        pytest.skip("nginx is absent")
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    (folder / "nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; events {}\n"
        f"http {{ access_log off; {' '.join(f'{kind}_temp_path {kind};' for kind in kinds)}\n"
        f"server {{ listen 127.0.0.1:{port} ssl; ssl_verify_client on;\n"
        f"ssl_certificate {files['cert_file']}; ssl_certificate_key {files['key_file']};\n"
        f"ssl_client_certificate {files['ca_file']}; location / {{ proxy_pass {url}; }} }} }}"
    )

    def listens():
        assert nginx.poll() is None
        with socket.socket() as probe:
            return not probe.connect_ex(("127.0.0.1", port))

    with subprocess.Popen([NGINX, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]) as nginx:
        try:
            wait_for(listens)
            yield
        finally:
            nginx.kill()
