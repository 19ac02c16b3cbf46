"""What `make` chooses and says on each kind of machine, and the wheel that it builds."""

import os
import shutil
import site
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import pytest

from deploy.install import ROOT

BANNER = "| NVIDIA-SMI {0}    Driver Version: {0}    CUDA Version: {1}     |"
BANNER_FROM_610 = "| NVIDIA-SMI 610.43.02    KMD Version: 610.43.02    CUDA UMD Version: {}    |"


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, **options)


@pytest.fixture
def bare(tmp_path):
    """An environment whose PATH holds make and sed, but no compiler and no driver."""
    (folder := tmp_path / "bin").mkdir()
    for name in ("make", "sed"):
        (folder / name).symlink_to(shutil.which(name) or pytest.skip(f"{name} is not installed"))
    return {"PATH": str(folder)}


def plan(env, *words):
    """What `make` would do, from nothing."""
    return run("make", "-nB", f"PYTHON={sys.executable}", *words, cwd=ROOT, env=env)


@pytest.mark.parametrize(
    ("report", "cards", "extra", "said"),
    [
        (BANNER.format("570.86.15", "12.8"), "8.6", "cuda12", "CUDA 12.8"),
        (BANNER.format("580.65.06", "13.0"), "7.5\n12.0", "cuda13", "CUDA 13.0"),
        (BANNER.format("580.65.06", "13.0"), "8.0\n7.0", "cuda12", "a card is too old"),
        (BANNER_FROM_610.format("13.3"), "8.9", "cuda13", "CUDA 13.3"),
        (BANNER_FROM_610.format("14.0"), "[N/A]", "cuda13", "CUDA 14.0"),
        (BANNER.format("470.256.02", "11.4"), "", "cpu", "needs CUDA 12"),
        (BANNER.format("580.65.06", "N/A"), "", "cpu", "names no CUDA version"),
        ("Failed to initialize NVML: Driver/library version mismatch", "", "cpu", "mismatch"),
        (None, "", "cpu", "no NVIDIA driver"),
    ],
)
def test_make_follows_the_driver_and_says_so(bare, report, cards, extra, said):
    if report:
        driver = Path(bare["PATH"], "nvidia-smi")
        driver.write_text(f"#!/bin/sh\n[ $# = 0 ] && echo '{report}' || echo '{cards}'\n")
        driver.chmod(0o755)
    done = plan(bare, "serve")
    assert f"install.py editable {extra}\n" in done.stdout
    assert f"install.py packages {extra} sr\n" in done.stdout
    [line] = done.stderr.splitlines()
    assert said in line
    assert ("will run on the CPU" in line) == (extra == "cpu")


def test_the_command_line_overrides_the_driver_but_the_environment_does_not(bare):
    assert "packages cuda12 sr oidc s3 dev" in plan(bare, "test", "CUDA=cuda12").stdout
    assert "packages cpu sr oidc s3 dev" in plan(bare | {"CUDA": "/usr/local/cuda"}, "test").stdout


def test_a_python_that_will_not_do_is_named(bare):
    assert "needs Python 3.11 or later, which false is not" in plan(bare, "PYTHON=false").stderr


@pytest.mark.parametrize(
    ("words", "env", "said"),
    [
        (["editable"], {}, "needs a C++17 compiler, and there is none"),
        (["wheel"], {"CXX": "g++-99 -m64"}, "CXX names g++-99, which is missing"),
        (["packages", "cuda11"], {}, "There is no extra cuda11"),
        (["packages", "[cuda12,cuda13]"], {}, "Choose one"),
    ],
)
def test_what_cannot_install_stops_at_once_with_one_line(bare, words, env, said):
    done = run(sys.executable, ROOT / "deploy/install.py", *words, env=bare | env)
    [line] = done.stderr.splitlines()
    assert done.returncode == 1
    assert said in line


def test_a_plain_pip_install_also_names_the_missing_compiler(bare, tmp_path):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    cmake = shutil.which("cmake", path=path) or pytest.skip("cmake is not installed")
    done = run(cmake, "-S", ROOT, "-B", tmp_path / "build", env=bare | {"CXX": "absent++"})
    assert done.returncode
    assert "tomoserve needs a C++17 compiler" in done.stderr


def test_the_wheel_runs_the_demo_without_a_compiler(tmp_path):
    if not (wheels := list(ROOT.glob("dist/tomoserve-*.whl"))):
        pytest.skip("there is no wheel; run `make wheel`")
    [wheel], folder = wheels, tmp_path / "venv"
    assert "manylinux" in wheel.name
    with zipfile.ZipFile(wheel) as archive:
        assert any("libgomp" in name or "libomp" in name for name in archive.namelist())

    venv.create(folder, symlinks=True)
    python = folder / "bin/python"
    pip = [sys.executable, "-m", "pip", "--python", python]
    subprocess.run([*pip, "install", "--quiet", "--no-deps", "--no-index", wheel], check=True)
    # The dependencies are borrowed. They come after the wheel, and their .pth files are not read.
    [packages] = folder.glob("lib/*/site-packages")
    borrowed = [*site.getsitepackages(), *(one for one in sys.path if "site-packages" in one)]
    (packages / "borrowed.pth").write_text("\n".join(borrowed))

    options = {"cwd": tmp_path, "env": {"PATH": str(folder / "bin"), "HOME": str(tmp_path)}}
    where = run(python, "-c", "import tomoserve._projectors as m; print(m.__file__)", **options)
    assert Path(where.stdout.strip()).is_relative_to(packages), where.stderr
    done = run("tomoserve", "demo", **options)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "tomoserve-demo.png").stat().st_size > 10_000
