"""dcmtk's archive, without C-GET. Like Orthanc, it only runs where loopback is the only network."""

import shutil
import socket
import subprocess
from contextlib import contextmanager

import pydicom

from testkit.dicom import save
from testkit.orthanc import has_only_loopback
from testkit.service import wait_for

PROGRAM = shutil.which("dcmqrscp")
_CONFIGURATION = """\
NetworkTCPPort = {port}
MaxPDUSize = 16384
MaxAssociations = 16
HostTable BEGIN
tomoserve = (TOMOSERVE, 127.0.0.1, {listener})
HostTable END
VendorTable BEGIN
VendorTable END
AETable BEGIN
ARCHIVE {store} RW (200, 1024mb) ANY
AETable END
"""


class Archive:
    def __init__(self, store):
        self._store = store

    def add(self, images):
        names = [f"{image.SOPInstanceUID}.dcm" for image in images]
        subprocess.run(["dcmqridx", self._store, *save(images, self._store, names)], check=True)

    def images(self):
        return [pydicom.dcmread(path) for path in self._store.glob("*.dcm")]


@contextmanager
def dcmqrscp(folder, port, listener):
    """The archive with the title ARCHIVE, which knows TOMOSERVE at the port `listener`."""
    assert has_only_loopback(), "start dcmqrscp through in_namespace()"
    store, configuration = folder / "store", folder / "dcmqrscp.cfg"
    store.mkdir()
    configuration.write_text(_CONFIGURATION.format(port=port, listener=listener, store=store))

    def listens():
        assert process.poll() is None, (folder / "dcmqrscp.log").read_text()
        with socket.socket() as probe:
            return not probe.connect_ex(("127.0.0.1", port))

    with (
        (folder / "dcmqrscp.log").open("ab") as log,
        subprocess.Popen([PROGRAM, "--disable-get", "-c", configuration], stderr=log) as process,
    ):
        try:
            wait_for(listens)
            yield Archive(store)
        finally:
            process.kill()
