import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

_DATA = Path(os.environ.get("TOMOSERVE_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def real_data():
    """Path of a real scan by its relative name. Skips the test where the scans are absent."""

    def find(name):
        if not (_DATA / name).exists():
            pytest.skip(f"the real scan {name} is absent; set TOMOSERVE_TEST_DATA to its folder")
        return _DATA / name

    return find
