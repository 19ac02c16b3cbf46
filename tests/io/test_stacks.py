import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices

from tomoserve.io import stacks
from tomoserve.io.upload import byte_ranges

VALUES = np.arange(6 * 40 * 300, dtype=">u4").reshape(6, 40, 300)


@pytest.fixture(scope="module")
def gzipped(tmp_path_factory):
    """Two gzip streams in a row, as parallel compressors write."""
    path, raw = tmp_path_factory.mktemp("stacks") / "a.gz", b"head" + VALUES.tobytes()
    path.write_bytes(gzip.compress(raw[:100_001], 1) + gzip.compress(raw[100_001:], 1))
    return byte_ranges.Disk(path, path.stat().st_size)


@given(st.lists(basic_indices(VALUES.shape), min_size=1, max_size=4))
def test_stacks_index_as_arrays_do_in_any_order(gzipped, indices):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(byte_ranges, "_MARK_BYTES", 30_000)
        source = byte_ranges.Inflated(gzipped, byte_ranges.GZIP, 4 + VALUES.nbytes)
        raw = stacks.RawStack("a", source, 4, VALUES.shape, VALUES.dtype)
        turned = stacks.Arranged(VALUES.transpose(2, 0, 1), (1, 2, 0))
        taken = stacks.take([VALUES[:2], VALUES[::-1]], np.array([0, 1, 5, 4, 3, 2]))
        for stack in (raw, turned, taken, stacks.Scaled(raw)):
            for index in indices:
                assert np.array_equal(stack[index], VALUES[index])
