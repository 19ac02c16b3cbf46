"""The fetching of the public scans, against a server on this machine."""

import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from testkit import fetch_scans

PUBLIC = fetch_scans.listed(fetch_scans.LIST.read_text())


def test_a_scan_arrives_whole_and_checked_or_not_at_all(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    (tmp_path / "right").write_bytes(b"counts")
    (tmp_path / "changed").write_bytes(b"other counts")
    digest, folder = hashlib.sha256(b"counts").hexdigest(), tmp_path / "scans"
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        lines = [
            f"{name} {path} {digest} http://127.0.0.1:{server.server_port}/{source}"
            for name in ("changed", "absent", "right")
            for path, source in (("a", "right"), ("deep/b", name))
        ]
        failed = fetch_scans.fetch_all(folder, fetch_scans.listed("\n".join(lines)))
        server.shutdown()
    assert failed == ["changed", "absent"]
    assert [path.name for path in folder.iterdir()] == ["right"]
    assert (folder / "right/deep/b").read_bytes() == b"counts"


@pytest.mark.parametrize("name", PUBLIC)
def test_the_list_names_the_files_that_the_tests_read(name, real_data):
    for digest, path, _ in PUBLIC[name]:
        assert hashlib.sha256((real_data(name) / path).read_bytes()).hexdigest() == digest
