from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import tomoserve
from tomoserve.data import Inputs
from tomoserve.errors import Cancelled
from tomoserve.runtime import steps
from tomoserve.runtime.contract import Context, Monitor
from tomoserve.spec.job import parse_job


class Dying(Monitor):
    """Keeps checkpoints as a worker does, and stops the job after `steps` of them."""

    def __init__(self, steps=None, saved=None):
        self.left, self.saved, self.rows = steps, saved, []

    def metrics(self, iteration, values):
        self.rows.append({"iteration": iteration, **values})

    def checkpoint(self, state):
        if self.left is not None:
            self.saved, self.left = state(), self.left - 1
            if not self.left:
                raise Cancelled

    def restore(self):
        return self.saved


def prepare(pair, job, folder, monitor):
    inputs = Inputs({role: [volume] for role, volume in pair.items()})
    return steps.prepare(parse_job(job), inputs, Context(folder=folder, monitor=monitor))


def training(result):
    return result.report["findings"]["training"]


def test_losses_stream_and_the_report_sets_them_beside_cubic(trained):
    assert [row["iteration"] for row in trained.metrics] == [16, 32, 48, 64]
    assert trained.metrics[-1]["training_loss"] < trained.metrics[0]["training_loss"]
    assert training(trained)["validation_mse"] == min(r["validation_loss"] for r in trained.metrics)
    assert training(trained)["cubic_mse"] == trained.metrics[0]["cubic_loss"]
    assert training(trained)["mse_ratio"] < 0.9
    assert trained.report["warnings"] == []


def test_a_resumed_run_equals_an_undisturbed_one(pair, trained, tmp_path):
    first = Dying(steps=37)
    with pytest.raises(Cancelled):
        prepare(pair, trained.report["job"], tmp_path, first)
    second = Dying(saved=first.saved)
    plan = prepare(pair, trained.report["job"], tmp_path, second)
    assert second.rows == trained.metrics[2:]
    model = tmp_path / plan.artefacts["model"]
    assert model.read_bytes() == trained.artefacts["model"].read_bytes()


def test_a_checkpoint_that_does_not_fit_is_passed_over(pair, tmp_path):
    job = {"method": {"name": "sr", "steps": 2, "depth": 2}}
    plan = prepare(pair, job, tmp_path, Dying(saved={"progress": np.full(8, 99.0)}))
    assert plan.findings["training"]["steps"] == 2


def test_the_report_reproduces_a_run_that_the_clock_stopped(run, pair, monkeypatch):
    timed = run(pair, steps=None, max_seconds=0.2)
    assert training(timed)["stopped_by"] == "time"
    monkeypatch.setenv("TOMOSERVE_THREADS", "2")
    again = tomoserve.run(pair, timed.report["job"])
    assert training(again)["stopped_by"] == "steps"
    np.testing.assert_array_equal(again.array, timed.array)


def test_the_seed_chooses_the_network(run, pair):
    results = [run(pair, seed=seed) for seed in (0, 1)]
    assert results[0].metrics != results[1].metrics


def test_the_held_out_block_is_never_trained_on(run, pair):
    voxels = pair["region"].array.copy()
    voxels[20:] = pair["volume"].array[14:16, 4:16, 4:16].repeat(2, 0).repeat(2, 1).repeat(2, 2)
    other = {**pair, "region": replace(pair["region"], voxels=voxels)}
    plain, changed = (run(source, steps=16, registration=False) for source in (pair, other))
    assert changed.metrics[0]["training_loss"] == plain.metrics[0]["training_loss"]
    assert changed.metrics[0]["validation_loss"] != plain.metrics[0]["validation_loss"]


def test_a_region_that_does_not_register_stops_the_job(run, pair, foam):
    region, random = pair["region"], np.random.default_rng(0)
    noise = random.normal(0, foam.density, region.shape)
    turned = ndimage.rotate(foam.volume(40, 1.0).array, 10, (1, 2), reshape=False, order=1)
    for voxels, cause in (
        (noise, "does not resemble the whole"),
        (turned[8:32, 8:32, 8:32], "turned or stretched"),
        (foam.volume(24, 0.92).array, "turned or stretched"),
    ):
        for registration in (True, False):
            with pytest.raises(tomoserve.InputError, match=cause):
                run({**pair, "region": replace(region, voxels=voxels)}, registration=registration)
    noisy = run({**pair, "region": replace(region, voxels=region.array + noise)}, steps=1)
    assert "no better than cubic" in noisy.report["warnings"][-1]


def test_a_network_that_has_learnt_a_misplacement_stops_the_job(run, pair, foam):
    region = replace(pair["region"], voxels=foam.volume(24, 1.0, (0, 2, 2)).array)
    with pytest.raises(tomoserve.InputError, match=r"times that of cubic.*out of place"):
        run({**pair, "region": region}, steps=32, registration=False)


def test_a_region_that_teaches_nothing_stops_early(run, pair):
    voxels = pair["region"].array.copy()
    voxels[20:] = run(pair, steps=1).array[28:32, 8:32, 8:32]  # held out, and no sharper
    source = {**pair, "region": replace(pair["region"], voxels=voxels)}
    result = run(source, steps=500, patience=1, variant="B", registration=False)
    assert training(result)["stopped_by"] == "plateau"
    assert training(result)["steps"] <= 32
    assert training(result)["best_step"] == 0


def test_a_warm_start_begins_where_the_model_ended(run, pair, trained):
    warm = run({**pair, "model": trained.artefacts["model"]})
    assert training(warm)["mse_ratio"] <= training(trained)["mse_ratio"]
    assert training(warm)["mse_ratio"] < 0.95 * training(run(pair))["mse_ratio"]


@pytest.mark.parametrize(
    ("method", "side"), [({"variant": "B"}, 20), ({"network": "unet", "depth": None}, 40)]
)
def test_the_other_variant_and_network_learn(run, pair, method, side):
    blurred = replace(pair["volume"], voxels=ndimage.gaussian_filter(pair["volume"].array, 0.7))
    result = run({**pair, "volume": blurred}, steps=40, **method)
    assert result.array.shape == (side,) * 3
    assert result.volume.spacing_mm == (40 / side,) * 3
    assert training(result)["mse_ratio"] < 0.9
