"""Every method on every geometry and kind of input works, or is refused at submission."""

import json
import shutil

import meshio
import numpy as np
import pytest

from testkit import dicom
from testkit.cases.breathing import lattice
from testkit.command import tomoserve
from tomoserve import Client, Grid, io, phantoms, run
from tomoserve.errors import InputError
from tomoserve.methods.common.scans import placed

GRID = Grid(shape=(4, 16, 16), voxel_mm=1.0)
DETECTOR = {"views": 24, "rows": 4, "columns": 24, "pixel_mm": 1.0}
DIVERGENT = DETECTOR | {"pixel_mm": 1.5, "source_to_axis_mm": 60, "source_to_detector_mm": 90}
GEOMETRIES = {
    "parallel": DETECTOR | {"beam": "parallel"},
    "flat": DIVERGENT | {"beam": "fan"},
    "curved": DIVERGENT | {"beam": "fan", "detector": "curved"},
    "cone": DIVERGENT | {"beam": "cone"},
    "helix": DIVERGENT | {"beam": "cone", "feed_mm": 2.0},
}
ITERATIVE = ("osem", "sirt", "cgls", "tv", "cl")
METHODS = {name: {"iterations": 1} for name in (*ITERATIVE, "denoise", "mar")} | {
    "fbp": {},
    "project": {},
    "ct4d": {},
    "sr": {},
}
IMAGES = ("volume", "dicom")
CASES = [
    *[(method, kind, None) for method in METHODS for kind in (*GEOMETRIES, *IMAGES)],
    *[(method, kind, None) for method in METHODS for kind in ("mesh", "model") if method != "sr"],
    *[("project", kind, beam) for kind in IMAGES for beam in GEOMETRIES],
    *[("mar", "dicom", beam) for beam in GEOMETRIES],
    *[("ct4d", f"{kind}+mesh", None) for kind in (*IMAGES, "cone")],
    *[("sr", f"{kind}+model", None) for kind in (*IMAGES, *GEOMETRIES, "mesh")],
]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The path of one small input of each kind."""
    folder = tmp_path_factory.mktemp("pairings")
    paths = {kind: folder / f"{kind}.h5" for kind in (*GEOMETRIES, "volume")}
    head = phantoms.shepp_logan(14, 0.02, solid=True)
    volume = placed(head.sample(GRID), GRID, unit="1/mm")
    io.write(volume, paths["volume"])
    for beam, geometry in GEOMETRIES.items():
        scan = run(volume, {"method": {"name": "project"}, "geometry": geometry})
        io.write(scan.data, paths[beam])

    paths["dicom"] = folder / "series"
    dicom.save(dicom.ct_series(dicom.jaw(4, 16)), paths["dicom"])

    paths["mesh"] = folder / "motion.vtu"
    nodes, cells = lattice(np.ones((1, 1, 1), bool), "tetra")
    points = 6.0 * nodes + (-9, -19, 0)
    meshio.write_points_cells(paths["mesh"], points, cells, {"u": points / 100})

    paths["model"] = folder / "model.safetensors"
    foam = phantoms.foam(18.5, 70, (2.0, 4.5), 0.02)
    grids = {
        "volume": Grid(shape=(20,) * 3, voxel_mm=2.0),
        "region": Grid(shape=(24,) * 3, voxel_mm=1.0),
    }
    pair = {role: placed(foam.sample(grid), grid, unit="1/mm") for role, grid in grids.items()}
    method = {"name": "sr", "steps": 1, "depth": 3, "slices": 3, "registration": False}
    trained = run(pair, {"method": method})
    shutil.copyfile(trained.artefacts["model"], paths["model"])
    return paths


@pytest.fixture(scope="module")
def client(service):
    with Client(service.url) as connected:
        yield connected


@pytest.fixture(scope="module")
def uploaded(client, files):
    return {kind: client.upload(path) for kind, path in files.items()}


def role_of(kind):
    return "scan" if kind in GEOMETRIES else "volume" if kind in IMAGES else kind


def must_work(method, kind, beam):
    if method in ITERATIVE or method == "fbp":
        return kind in GEOMETRIES
    if method == "mar" and kind in GEOMETRIES:
        return True
    if method == "project":
        return beam is not None
    return beam is None and (method, kind) in {
        ("denoise", "volume"),
        ("denoise", "dicom"),
        ("mar", "dicom"),
        ("ct4d", "dicom+mesh"),
        ("sr", "volume+model"),
    }


@pytest.mark.parametrize(("method", "kind", "beam"), CASES)
def test_a_pairing_works_or_is_refused_at_submission(
    method, kind, beam, files, client, uploaded, tmp_path
):
    job = {"method": {"name": method, **METHODS[method]}}
    if beam:
        job["geometry"] = GEOMETRIES[beam]
    (tmp_path / "job.json").write_text(json.dumps(job))
    parts = {role_of(part): part for part in kind.split("+")}
    words = [f"{role}={files[part]}" for role, part in parts.items()]
    ended = tomoserve("run", *words, "--job", tmp_path / "job.json", "-o", tmp_path / "here.npy")

    try:
        job_id = client.submit(job | {"inputs": {r: uploaded[part] for r, part in parts.items()}})
    except InputError as refusal:
        assert not must_work(method, kind, beam), refusal
        assert refusal.field, refusal
        assert ended.status != 0 and ended.err.strip()
        return

    client.download(job_id, tmp_path / "there.npy")
    assert ended.status == 0, ended.err
    here, there = np.load(tmp_path / "here.npy"), np.load(tmp_path / "there.npy")
    assert np.isfinite(here).all() and np.ptp(here) > 0
    np.testing.assert_allclose(there, here, atol=1e-4 * np.ptp(here), strict=True)
    if method == "project":
        assert not beam or here.shape == (24, 4, 24)
    elif kind in GEOMETRIES:
        assert here.shape == tuple(client.report(job_id)["job"]["grid"]["shape"])
    elif method != "sr":
        assert here.shape[-3:] == GRID.shape
