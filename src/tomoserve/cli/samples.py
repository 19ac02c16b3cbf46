"""`tomoserve samples`: generated inputs on disk. What is already there is never replaced."""

import json
import shlex
import tempfile
from collections.abc import Callable
from pathlib import Path

from tomoserve.cli.text import printable
from tomoserve.errors import InputError
from tomoserve.samples import SAMPLES
from tomoserve.samples.examples import EXAMPLES


def write_examples(folder: Path) -> None:
    """Write the inputs of the manual's examples, and list them."""
    for name, (what, write) in EXAMPLES.items():
        said = what if _create(folder / name, write) else "Already there, and left alone"
        print(printable(f"{folder / name}: {said}."))


def write_sample(folder: Path, method: str) -> None:
    """Write the web page's sample of `method` with its job, and print the command that runs it."""
    if method not in SAMPLES:
        raise InputError(f"There is no sample of {method!r}. Choose from {', '.join(SAMPLES)}.")
    place, inputs = folder / method, list[str]()

    def write(scratch: Path) -> None:
        scratch.mkdir()
        job, files = SAMPLES[method].write(scratch)
        (scratch / "job.json").write_text(json.dumps(job, indent=2) + "\n")
        inputs.extend(f"{role}={place / path.name}" for role in files for path in files[role])

    if not _create(place, write):
        raise InputError(f"{place} is already there. Remove it, or name another folder.")
    options = ["--job", str(place / "job.json"), "-o", str(place / "result.h5")]
    print(printable(shlex.join(["tomoserve", "run", *inputs, *options])))


def _create(path: Path, write: Callable[[Path], None]) -> bool:
    """Have `write` make a file or folder, which appears whole. False where `path` is taken."""
    if path.exists() or path.is_symlink():
        return False
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".tomoserve-", dir=path.parent) as scratch:
        write(made := Path(scratch) / path.name)
        made.rename(path)
    return True
