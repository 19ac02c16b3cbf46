import subprocess
import sys
from pathlib import Path

import pytest

from testkit.orthanc import in_namespace, why_unavailable


@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    "name",
    [pytest.param("orthanc_round_trips.py", marks=pytest.mark.slow), "hospital_round_trips.py"],
)
def test_round_trips_with_real_archives(tmp_path, name):
    """Runs that file, with everything that it starts, in a network of its own."""
    if reason := why_unavailable():
        pytest.skip(reason)
    cases = Path(__file__).with_name(name)
    options = ["-q", "-p", "no:cacheprovider", f"--basetemp={tmp_path / 'cases'}"]
    command = in_namespace(sys.executable, "-m", "pytest", *options, cases)
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout[-8000:]
    assert " passed" in run.stdout.splitlines()[-1]
