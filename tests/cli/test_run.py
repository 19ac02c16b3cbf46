import json
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.ndimage import binary_erosion

from testkit.command import COMMAND, succeed, tomoserve
from testkit.rest import ENDLESS
from tomoserve import Client, io


def test_a_run_shows_convergence_and_warnings_and_can_be_repeated(folder, where):
    ended = succeed(
        "run", "sinogram.npy", "-m", "cgls", "-o", "a.npy", "--report", "r.json", *where
    )
    assert "residual" in ended.err
    assert ended.err.count("Warning: The pixel size is not stated") == 1
    assert json.loads(Path("r.json").read_text())["job"]["geometry"]["pixel_mm"] == 1
    again = succeed("run", "sinogram.npy", "--job", "r.json", "-o", "b.npy", "--quiet", *where)
    np.testing.assert_array_equal(np.load("a.npy"), np.load("b.npy"))
    assert "residual" not in again.err


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "A.TIF", "a.png"])
def test_a_server_gives_the_same_file(folder, service, name):
    succeed("run", "scan.h5", "-o", f"here-{name}")
    succeed("run", "scan.h5", "-o", f"there-{name}", "--server", service.url)
    here, there = Path(f"here-{name}"), Path(f"there-{name}")
    assert here.read_bytes()[:2] == there.read_bytes()[:2]
    if name == "a.png":
        assert here.read_bytes() == there.read_bytes()
    else:
        np.testing.assert_array_equal(io.read(here).array, io.read(there).array)


def test_a_refusal_reads_the_same_here_and_there(folder, where):
    ended = tomoserve("run", "scan.h5", "-o", "a.npy", "-s", "grid.shape=[2,8,8]", "-q", *where)
    assert ended.status == 1
    assert ended.err.startswith("Error: The grid has 2 slices")


def test_a_choice_of_arrays_names_the_flag_that_makes_it(folder, where):
    np.savez("two.npz", first=np.load("sinogram.npy"), second=np.load("sinogram.npy"))
    for words in (["run", "two.npz", "-o", "a.npy", *where], ["inspect", "two.npz"]):
        assert "--set read.scan.array=NAME" in tomoserve(*words).err
        succeed(*words, "--set", "read.scan.array=second")


def test_a_wrong_name_to_save_does_not_cost_the_result(folder, where):
    ended = tomoserve("run", "scan.h5", "-o", "a.npy", "--save", "model=m.safetensors", *where)
    assert ended.status == 1
    assert "no further result named model" in ended.err
    assert np.load("a.npy").shape == (3, 64, 64)


def test_ctrl_c_cancels(folder, where):
    # On the scan's own small grid, a fast machine gets through every iteration in seconds.
    job = ["-s", f"method={json.dumps(ENDLESS['method'])}", "-s", "grid.shape=3,256,256"]
    words = ["run", "scan.h5", "-o", "a.npy", *job, *where]
    with subprocess.Popen(
        [*COMMAND, *words],
        stderr=subprocess.PIPE,
        text=True,
        # A shell that starts the tests in the background has them ignore the signal.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert any("residual" in line for line in process.stderr)
        process.send_signal(signal.SIGINT)
        rest = process.stderr.read()
    assert process.returncode == 130
    assert "Traceback" not in rest
    assert not Path("a.npy").exists()
    if where:
        with Client(where[1]) as client:
            *_, last = client.events(rest.split()[-1].rstrip("."))
        assert last.data["state"] == "cancelled"


def test_a_measured_fan_beam_scan_comes_back_right(real_data, service, tmp_path):
    scan = real_data("htc2022/htc2022_ta_full.mat")
    published = (
        loadmat(real_data("htc2022/htc2022_ta_full_recon_fbp.mat"))["reconFullFbp"] / 0.14832
    )
    segmented = loadmat(real_data("htc2022/htc2022_ta_full_recon_fbp_seg.mat"))["reconFullFbpSeg"]
    acrylic = binary_erosion(segmented > 0, iterations=8)

    def reconstruct(method, coarser):
        side = 512 // coarser
        grid = ["-s", f"grid.shape=1,{side},{side}", "-s", f"grid.voxel_mm={0.14832 * coarser}"]
        succeed("run", scan, "-m", method, *grid, "--server", service.url, "-o", tmp_path / "a.npy")
        return np.kron(np.load(tmp_path / "a.npy")[0], np.ones((coarser, coarser)))

    image = reconstruct("fbp", 1)
    assert np.corrcoef(image.ravel(), published.ravel())[0, 1] >= 0.995
    assert image[acrylic].mean() == pytest.approx(published[acrylic].mean(), rel=0.02)
    for method in ("osem", "sirt", "cgls"):
        mean = reconstruct(method, 8)[acrylic].mean()  # a mean needs no resolution
        assert mean == pytest.approx(published[acrylic].mean(), rel=0.03), method
