"""Running tests under AddressSanitizer. As a pytest plugin, this swaps in the sanitized kernels."""

import os
import shutil
import subprocess
import sys
import sysconfig
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
KERNELS = "TOMOSERVE_SANITIZED_KERNELS"
"""The variable that holds the folder of the sanitized build."""
_uncalled = set()


def sanitizer_variables():
    """What an ordinary Python needs to load sanitized code. Skips where the compiler has none."""
    runtimes = [
        subprocess.check_output(["c++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    if not Path(runtimes[0]).is_absolute():
        pytest.skip("this compiler has no AddressSanitizer runtime")
    return {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}


def build_kernels(folder):
    """Every module of cpu_kernels/, by the project's own build."""
    nanobind = pytest.importorskip("nanobind")
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    if not all(shutil.which(tool, path=path) for tool in ("cmake", "ninja")):
        pytest.skip("cmake and ninja are needed")
    found = [f"-DPython_EXECUTABLE={sys.executable}", f"-Dnanobind_DIR={nanobind.cmake_dir()}"]
    configure = ["-GNinja", "-S", ROOT, "-B", folder, "-DSANITIZE=ON", "-DCMAKE_BUILD_TYPE=None"]
    for words in ([*configure, *found], ["--build", folder, "--parallel", "2"]):
        done = subprocess.run(
            ["cmake", *words], env=os.environ | {"PATH": path}, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr


def _watched(name, kernel):
    def call(*args, **kwargs):
        _uncalled.discard(name)
        return kernel(*args, **kwargs)

    _uncalled.add(name)
    return call


def pytest_load_initial_conftests():
    for path in Path(os.environ[KERNELS]).rglob("_*.so"):
        name = f"tomoserve.{path.name.partition('.')[0]}"
        assert name not in sys.modules
        spec = spec_from_file_location(name, path)
        module = sys.modules[name] = module_from_spec(spec)
        spec.loader.exec_module(module)
        for key, kernel in list(vars(module).items()):
            if callable(kernel) and not isinstance(kernel, type):
                setattr(module, key, _watched(f"{name}.{key}", kernel))
    assert _uncalled, "there are no sanitized kernels"


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"Kernels never called: {sorted(_uncalled)}")
