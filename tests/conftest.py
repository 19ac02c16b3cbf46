import pytest
from hypothesis import settings

from benchmarks import data
from tests.support.service import service  # noqa: F401 (a fixture)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """Path of a real scan by its relative name. Skips the test where the scans are absent."""

    def find(name):
        if (path := data.real_data(name)) is None:
            pytest.skip(f"the real scan {name} is absent; set TOMOSERVE_TEST_DATA to its folder")
        return path

    return find
