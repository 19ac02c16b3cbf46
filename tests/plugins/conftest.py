import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.plugins.faulty import write_faulty_plugins

EXAMPLE = Path(__file__).parents[2] / "examples" / "tomoserve-example"


@pytest.fixture(scope="session")
def with_plugins(tmp_path_factory):
    """Variables for a process that has the example, installed by pip, and many faulty plugins."""
    folder = tmp_path_factory.mktemp("plugins")
    source = shutil.copytree(EXAMPLE, folder / "source")  # A build leaves files beside its source.
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--no-compile"]
    command = [sys.executable, "-m", "pip", "install", *offline, "--target", folder / "site"]
    done = subprocess.run([*command, source], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    write_faulty_plugins(folder / "site")
    paths = [str(folder / "site"), os.environ.get("PYTHONPATH")]
    return {"PYTHONPATH": os.pathsep.join(filter(None, paths))}
