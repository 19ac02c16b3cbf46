"""Machine instructions for each voxel update of the CUDA projectors. It needs no GPU.

Each kernel is compiled for sm_80 and disassembled. Every instruction in a loop counts, branched
over or not, times the trips of the loops about it. A warp takes as many trips as its slowest
thread, so those are upper estimates from the ray tables of the speed table's scans. The budgets
are for those scans, whose detectors are flat.
"""

import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import files
from pathlib import Path

import numpy as np

from benchmarks.speed.cases import Case, cases
from tomoserve.projection.cuda import launch
from tomoserve.projection.cuda.backend import FDK_GROUP
from tomoserve.projection.cuda.copies import group_size
from tomoserve.projection.cuda.tuned_pair import CELLS, CONE_GROUP, WARP
from tomoserve.projection.rays import trace


@dataclass
class Loop:
    """The instructions from `first` to the branch back at `last`."""

    first: int
    last: int
    inner: list["Loop"] = field(default_factory=list)

    def cost(self, trips: Sequence[float]) -> float:
        """Instructions of one pass. `trips` has the passes of the loops inside, level by level."""
        own = self.last - self.first + 1 - sum(one.last - one.first + 1 for one in self.inner)
        return own + sum(trips[0] * one.cost(trips[1:]) for one in self.inner)

    @property
    def depth(self) -> int:
        return 1 + max((one.depth for one in self.inner), default=0)


@cache
def disassembly(stem: str) -> str:
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(launch.source(stem), f"{stem}.cu", [], [])
    nvrtc.compileProgram(program, [*launch.OPTIONS, "-ftz=true", "-arch=sm_80"])
    tool = next(f.locate() for f in files("nvidia-cuda-nvdisasm") or () if f.name == "nvdisasm")
    with tempfile.TemporaryDirectory() as folder:
        binary = Path(folder, "kernels.cubin")
        binary.write_bytes(nvrtc.getCUBIN(program) + b"\0")  # CuPy drops the last byte.
        return subprocess.check_output([tool, "--print-code", binary], text=True)


def loops(stem: str, kernel: str) -> tuple[list[Loop], list[str]]:
    """A kernel's outermost loops, and its instructions."""
    text = disassembly(stem).partition(f".text.{kernel}:\n")[2].partition(".section")[0]
    code: list[str] = []
    labels, ends = {}, {}
    for line in text.splitlines():
        if label := re.match(r"(\.L_\w+):", line):
            labels[label[1]] = len(code)
        elif found := re.match(r"\s*/\*\w+\*/\s+(.*?)\s*;", line):
            target = re.search(r"BRA.*`\((\.L_\w+)\)", found[1])
            if target and labels.get(target[1], len(code)) < len(code):
                ends[labels[target[1]]] = len(code)
            code.append(found[1])
    top: list[Loop] = []
    for first, last in sorted(ends.items()):
        level = top
        while level and last <= level[-1].last:
            level = level[-1].inner
        level.append(Loop(first, last))
    return top, code


@dataclass(frozen=True)
class Trips:
    """How often the loops run for one scan."""

    lines: float
    """Forward: passes of the loop over lines, for each voxel of a slice and view."""
    narrow: float
    """The share of the lines on which every ray overlaps at most three voxels."""
    taps: float
    runs: float
    """Adjoint: runs in a view."""
    narrowest: np.ndarray
    """Of the rays on each line of each run, in voxels."""
    rises: np.ndarray

    def rays(self, cells: int, at_once: int) -> float:
        return float(np.mean(np.ceil((np.ceil(cells / self.narrowest) + 1) / at_once)))


