import subprocess
import sys
from pathlib import Path

import pytest

from testkit.orthanc import in_namespace, why_unavailable


@pytest.mark.timeout(900)
def test_round_trips_with_a_real_orthanc(tmp_path):
    """Runs orthanc_round_trips.py, with everything that it starts, in a network of its own."""
    if reason := why_unavailable():
        pytest.skip(reason)
    cases = Path(__file__).with_name("orthanc_round_trips.py")
    options = ["-q", "-p", "no:cacheprovider", f"--basetemp={tmp_path / 'cases'}"]
    command = in_namespace(sys.executable, "-m", "pytest", *options, cases)
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stdout[-8000:]
    assert " passed" in run.stdout.splitlines()[-1]
