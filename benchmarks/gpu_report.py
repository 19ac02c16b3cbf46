"""Tests this machine's GPUs, races them against ASTRA, and writes all that was printed to a file.

The file names the hardware, the versions and this checkout's folder. It holds none of your data.
"""

import argparse
import subprocess
import sys
from importlib import metadata
from pathlib import Path

from benchmarks.speed.cases import cases
from tomoserve.projection.devices import describe
from tomoserve.threads import thread_count

_PACKAGES = ("tomoserve", "cupy", "nvidia", "cuda", "torch", "astra", "numpy", "scipy")
_CARD = "name,driver_version,compute_cap,memory.total,pcie.link.gen.max,pcie.link.width.max"


def commands(shrink: int) -> dict[str, list[str]]:
    """What the report runs, by its heading."""
    python = [sys.executable, "-m"]
    sizes = ["--shrink", str(shrink), "--threads", str(thread_count())]
    return {
        "Commit": ["git", "describe", "--always", "--dirty"],
        "Cards": ["nvidia-smi", f"--query-gpu={_CARD}", "--format=csv"],
        "Self-test": [*python, "tomoserve", "doctor"],
        "Tests": [*python, "pytest", "-m", "gpu", "-q", "-ra", "--tb=short"],
        # A process for each row, so that one that fails does not cost the others.
        **{
            f"Speed: {case.title}": [*python, "benchmarks.speed", row, *sizes, "--peers"]
            for row, case in cases(shrink).items()
        },
    }


def write(path: Path, sections: dict[str, list[str]]) -> list[str]:
    """Run every command, whatever becomes of the others. Gives the headings that failed."""
    installed = (f"{each.name} {each.version}" for each in metadata.distributions())
    versions = sorted({line for line in installed if line.lower().startswith(_PACKAGES)})
    failed = []
    with path.open("w", buffering=1) as file:
        print("# tomoserve GPU report", "", *versions, sep="\n", file=file)
        for heading, command in sections.items():
            print(f"{heading} ...", flush=True)
            print(f"\n## {heading}\n", file=file)
            try:
                status = subprocess.call(command, stdout=file, stderr=subprocess.STDOUT)
            except OSError as error:
                print(error, file=file)
                status = 1
            if status:
                failed.append(heading)
        print(f"\n## Failed\n\n{'; '.join(failed) or 'Nothing.'}", file=file)
    return failed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("gpu-report.txt"))
    parser.add_argument(
        "--shrink", type=int, default=1, help="divide the benchmark's sizes by this"
    )
    options = parser.parse_args()
    if reason := describe()[0]["no_gpu"]:
        sys.exit(f"There is no GPU to report on: {reason}.")
    failed = write(options.output, commands(options.shrink))
    print(f"Wrote {options.output}. Please attach it to an issue, also if something failed.")
    sys.exit(f"Failed: {'; '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
