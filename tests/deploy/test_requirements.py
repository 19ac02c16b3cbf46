"""What pyproject.toml asks for is bounded and pinned, and installs from the index's own builds.

uv reads only the index's metadata. Unlike pip it ignores wheels that a machine keeps on disk, such
as a CPU build of torch, which would hide the conflicts of the CUDA build that users get.
"""

import ast
import os
import re
import subprocess
import sys
from importlib.metadata import packages_distributions, requires

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

from deploy import install
from deploy.install import PROJECT, ROOT, name_of

DEPENDENCIES = PROJECT["project"]["dependencies"]
UV = [sys.executable, "-m", "uv", "pip", "compile", "--quiet", "--no-header", "--no-annotate"]


def versions(lines):
    return dict(re.fullmatch(r"(.+)==(.+)", line).groups() for line in lines)


def pinned(extras=()):
    return {name_of(name): pin for name, pin in versions(install.constraints(extras)).items()}


def lower_bound(line):
    bounds = [one.version for one in Requirement(line).specifier if one.operator in (">=", "~=")]
    return Version(bounds[0]) if bounds else None


def asked_sets():
    """Each set of extras that the Makefile, an image or the manual can ask for."""
    sets = re.findall(r"^extras_\w+ := (.*)", (ROOT / "Makefile").read_text(), re.MULTILINE)
    assert sets
    for page in (ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("deploy/*Dockerfile")):
        sets += re.findall(r"""(?:EXTRAS=|['" ]\.|tomoserve|`)"?\[([\w,]+)\]""", page.read_text())
    others = install.EXTRAS.keys() - {"cuda12", "cuda13"}
    rest = {tuple(sorted(others & set(re.findall(r"\w+", one)))) for one in ("", *sets)}
    return sorted(" ".join([cuda, *one]) for one in rest for cuda in ("cpu", "cuda12", "cuda13"))


@pytest.fixture
def resolve(tmp_path):
    def run(lines, pins=(), *options, python="3.11", machine="x86_64"):
        (tmp_path / "in.txt").write_text("\n".join(lines))
        (tmp_path / "pins.txt").write_text("\n".join(pins))
        target = [f"--python-version={python}", f"--python-platform={machine}-manylinux_2_28"]
        # Only wheels count: a user should never have to compile a dependency.
        command = [*UV, "in.txt", "--constraint=pins.txt", "--only-binary=:all:", *target, *options]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        if "Failed to fetch" in done.stderr and not os.environ.get("CI"):
            pytest.skip("the package index cannot be reached")
        assert done.returncode == 0, done.stderr
        return versions(done.stdout.split())

    return run


@pytest.mark.parametrize("extras", [[], ["cuda12"]])
def test_every_requirement_has_a_tested_version_within_its_bounds(extras):
    lists = (*install.EXTRAS.values(), *install.GROUPS.values(), install.requirements(["build"]))
    pins = pinned(extras)
    for line in (line for one in (DEPENDENCIES, *lists) for line in one):
        name = name_of(line)
        assert name in pins, f"Add a line {name}==VERSION to constraints.txt."
        assert pins[name] in Requirement(line).specifier, f"{name}=={pins[name]} is not {line}."


def test_every_imported_package_is_declared():
    declared = {name_of(line) for line in install.requirements(["sr", "cuda13", "oidc", "s3"])}
    folders = [ROOT / folder for folder in PROJECT["tool"]["scikit-build"]["wheel"]["packages"]]
    known = {folder.name for folder in folders} | {"cupy", "cupyx"} | sys.stdlib_module_names
    providers = packages_distributions()
    for path in (path for folder in folders for path in folder.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            modules = [one.name for one in node.names] if isinstance(node, ast.Import) else []
            modules += [node.module] if isinstance(node, ast.ImportFrom) and not node.level else []
            for module in {one.partition(".")[0] for one in modules} - known:
                names = set(map(name_of, providers.get(module, [module])))
                assert names & declared, (
                    f"{path.relative_to(ROOT)} imports {module}: add {min(names)} to "
                    "pyproject.toml and constraints.txt."
                )


def test_the_lower_bounds_install_together(resolve):
    bounds = {name_of(line): lower_bound(line) for line in DEPENDENCIES}
    assert [name for name in bounds if not bounds[name]] == [], "Give these a lower bound (>=)."
    oldest = resolve(DEPENDENCIES, (), "--resolution=lowest-direct")
    for name, bound in bounds.items():
        assert Version(oldest[name]).release[:2] == (*bound.release, 0)[:2], (
            f"The oldest {name} that installs is {oldest[name]}: raise its bound."
        )


def test_redis_has_the_range_that_kombu_supports():
    [theirs] = (Requirement(line) for line in requires("kombu") if name_of(line) == "redis")
    [ours] = (Requirement(line) for line in DEPENDENCIES if name_of(line) == "redis")
    assert ours.specifier == theirs.specifier


@pytest.mark.parametrize("asked", asked_sets())
def test_every_set_of_extras_resolves_for_one_cuda(resolve, asked):
    extras = install.parse_extras(asked)
    found = resolve(install.requirements(extras), install.constraints(extras))
    cupy = [name for name in found if name.startswith("cupy")]
    if asked.startswith("cuda"):
        # torch and CuPy both take their CUDA libraries through cuda-toolkit.
        assert cupy == [f"cupy-{extras[0]}x"]
        assert found["cuda-toolkit"].startswith(extras[0].removeprefix("cuda"))
    if "torch" in found:
        assert f"nvidia-cudnn-cu{12 if 'cuda12' in extras else 13}" in found


def test_without_constraints_each_driver_gets_a_torch_that_it_can_run(resolve):
    assert "nvidia-cudnn-cu12" in resolve(install.requirements(["cuda12", "sr"]))
    assert "torch" in resolve(install.requirements(["cuda13", "sr"]))  # It also runs CUDA 12's.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("asked", "python", "machine"),
    [
        ("cuda12 sr", "3.12", "x86_64"),  # The CUDA image.
        ("cuda13 sr dev", "3.14", "x86_64"),
        ("sr dev", "3.11", "aarch64"),
        ("build wheel", "3.11", "x86_64"),
    ],
)
def test_other_pythons_and_machines_resolve(resolve, asked, python, machine):
    extras = asked.split()
    lines = install.requirements(extras)
    found = resolve(lines, install.constraints(extras), python=python, machine=machine)
    assert {name_of(line) for line in lines if ";" not in line} <= found.keys()
