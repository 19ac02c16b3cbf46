import json
from dataclasses import replace

import numpy as np
import pydicom
import pytest
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

from testkit.dicom import assert_valid
from tomoserve import io, quality
from tomoserve.data import Inputs, Placement
from tomoserve.errors import InputError
from tomoserve.runtime import steps
from tomoserve.runtime.contract import Context
from tomoserve.spec.job import parse_job


@pytest.fixture
def model(trained):
    return trained.artefacts["model"]


def test_the_model_alone_gives_the_same_result(run, pair, trained, model):
    applied = run({"volume": pair["volume"], "model": model})
    np.testing.assert_array_equal(applied.array, trained.array)
    assert (applied.metrics, applied.report["warnings"]) == ([], [])


def test_a_model_applies_to_a_scan_and_warns_of_other_voxels(run, scanned, model):
    result = run({"scan": scanned["scan"], "model": model}, job={"grid": {"shape": [2, 40, 40]}})
    assert (result.array.shape, result.volume.spacing_mm) == ((4, 80, 80), (0.5, 0.5, 0.5))
    assert "trained on voxels of 2 x 2 x 2 mm" in result.report["warnings"][0]


@pytest.mark.parametrize(("threads", "memory"), [("2", 100_000), ("1", 1 << 30), ("2", 1 << 30)])
def test_slabs_and_threads_change_nothing(
    pair, trained, model, tmp_path, monkeypatch, threads, memory
):
    monkeypatch.setenv("TOMOSERVE_THREADS", threads)
    inputs = Inputs({"volume": [pair["volume"]], "model": [io.read(model)]})
    context = Context(folder=tmp_path, memory_bytes=memory)
    plan = steps.prepare(parse_job({"method": {"name": "sr"}}), inputs, context)
    assert (len(plan.parts) >= 7) == (memory == 100_000)
    slabs = [steps.compute(plan, inputs, part, context).array for part in plan.parts]
    np.testing.assert_array_equal(np.concatenate(slabs), trained.array)


@pytest.mark.parametrize("water", [None, 0.02])
def test_a_model_of_attenuation_serves_hounsfield_units(run, pair, trained, model, water):
    volume = replace(pair["volume"], voxels=pair["volume"].array * 5e4 - 1000, unit="HU")
    result = run({"volume": volume, "model": model}, job={"output": {"water_per_mm": water}})
    assert quality.psnr(result.array, trained.array * 5e4 - 1000) > 80
    assert len(result.report["warnings"]) == (water is None)


def test_dicom_keeps_its_patient_tilt_steps_and_padding(run, pair, model, tmp_path):
    hu = np.round(pair["volume"].array[8:12] * 5e4 - 1000)
    hu[:, :2, :3] = -2000
    down = np.array([0, np.cos(0.3), -np.sin(0.3)])
    positions = np.array([[-20.0, 5, z] for z in (0, 2, 4, 8)])
    place = Placement(positions_mm=positions, y_direction=tuple(down))
    source = replace(pair["volume"], voxels=hu, unit="HU", padding=-2000.0, placement=place)
    before = [pydicom.dcmread(path) for path in io.dicom.write_series(source, tmp_path / "in")]

    result = run({"volume": tmp_path / "in", "model": model})
    paths = io.dicom.write_series(result.volume, tmp_path / "out")
    assert_valid(paths)
    after = [pydicom.dcmread(path) for path in paths]
    heights = [-0.5, 0.5, 1.5, 2.5, 3.5, 5, 7, 9]
    expected = np.array([[-20.5, 5, z] for z in heights]) - 0.5 * down
    np.testing.assert_allclose([each.ImagePositionPatient for each in after], expected, atol=1e-4)
    assert list(after[0].PixelSpacing) == [1, 1]
    for keyword in ("StudyInstanceUID", "FrameOfReferenceUID"):
        assert after[0][keyword] == before[0][keyword]
    assert after[-1].SourceImageSequence[0].ReferencedSOPInstanceUID == before[-1].SOPInstanceUID
    padded = np.zeros(result.array.shape, bool)
    padded[:, :4, :6] = True
    np.testing.assert_array_equal(result.array == -2000, padded)
    as_air = replace(source, voxels=np.maximum(hu, -1000), padding=None)
    expected = run({"volume": as_air, "model": model}).array
    np.testing.assert_array_equal(result.array[~padded], expected[~padded])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda card, _: card.update(version=2), "Upgrade tomoserve"),
        (lambda card, _: card.clear(), "not written by the sr method"),
        (lambda card, _: card.update(half_range=0), "half_range is not valid"),
        (lambda card, _: card.update(middle=float("nan")), "middle is not valid"),
        (lambda card, _: card["design"].update(depth=10**9), "depth is not valid"),
        (lambda card, _: card["design"].update(slices=2), "design is not valid"),
        (lambda card, _: card["design"].update(depth=4), "do not fit"),
        (lambda _, weights: weights.pop("output"), "do not fit"),
        (lambda _, weights: weights["layers"].fill(np.inf), "not finite"),
        (lambda _, weights: weights["output"].fill(3e38), "not finite"),
        (lambda _, weights: weights.update(output=weights["output"].astype(int)), "not float32"),
    ],
)
def test_an_altered_model_is_refused(run, pair, model, tmp_path, change, message):
    with safe_open(model, "numpy") as file:
        ((key, text),) = file.metadata().items()
    card, weights = json.loads(text), load_file(model)
    change(card, weights)
    save_file(weights, tmp_path / "model.safetensors", {key: json.dumps(card)})
    with pytest.raises(InputError, match=message) as refusal:
        run({"volume": pair["volume"], "model": tmp_path / "model.safetensors"})
    assert refusal.value.field == "inputs.model"


def test_a_model_does_not_silently_overrule_the_job(run, pair, model):
    with pytest.raises(InputError, match="the model has A"):
        run({"volume": pair["volume"], "model": model}, variant="B")
