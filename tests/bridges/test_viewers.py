"""What a viewer in a browser asks of DICOMweb."""

import io

import numpy as np
import pydicom
import pytest
from dicomweb_client import DICOMwebClient
from PIL import Image

from testkit.bridges import Caller
from testkit.dicom import ct_series, hounsfield, jaw
from testkit.peers import parts_of
from tests.bridges.test_dicomweb import path_of, uids

VIEWER = {"Origin": "https://viewer.example"}


@pytest.fixture(scope="module")
def images(site):
    """The middle image of a dataset, and of its result."""
    series = ct_series(jaw()[:, 8:-8], WindowCenter=40, WindowWidth=400)
    id = site.alice.submit(site.quick | {"inputs": {"volume": site.alice.dataset(series)}})
    site.alice.job(id)
    study = site.alice.get(f"/dicomweb/studies/{series[0].StudyInstanceUID}")
    held = [
        pydicom.dcmread(io.BytesIO(f))
        for f in parts_of(study.headers["content-type"], study.content)
    ]
    middles = [one for one in held if one.InstanceNumber == series[1].InstanceNumber]
    assert len(middles) == 2
    return middles


def picture(answer):
    return Image.open(io.BytesIO(answer.raise_for_status().content))


def test_one_instance_or_frame_comes_without_multipart(alice, images):
    for image in images:
        for accept in ("application/dicom", "*/*, application/dicom; transfer-syntax=*"):
            answer = alice.get(path_of(image), headers={"Accept": accept})
            assert answer.headers["content-type"] == "application/dicom"
            assert pydicom.dcmread(io.BytesIO(answer.content)) == image
            assert answer.content.endswith(image.PixelData)
        frame = alice.get(f"{path_of(image)}/frames/1?accept=application/octet-stream")
        assert frame.content == image.PixelData
    series = path_of(image).rpartition("/instances")[0]
    assert alice.get(series, headers={"Accept": "application/dicom"}).status_code == 406
    rather = alice.get(path_of(image), headers={"Accept": "application/dicom;q=0.5, */*"})
    assert rather.headers["content-type"].startswith("multipart/related")


@pytest.mark.parametrize("function", ["", "linear", "linear-exact", "sigmoid"])
def test_a_rendered_image_has_the_standards_greys(alice, images, function):
    for image in images:
        window = {"window": f"100,51,{function}"} if function else {}
        query = window | {"accept": "image/png"}
        grey = np.asarray(picture(alice.get(f"{path_of(image)}/frames/1/rendered", params=query)))
        # pydicom maps a window onto the range of the stored values.
        stated = pydicom.Dataset()
        stated.PhotometricInterpretation, stated.BitsStored = "MONOCHROME2", 8
        stated.PixelRepresentation = 0
        stated.VOILUTFunction = (function or "linear").upper().replace("-", "_")
        stated.WindowCenter, stated.WindowWidth = (100, 51) if function else (40, 400)
        wanted = pydicom.pixels.apply_windowing(hounsfield(image).astype(float), stated)
        assert np.abs(grey - wanted).max() <= 0.501


def test_pictures_come_as_jpeg_and_in_the_size_that_is_asked(site, alice, images):
    client = DICOMwebClient(f"{site.running.url}/dicomweb", headers=dict(alice.headers))
    jpeg = client.retrieve_instance_rendered(*uids(images[1]), media_types=("image/jpeg",))
    assert Image.open(io.BytesIO(jpeg)).size == (64, 48)
    own = alice.get(f"{path_of(images[1])}/thumbnail")
    assert (picture(own).format, picture(own).size) == ("JPEG", (128, 96))
    series = path_of(images[1]).rpartition("/instances")[0]
    assert alice.get(f"{series}/thumbnail").content == own.content
    rendered = f"{path_of(images[0])}/rendered"
    assert picture(alice.get(f"{rendered}?viewport=300,24")).size == (32, 24)
    for query in ("window=1,0,linear", "window=nan,1,linear", "viewport=9999,1", "quality=x"):
        assert alice.get(f"{rendered}?{query}").status_code == 400
    assert alice.get(rendered, headers={"Accept": "video/mp4"}).status_code == 406
    assert site.bob.get(rendered).status_code == 404


def test_only_a_named_origin_may_use_dicomweb_and_only_with_its_own_key(site, alice):
    def allowed(answer):
        assert "access-control-allow-credentials" not in answer.headers
        return answer.status_code, answer.headers.get("access-control-allow-origin")

    asking = {"Access-Control-Request-Method": "GET"}
    with Caller(site.running.url) as stranger:
        preflight = stranger.options("/dicomweb/studies", headers=VIEWER | asking)
        assert allowed(preflight) == (200, VIEWER["Origin"])
        stranger.post("/v1/session", json={"key": site.keys["alice"]}).raise_for_status()
        assert allowed(stranger.get("/dicomweb/studies", headers=VIEWER)) == (403, VIEWER["Origin"])
    assert allowed(alice.get("/dicomweb/studies", headers=VIEWER)) == (200, VIEWER["Origin"])
    assert allowed(alice.get("/v1/jobs", headers=VIEWER))[1] is None
    other = {"Origin": "https://viewer.example:8443"}
    assert allowed(alice.get("/dicomweb/studies", headers=other))[1] is None
