"""Installs this checkout with the tested versions, for the Makefile and the images.

pip alone cannot: it does not know which CUDA the driver has, cannot replace a constraint, and
compiles the kernels again to add an extra. This runs before anything is installed, so it uses only
the standard library.
"""

import argparse
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
from collections.abc import Collection
from importlib.metadata import distributions
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
EXTRAS = PROJECT["project"]["optional-dependencies"]
GROUPS = PROJECT["dependency-groups"]
_CUPY = {"cuda12": "cupy-cuda12x", "cuda13": "cupy-cuda13x"}
_OLDEST_CARD_OF_CUDA_13 = 7.5
_PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]


def name_of(requirement: str) -> str:
    """The package's name, in its normal form."""
    return re.sub(r"[-_.]+", "-", re.split(r"[^\w.-]", requirement)[0]).lower()


def constraints(extras: Collection[str]) -> list[str]:
    """The tested versions that go with these extras."""
    files = ["constraints.txt"] + ["deploy/constraints-cuda12.txt"] * ("cuda12" in extras)
    lines = (line for file in files for line in (ROOT / file).read_text().splitlines())
    return list({name_of(line): line for line in lines if name_of(line)}.values())


def requirements(extras: Collection[str]) -> list[str]:
    """What these extras need, the project's own dependencies included, or these groups alone."""
    only_tools = bool(extras) and GROUPS.keys() >= set(extras)
    lines = [] if only_tools else list(PROJECT["project"]["dependencies"])
    # Two builds of CuPy overwrite each other, so `dev` leaves CUDA to an extra that brings it.
    brought = {*_CUPY.values(), "nvidia-cuda-nvrtc"} if _CUPY.keys() & set(extras) else set()
    for extra in extras:
        listed = (EXTRAS | GROUPS)[extra]
        lines += [line for line in listed if extra in _CUPY or name_of(line) not in brought]
    return lines + (PROJECT["build-system"]["requires"] if "build" in extras else [])


def _ask_driver(*options: str) -> str:
    command = ["nvidia-smi", *options]
    return subprocess.run(command, capture_output=True, text=True, timeout=60).stdout


def choose_cuda() -> tuple[str, str]:
    """The extra for this machine's driver, or `cpu`, and a sentence that says why."""
    on_cpu = "so jobs will run on the CPU. To choose yourself, add CUDA=cuda12 or CUDA=cuda13."
    if not shutil.which("nvidia-smi"):
        return "cpu", f"There is no NVIDIA driver (no nvidia-smi), {on_cpu}"
    try:
        report = _ask_driver()
        cards = _ask_driver("--query-gpu=compute_cap", "--format=csv,noheader")
    except (OSError, subprocess.TimeoutExpired):
        return "cpu", f"nvidia-smi does not answer, {on_cpu}"
    # Drivers from 610 print "CUDA UMD Version".
    if not (found := re.search(r"CUDA (?:UMD )?Version *: *((\d+)\.\d+)", report)):
        said = report.strip().partition("\n")[0]
        return "cpu", f'nvidia-smi names no CUDA version (it says "{said}"), {on_cpu}'
    driver, major = f"The driver has CUDA {found[1]}", int(found[2])
    if major < 12:
        return "cpu", f"{driver}, but CuPy needs CUDA 12 (driver 525) or later, {on_cpu}"
    if major == 12:
        return "cuda12", f"{driver}: using the packages for CUDA 12."
    if any(float(card) < _OLDEST_CARD_OF_CUDA_13 for card in re.findall(r"(?m)^\d+\.\d+", cards)):
        return "cuda12", f"{driver}, but a card is too old for it: using the packages for CUDA 12."
    return "cuda13", f"{driver}: using the packages for CUDA 13."