def trips_of(case: Case) -> Trips:
    rays, side = trace(case.geometry, case.grid), case.grid.shape[1]
    passes, taps, narrowest, rises = 0, [], [], []
    for run in rays.runs:
        distance = np.arange(side)[:, None] - run["reference"]
        scale = 1 + run["spread"] * distance
        edges = rays.edges[run["offset"] :][: run["count"] + 1]
        places = side / 2 + run["slope"] * distance + scale * edges
        leads = np.append(np.arange(0, run["count"], WARP), run["count"])
        touched = (places[:, leads[1:]] > 0) & (places[:, leads[:-1]] < side)
        passes += WARP * int(touched.sum())
        taps.append(np.ceil((np.ceil(scale * run["widest"] + 0.01) + 1) / 3))
        widths = np.diff(places)
        narrowest.append(widths[(places[:, 1:] > 0) & (places[:, :-1] < side)][::97])
        if rays.cone:
            rises.append(scale * rays.rises[run["offset"] + run["count"] // 2])
    views = case.geometry.shape[0]
    lines, runs = passes / views / side**2, len(rays.runs) / views
    narrow, mean = float(np.mean(np.equal(taps, 1))), float(np.mean(taps))
    return Trips(lines, narrow, mean, runs, np.concatenate(narrowest), np.array(rises))


def _main_loops(stem: str, kernel: str, depth: int) -> tuple[list[Loop], list[str]]:
    found, code = loops(stem, kernel)
    if not found or any(loop.depth != depth for loop in found):
        raise SystemExit(f"The loops of {kernel} are no longer nested {depth} deep.")
    return found, code


def _forward(kind: str, scan: Trips) -> list[float]:
    if kind == "cone":
        (loop,), _ = _main_loops("cone_pair", "cone_forward", 3)
        return [loop.cost([scan.taps, np.ceil(scan.rises).mean()]) * scan.lines / CONE_GROUP]
    narrow, wide = sorted(loops("slice_pair", f"{kind}_forward")[0], key=lambda loop: loop.depth)
    rest = 1 - scan.narrow
    cost = scan.narrow * narrow.cost([]) + rest * wide.cost([(scan.taps - scan.narrow) / rest])
    return [cost * scan.lines / group_size(32 if kind == "stack" else 1)]


def _adjoint(kind: str, scan: Trips) -> list[float]:
    trips, stem = [scan.rays(CELLS[kind], 2 if kind == "slice" else 1)], "slice_pair"
    group = group_size(32 if kind == "stack" else 1)
    if kind == "cone":
        trips, stem, group = [*trips, np.ceil(1 / scan.rises).mean()], "cone_pair", CONE_GROUP
    found, code = _main_loops(stem, f"{kind}_adjoint", 1 + len(trips))

    def missed(loop: Loop) -> int:
        """One run of a view meets a voxel. The others leave at the first branch."""
        branch = next(i for i in range(loop.first, loop.last) if "BRA" in code[i])
        tail = max(i for i in range(loop.first, loop.last) if "BSYNC" in code[i])
        return branch - loop.first + loop.last - tail + 2

    return sorted(
        (loop.cost(trips) + (scan.runs - 1) * missed(loop)) / CELLS[kind] / group for loop in found
    )


def _backprojector(kind: str, group: int) -> list[float]:
    found, _ = _main_loops("backproject", f"{kind}_backproject", 1)
    return sorted(loop.cost([]) / group for loop in found)


def counts() -> list[tuple[str, list[float], int]]:
    """Each kernel's count on a flat detector, on a curved one if that differs, and its budget."""
    fan, cone = (trips_of(cases()[name]) for name in ("fan", "cone"))
    return [
        ("Parallel FBP, stack", _backprojector("stack", group_size(32)), 8),
        ("FDK", _backprojector("cone", FDK_GROUP), 22),
        ("Fan forward, stack", _forward("stack", fan), 12),
        ("Fan adjoint, stack", _adjoint("stack", fan), 15),
        ("Fan forward, one slice", _forward("slice", fan), 35),
        ("Fan adjoint, one slice", _adjoint("slice", fan), 45),
        ("Cone forward", _forward("cone", cone), 50),
        ("Cone adjoint", _adjoint("cone", cone), 50),
    ]


def main() -> None:
    print("| Kernel | Flat detector | Curved | Budget |\n|---|---|---|---|")
    table = counts()
    for name, found, budget in table:
        print(f"| {name} | {found[0]:.1f} | {found[-1]:.1f} | {budget} |")
    if over := [name for name, found, budget in table if found[0] > budget]:
        sys.exit(f"Over budget: {'; '.join(over)}.")


if __name__ == "__main__":
    main()
