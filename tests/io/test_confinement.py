"""An upload cannot read outside itself, in any format."""

import ctypes
import os
import shutil
import sys
from contextlib import suppress
from io import BytesIO

import numpy as np
import pytest

from testkit import sample_files as samples
from testkit.escapes import ESCAPES, MARK, NAMES_NO_FILES, SHAPE, plant
from testkit.rest import body, connect, events, npy, upload
from tomoserve.client import uploads
from tomoserve.errors import InputError
from tomoserve.io import mesh, scanners
from tomoserve.io.formats.registry import FORMATS

EVERY_ESCAPE = pytest.mark.parametrize(
    "escape",
    [
        pytest.param(escape, id=f"{format}: {name}")
        for format, escapes in ESCAPES.items()
        for name, escape in escapes.items()
    ],
)
_IN_OPEN = 0x20


def test_every_format_has_escapes_or_names_no_files():
    formats = {format.name for format in FORMATS if not format.writer}
    formats |= {*mesh.FORMATS, *scanners.FORMATS, "zip", "tar", "raw", "stored", "safetensors"}
    covered = {format for format, escapes in ESCAPES.items() if escapes}
    assert formats == covered ^ NAMES_NO_FILES, "Add the format to testkit/escapes.py."
    assert not NAMES_NO_FILES & {format.name for format in FORMATS if format.links}


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    """Marked files outside every upload, a copy of them to send, and unmarked namesakes."""
    folder = tmp_path_factory.mktemp("planted")
    return [plant(folder / name, name != "plain") for name in ("outside", "copy", "plain")]


@pytest.fixture
def was_opened(planted):
    """Tells whether any process has opened a file outside, whatever came of it."""
    if sys.platform != "linux":
        yield lambda: False
        return
    libc = ctypes.CDLL(None)
    watch = libc.inotify_init1(os.O_NONBLOCK)
    assert libc.inotify_add_watch(watch, bytes(planted[0]), _IN_OPEN) >= 0

    def was_opened():
        with suppress(BlockingIOError):
            return bool(os.read(watch, 1 << 16))
        return False

    (planted[0] / "t.raw").read_bytes()
    assert was_opened()
    yield was_opened
    os.close(watch)


class Visitor:
    """Asks the service for all that it will tell about an upload, and looks for the mark."""

    def __init__(self, client):
        self.client, self.marked = client, []
        client.event_hooks["response"] = [self._inspect]
        self.ct = upload(client, np.ones(SHAPE, np.float32))["id"]

    def _inspect(self, response):
        if response.headers.get("content-type", "").startswith("text/event-stream"):
            return
        content = response.read()
        if content.startswith(b"\x93NUMPY"):
            found = not np.allclose(np.load(BytesIO(content)), 1, atol=0.01)
        else:
            found = f"{MARK}.0".encode() in content or np.float32(MARK).tobytes() in content
        if found:
            self.marked.append(response.url.path)

    def send(self, files):
        """The new dataset's id, or None where it is refused."""
        answer = self.client.post("/v1/datasets", files=[("files", file) for file in files.items()])
        assert answer.status_code in (201, 422), answer.text
        return answer.json().get("id")

    def explore(self, id, kind):
        if id is None:
            return
        self._get(f"/v1/datasets/{id}", "?kind=" + kind, "/slice", "/preview.png")
        job = {"method": {"name": "denoise"}, "inputs": {"volume": id}}
        if kind == "mesh":
            job = {"method": {"name": "ct4d"}, "inputs": {"volume": self.ct, "mesh": id}}
        answer = self.client.post("/v1/jobs", json=job)
        if answer.status_code != 422:
            route = f"/v1/jobs/{(job_id := body(answer, 202)['id'])}"
            assert f"{MARK}.0" not in str(list(events(self.client, job_id)))
            self._get(route, "", "/result", "/slice", "/report")
            self.client.delete(route)
        self.client.delete(f"/v1/datasets/{id}")

    def _get(self, route, *endings):
        for ending in endings:
            assert self.client.get(route + ending).status_code < 500


@pytest.fixture
def visitor(service):
    with connect(service.url) as client:
        yield (visitor := Visitor(client))
        client.delete(f"/v1/datasets/{visitor.ct}")


def written(escape, name, folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    escape.write(folder, name)
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@EVERY_ESCAPE
def test_a_marked_file_outside_is_never_read(
    escape, planted, was_opened, visitor, service, tmp_path
):
    outside, copy, plain = (folder / escape.target for folder in planted)
    namesake = {escape.target: plain.read_bytes()}
    for name in (str(outside), "../" * 20 + str(outside)[1:]):
        files = written(escape, name, tmp_path / "upload")
        zipped = {"a.zip": samples.pack(tmp_path / "a.zip", files).read_bytes()}
        for sent in (files, files | namesake, zipped):
            visitor.explore(visitor.send(sent), escape.kind)
            assert not visitor.marked, (name, list(sent))
            assert not was_opened(), (name, list(sent))

    # No request makes a symbolic link, so one is put into the store.
    files = written(escape, escape.target, tmp_path / "upload")
    if id := visitor.send(files | namesake):
        (stored,) = (path for path in service.data_dir.rglob(escape.target) if id in path.parts)
        stored.unlink()
        stored.symlink_to(outside)
        visitor.explore(id, escape.kind)
        assert not visitor.marked
        assert not was_opened()

    # The escape is sound, and the search finds the mark where the upload holds it.
    if escape.followed:
        visitor.explore(visitor.send(files | {escape.target: copy.read_bytes()}), escape.kind)
        shown = "/slice" if escape.kind == "scan" else "/result"
        assert any(route.endswith(shown) for route in visitor.marked)


@EVERY_ESCAPE
def test_the_client_sends_nothing_from_outside(escape, planted, was_opened, tmp_path):
    outside, folder = planted[0] / escape.target, tmp_path / "upload"
    names = (outside, os.path.relpath(outside, folder), outside.name, f"door/{outside.name}")
    for name in names:
        files = written(escape, str(name), folder)
        (folder / "door").symlink_to(outside.parent)
        (folder / outside.name).symlink_to(outside)
        for file in files:
            with suppress(InputError):
                sent = uploads.gather([folder / file]).values()
                assert all(path.resolve().parent == folder.resolve() for path in sent)
    assert not was_opened()


def test_an_uploaded_name_stays_in_its_upload(planted, was_opened, visitor):
    outside = str(planted[0] / "t.npy")
    climbing = "../" * 20 + outside
    for name in (outside, f"C:{outside}", climbing, climbing.replace("/", "\\")):
        visitor.explore(visitor.send({name: npy(np.ones(SHAPE, np.float32))}), "volume")
    assert not visitor.marked
    assert not was_opened()
