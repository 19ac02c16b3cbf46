"""A series goes from Compose's Orthanc through `mar` and back. test_deploy.py runs this."""

import json
import sys
from pathlib import Path

from testkit.dicom import ct_series, jaw
from testkit.orthanc import Orthanc
from testkit.service import wait_for
from tests.deploy.containers import Host, compose_services, from_compose
from tomoserve.service.access.keys import Keys


def round_trip(folder):
    host, orthanc, containers = Host(folder), Orthanc(folder), from_compose()
    for container in containers.values():
        container.env = container.env | {"TOMOSERVE_PRESETS__MAR__QUIET_S": "2"}
    stated = json.loads(host.local(compose_services()["orthanc"]["environment"]["ORTHANC_JSON"]))
    orthanc.configure(servers={}, modalities=stated["DicomModalities"])
    Keys(folder).create("radiology")
    orthanc.start()
    try:
        assert orthanc.rest.get("/system").json()["DicomAet"] == stated["DicomAet"]
        with host.running(containers):
            orthanc.post("/modalities/tomoserve/echo", {})
            images = ct_series(jaw())
            series, study = orthanc.upload(images)
            orthanc.post("/modalities/mar/store", {"Resources": [series], "Synchronous": True})

            def corrected():
                found = orthanc.rest.get(f"/studies/{study}/series").json()
                return [len(one["Instances"]) for one in found if one["ID"] != series]

            wait_for(lambda: len(images) in corrected())
    finally:
        orthanc.stop()


if __name__ == "__main__":
    round_trip(Path(sys.argv[1]))
