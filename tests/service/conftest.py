import shutil

import numpy as np
import pytest

from testkit.cluster import Cluster, add_array


@pytest.fixture(scope="session")
def _broker_only(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("broker"))
    yield cluster
    cluster.close()


@pytest.fixture
def cluster(_broker_only):
    """An empty broker and data folder, without workers: the test plays them."""
    _broker_only.backend.broker.redis.flushall()
    for name in ("datasets", "jobs"):
        shutil.rmtree(_broker_only.backend.store.root / name)
        (_broker_only.backend.store.root / name).mkdir()
    return _broker_only


@pytest.fixture
def backend(cluster):
    return cluster.backend


@pytest.fixture
def scan(backend):
    """The id of a small dataset."""
    return add_array(backend, np.ones((12, 2, 16), np.float32))
