import gc
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from tomoserve import io
from tomoserve.data import Volume


def test_many_threads_open_a_stored_result_at_once(tmp_path):
    io.stored.save(Volume(voxels=np.ones((1, 2, 2), np.float32)), tmp_path)

    def load(depth):
        if depth:
            return load(depth - 1)
        return io.stored.load(tmp_path).shape

    def let_others_run(phase, _):
        time.sleep(1e-5)

    # A collection in the middle of a parse is what lets another thread in.
    usual = gc.get_threshold()
    gc.callbacks.append(let_others_run)
    gc.set_threshold(5, 10_000, 10_000)
    try:
        with ThreadPoolExecutor(8) as pool:
            assert set(pool.map(load, list(range(8)) * 25)) == {(1, 2, 2)}
    finally:
        gc.set_threshold(*usual)
        gc.callbacks.remove(let_others_run)
