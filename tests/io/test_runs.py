"""Files as users bring them, through a whole job."""

import json

import numpy as np
import pytest
import tifffile

from tomoserve import io
from tomoserve.errors import InputError
from tomoserve.geometry import ParallelBeam
from tomoserve.phantoms import Phantom, ellipse
from tomoserve.runtime.local import run

ANGLES = np.arange(90) * 2.0
GEOMETRY = ParallelBeam(angles_deg=ANGLES, rows=2, columns=96, axis_column=51.25)
TRUE = Phantom([ellipse(0.02, (28, 22), (3, -4))]).project(GEOMETRY, 2)
FBP = {"method": {"name": "fbp"}}


def assert_right(result):
    assert result.report["job"]["geometry"]["axis_column"] == pytest.approx(51.25, abs=0.2)
    assert np.isfinite(result.volume.array).all()
    assert result.volume.array[:, 35:55, 35:55].mean() == pytest.approx(0.02, rel=0.01)


def test_a_scanners_folder_needs_no_options(tmp_path):
    random = np.random.default_rng(0)
    gain = random.uniform(18000, 22000, (2, 96))
    frames = {f"p{n}": gain * np.exp(-view) for n, view in enumerate(TRUE)}
    frames |= {"flat1": gain, "flat2": gain, "dark": 0 * gain}
    for name, mean in frames.items():
        counts = (random.poisson(mean) + 100).astype(">u2")
        counts[:, 40] = 0
        tifffile.imwrite(tmp_path / f"{name}.tif", counts)
    listed = "Winkel\r\n" + "\r\n".join(f"{angle:.1f}".replace(".", ",") for angle in ANGLES)
    (tmp_path / "winkel.txt").write_bytes(listed.encode("utf-16"))
    result = run(tmp_path, FBP)
    assert_right(result)
    warnings = " ".join(result.report["warnings"])
    assert "dead columns: 2" in warnings
    assert "angles are not stated" not in warnings


@pytest.mark.parametrize(
    ("signal", "values"),
    [("line_integrals", TRUE), ("transmission", np.exp(-TRUE)), ("counts", 900 * np.exp(-TRUE))],
)
def test_each_kind_of_signal_gives_the_same_image_and_is_reported(tmp_path, signal, values):
    np.savetxt(tmp_path / "a.csv", values[:, 0], delimiter=",")
    assert_right(result := run(tmp_path / "a.csv", FBP))
    assert result.report["job"]["preprocess"]["signal"] == signal


def test_views_on_another_axis_are_named_and_can_be_reordered(tmp_path):
    np.savez(tmp_path / "a.npz", data=TRUE.swapaxes(0, 1), theta=ANGLES)
    assert_right(result := run(tmp_path / "a.npz", FBP))
    assert "axes were read as 'row,view,column'" in " ".join(result.report["warnings"])
    with pytest.raises(InputError, match=r"90 angles.*\(2, 90, 96\).*'row,view,column'"):
        run(tmp_path / "a.npz", FBP | {"read": {"scan": {"axis_order": "view,row,column"}}})
    assert_right(
        run(tmp_path / "a.npz", FBP | {"read": {"scan": {"axis_order": "row,view,column"}}})
    )


def test_radians_need_their_unit(tmp_path):
    np.save(tmp_path / "a.npy", TRUE)
    (tmp_path / "job.json").write_text(json.dumps(FBP | {"geometry": {"angles_deg": "a.txt"}}))
    np.savetxt(tmp_path / "a.txt", np.deg2rad(ANGLES))
    with pytest.raises(InputError, match="radians"):
        run(tmp_path / "a.npy", io.jobfile.load(tmp_path / "job.json"))
    np.savetxt(tmp_path / "a.txt", np.deg2rad(ANGLES), header="radians")
    assert_right(run(tmp_path / "a.npy", io.jobfile.load(tmp_path / "job.json")))
