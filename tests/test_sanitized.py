"""The CPU kernels under AddressSanitizer.

A new kernel needs no entry here. It is reached through its method, or through a test that takes
`device` and has `twin` in its name. The test fails if any kernel is reached by neither.
"""

import os
import re
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

from testkit.sanitizer import KERNELS, ROOT, build_kernels, sanitizer_variables
from tests.projection.cases import BEAMS, make_geometry, random_arrays, random_case
from tomoserve import Grid, InputError, Projector, run
from tomoserve.methods.registry import METHODS
from tomoserve.projection.cpu import instruction_sets

ON_SCANS = [
    name
    for name, method in METHODS.items()
    if [role for role, taken in method.roles.items() if taken.required] == ["scan"]
]


@pytest.mark.timeout(900)
def test_no_kernel_leaves_its_arrays(tmp_path):
    variables = sanitizer_variables() | {KERNELS: str(tmp_path), "TOMOSERVE_THREADS": "2"}
    build_kernels(tmp_path)
    chosen = re.compile(r"def (test_\w*twin\w*)\([^)]*\bdevice\b")
    tests = [
        f"{path}::{name}"
        for path in sorted(ROOT.glob("tests/**/test_*.py"))
        for name in chosen.findall(path.read_text())
    ]
    tests.append(__file__)
    options = ["-p", "testkit.sanitizer", "-p", "no:cacheprovider", "-qs", "-k", "cpu or odd_sizes"]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", *options, *tests],
        cwd=ROOT,
        env=os.environ | variables | {"OMP_WAIT_POLICY": "passive"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Kernels never called: []" in done.stdout, done.stdout


if KERNELS in os.environ:  # Only the run above needs these.

    @pytest.mark.parametrize("simd", instruction_sets())
    def test_every_build_on_odd_sizes(simd, monkeypatch):
        monkeypatch.setenv("TOMOSERVE_SIMD", simd)
        for seed, beam in enumerate(BEAMS * 3):
            geometry, grid = random_case(beam, seed)
            projector = Projector(geometry, grid, "cpu")
            volume, projections = random_arrays(geometry, grid)
            assert np.isfinite(projector.forward(volume)).all()
            assert np.isfinite(projector.adjoint(projections)).all()
        assert run_on_odd_sizes("fbp", [(beam, rows) for beam in BEAMS for rows in (2, 19)])

    def test_the_signal_steps_on_odd_sizes():
        counts = np.random.default_rng(0).poisson(1000, (53, 3, 45)).astype(np.uint16)
        counts[:, :, 20] //= 2
        steps = {"open_beam": 2000, "rings": True, "zingers": True, "beam_hardening": [1, 0.1]}
        result = run(counts, {"method": {"name": "fbp"}, "preprocess": steps, "device": "cpu"})
        assert np.isfinite(result.array).all() and result.report["findings"]["repaired"]

    @pytest.mark.parametrize("name", ON_SCANS)
    def test_each_method_on_odd_sizes(name):
        run_on_odd_sizes(name, [("flat", 1), ("parallel", 5), ("cone", 5), ("helix", 5)])


def run_on_odd_sizes(name, cases):
    """How many of the beams the method takes. No size fills a vector."""
    method = {"name": name} | (
        {"iterations": 2} if "iterations" in METHODS[name].model_fields else {}
    )
    results = []
    for beam, rows in cases:
        angles = np.arange(0, 720 if "helix" in beam else 360, 22.5)
        job = {
            "method": method,
            "geometry": make_geometry(beam, angles_deg=angles, rows=rows, columns=21),
            "grid": Grid(shape=(rows, 19, 19), voxel_mm=0.9),
            "preprocess": {"signal": "line_integrals"},
            "device": "cpu",
        }
        with suppress(InputError):
            results.append(run(np.random.default_rng(0).random(job["geometry"].shape), job))
    assert all(np.isfinite(result.array).all() for result in results)
    return len(results)
