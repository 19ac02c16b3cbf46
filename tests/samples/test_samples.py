import pytest

from tomoserve import io
from tomoserve.methods.registry import METHODS
from tomoserve.runtime.inputs import open_inputs
from tomoserve.samples import SAMPLES
from tomoserve.spec.job import parse_job


def test_every_method_has_a_sample():
    assert set(SAMPLES) == set(METHODS)


@pytest.mark.parametrize("name", SAMPLES)
def test_a_sample_passes_the_checks_of_submission(name, tmp_path):
    stated, files = SAMPLES[name].write(tmp_path)
    job = parse_job(stated)
    assert job.check(open_inputs(files, job)).memory_bytes < 2 << 30
    for role, paths in files.items():
        # The service describes an upload before it knows its role.
        assert io.describe(io.read(paths))["kind"] == job.role(role).kind