def check_compiler() -> None:
    """Stop before the downloads where the kernels could not be compiled after them."""
    stated = shlex.split(os.environ.get("CXX", ""))[:1]
    if not any(map(shutil.which, stated or ["c++", "g++", "clang++"])):
        lack = f"CXX names {stated[0]}, which is missing" if stated else "there is none"
        sys.exit(
            f"tomoserve needs a C++17 compiler, and {lack}. Install g++ (Debian, Ubuntu), gcc-c++ "
            "(Fedora, RHEL) or Xcode's command line tools (macOS), or name yours in CXX."
        )
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        sys.exit(
            "tomoserve needs Python's C headers. Install python3-dev (Debian, Ubuntu) or "
            "python3-devel (Fedora, RHEL)."
        )


def _run(*command: str | Path) -> None:
    # auditwheel looks for patchelf on the PATH.
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    if status := subprocess.run(command, env=os.environ | {"PATH": path}).returncode:
        sys.exit(status)


def install_packages(extras: Collection[str]) -> None:
    """Everything but tomoserve itself."""
    lines = requirements(extras)
    wanted = set(map(name_of, lines)) & set(_CUPY.values())
    present = {name_of(one.name) for one in distributions()} & set(_CUPY.values())
    if wanted and present - wanted:
        _run(*_PIP, "uninstall", "--yes", *present)
    with tempfile.TemporaryDirectory() as folder:
        pins = Path(folder, "constraints.txt")
        pins.write_text("\n".join(constraints(extras)))
        _run(*_PIP, "install", "--constraint", pins, *lines)


def build(command: str, *options: str) -> None:
    """Compile in `build/`, so that a later build compiles only what has changed."""
    folder = "--config-settings=build-dir=build/{wheel_tag}"
    _run(*_PIP, command, "--no-deps", "--no-build-isolation", folder, *options, ROOT)


def install_project(extras: Collection[str], editable: bool) -> None:
    """tomoserve and its dependencies. Only an editable install keeps the build tools."""
    check_compiler()
    print("Installing the dependencies and compiling the kernels takes a few minutes.", flush=True)
    install_packages(["build"])
    install_packages(extras)
    if editable:
        build("install", "--editable")
    else:
        build("install")
        _run(*_PIP, "uninstall", "--yes", *map(name_of, requirements(["build"])))


def build_wheel() -> None:
    """A wheel in `dist/`. On Linux it is a manylinux one, which holds OpenMP's library."""
    if sys.platform != "linux":
        sys.exit("Wheels are built on Linux only. Here, use: pip install .")
    check_compiler()
    install_packages(["build", "wheel"])
    with tempfile.TemporaryDirectory() as folder:
        build("wheel", f"--wheel-dir={folder}")
        for old in ROOT.glob("dist/tomoserve-*.whl"):
            old.unlink()
        repair = [sys.executable, "-m", "auditwheel", "repair", "--wheel-dir", ROOT / "dist"]
        _run(*repair, *Path(folder).glob("*.whl"))


def parse_extras(text: str) -> list[str]:
    """The names in `sr dev` or `[cuda12,sr]`. `cpu` stands for no CUDA extra."""
    names = [name for name in re.findall(r"[^\s,\[\]]+", text.lower()) if name != "cpu"]
    if unknown := [name for name in names if name not in EXTRAS | GROUPS]:
        sys.exit(f"There is no extra {unknown[0]}. Choose from: cpu, {', '.join(EXTRAS)}.")
    if _CUPY.keys() <= set(names):
        sys.exit("Choose one of cuda12 and cuda13: their builds of CuPy overwrite each other.")
    return names


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "action",
        choices=["cuda", "packages", "editable", "fixed", "wheel"],
        help="print the driver's extra; install the dependencies alone; add tomoserve, "
        "linked to this checkout or as a fixed copy; or build a wheel",
    )
    parser.add_argument("extras", nargs="*")
    arguments = parser.parse_args()
    extras = parse_extras(" ".join(arguments.extras))
    if arguments.action == "cuda":
        extra, reason = choose_cuda()
        print(reason, file=sys.stderr)
        print(extra)
    elif arguments.action == "packages":
        install_packages(extras)
    elif arguments.action == "wheel":
        build_wheel()
    else:
        install_project(extras, editable=arguments.action == "editable")


if __name__ == "__main__":
    main()
