"""The names that programs may rely on. Removing one breaks a promise."""

import inspect
from pathlib import Path

import numpy as np
import pytest

import tomoserve
from tomoserve import Client, FanBeam, Grid, InputError, ParallelBeam, Projector, plugin

PROMISED = """Client ConeBeam FanBeam Grid InputError ParallelBeam Projector TomoserveError
    VectorBeam run"""


def test_the_public_names_are_the_promised_ones():
    assert tomoserve.__all__ == PROMISED.split()
    assert all(callable(getattr(tomoserve, name)) for name in tomoserve.__all__)


def test_the_names_for_plugins_are_the_documented_ones():
    page = (Path(__file__).parents[1] / "docs" / "plugins.md").read_text()
    promised = "Candidate Demand IterativeMethod Method Outcome PartResult Plan PreprocessStep Role"
    assert plugin.__all__ == [*promised.split(), "Scan", "Volume", "iterative"]
    assert all(callable(getattr(plugin, name)) and f"`{name}" in page for name in plugin.__all__)


def test_the_public_calls_take_the_promised_arguments():
    promised = {
        tomoserve.run: "source job",
        Projector: "geometry grid device",
        Grid: "shape voxel_mm slice_mm centre_mm",
        Client: "url api_key patience_s",
        Client.upload: "self source progress",
        Client.submit: "self job idempotency_key",
        Client.events: "self job_id after",
        Client.download: "self job_id path artefact format",
        **dict.fromkeys((Client.status, Client.wait, Client.report, Client.cancel), "self job_id"),
    }
    for call, names in promised.items():
        assert list(inspect.signature(call).parameters) == names.split()


def test_a_result_is_a_source_that_keeps_its_geometry():
    block = np.zeros((1, 32, 32))
    block[:, 8:24, 8:24] = 0.02
    fan = {"beam": "fan", "source_to_axis_mm": 100, "source_to_detector_mm": 200}
    scan = tomoserve.run(block, {"method": {"name": "project"}, "geometry": fan})
    result = tomoserve.run({"scan": scan}, {"method": {"name": "fbp"}})
    assert result.report["job"]["geometry"]["source_to_axis_mm"] == 100
    assert tomoserve.run(result, {"method": {"name": "denoise"}}).volume.unit == "1/mm"


def test_ragged_rows_are_refused():
    with pytest.raises(InputError, match="array of real numbers"):
        tomoserve.run([[1, 2], [1]], {"method": {"name": "fbp"}})


def test_a_projector_knows_its_shapes():
    geometry = FanBeam(
        angles_deg=[0, 90],
        rows=1,
        columns=40,
        pixel_mm=1.7,
        source_to_axis_mm=850,
        source_to_detector_mm=1450,
    )
    projector = Projector(geometry, Grid(shape=(1, 32, 32), voxel_mm=1.0))
    projections = projector.forward(np.ones((1, 32, 32), np.float32))
    assert projections.shape == (2, 1, 40) and projector.adjoint(projections).shape == (1, 32, 32)
    assert projections[:, 0, 20] == pytest.approx(32, rel=1e-4)


def test_a_geometry_cannot_be_changed_under_a_projector():
    angles = np.array([0.0, 10.0])
    geometry = ParallelBeam(angles_deg=angles, columns=8)
    angles[0] = 5
    assert geometry.angles_deg[0] == 0
    with pytest.raises(ValueError, match="read-only"):
        geometry.angles_deg[0] = 5


@pytest.mark.parametrize(
    "wrong",
    [{"angles_deg": []}, {"angles_deg": [np.nan]}, {"columns": 0}, {"rows": 1.5}, {"pixel_mm": -1}],
)
def test_a_wrong_geometry_names_its_argument(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        ParallelBeam(**{"angles_deg": [0], "columns": 8} | wrong)
