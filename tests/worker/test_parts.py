import errno
from pathlib import Path

import numpy as np
import pytest

from tomoserve_worker.steps.parts import join_parts, save_part


@pytest.mark.parametrize("axis", range(4))
@pytest.mark.parametrize("cuts", [(), (1,), (2, 3)])
def test_parts_join_along_any_axis(tmp_path, axis, cuts):
    whole = np.random.default_rng(0).random((4, 5, 6, 7))
    paths = [tmp_path / f"{index}.npy" for index in range(len(cuts) + 1)]
    for part, path in zip(np.split(whole, cuts, axis), paths, strict=True):
        save_part(part, path)
    join_parts(paths, whole.shape, axis, tmp_path / "all.npy", lambda: None)
    np.testing.assert_array_equal(np.load(tmp_path / "all.npy"), whole.astype("f4"), strict=True)


def test_a_part_that_is_cut_short_is_an_error(tmp_path):
    part = tmp_path / "part.npy"
    save_part(np.ones((2, 3)), part)
    part.write_bytes(part.read_bytes()[:-4])
    with pytest.raises(OSError, match="cut short"):
        join_parts([part, part], (4, 3), 0, tmp_path / "all.npy", lambda: None)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_is_reported_as_one():
    with pytest.raises(OSError) as error:
        save_part(np.ones((64, 64)), Path("/dev/full"))
    assert error.value.errno == errno.ENOSPC
