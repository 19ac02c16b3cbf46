import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from tomoserve import io
from tomoserve.data import Volume


class Litter:
    """Garbage whose finaliser lets another thread run in the middle of whatever collects it."""

    def __init__(self):
        self.cycle = self

    def __del__(self):
        time.sleep(0)


def test_many_threads_open_a_stored_result_at_once(tmp_path):
    io.stored.save(Volume(voxels=np.ones((1, 2, 2), np.float32)), tmp_path)

    def load(depth):
        if depth:
            return load(depth - 1)
        for _ in range(40):
            Litter()
        return io.stored.load(tmp_path).shape

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(load, list(range(8)) * 200)) == {(1, 2, 2)}
