"""Truncated and altered files against every reader, under a cap on memory and time.

Each file is opened, described and read through in a child process. It must come out as data or as
an `InputError`; any other exception, a crash, a hang or a breach of the cap fails the run.
"""

import json
import multiprocessing
import os
import random
import re
import resource
import shutil
import signal
import tempfile
import traceback
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

from testkit.fuzz.seeds import RAW, write_seeds
from tomoserve import io
from tomoserve.data import Scan, Volume
from tomoserve.errors import InputError

MEMORY_BYTES = 1 << 30
# Of CPU time, so that a busy machine raises no false alarm; a wait is caught by the clock.
CPU_SECONDS, WALL_SECONDS = 10, 120
LIMITS = io.ReadLimits(max_bytes=64 << 20, max_decoded_bytes=32 << 20)
_NUMBERS = (0, 1, 0x7F, 0x80, 0xFF, 0x7FFF, 0xFFFF, 0x7FFFFFFF, 0xFFFFFFFF, 2**63 - 1, 2**64 - 1)
_WORDS = (b"-1", b"0", b"99999999999", b"1e999", b"nan", b"", b"../x", b"[", b'"')


def alter(content: bytes, chance: random.Random) -> bytes:
    """`content` cut short, or with bytes, fields, words or runs changed."""
    if chance.random() < 0.2:
        return content[: chance.randrange(len(content))]
    altered = bytearray(content)
    for _ in range(chance.choice((1, 1, 2, 4, 16))):
        size = max(1, len(altered))
        # Headers and directories, at the two ends, are where a reader makes its decisions.
        near = chance.randrange(min(size, 512))
        at = chance.choice((near, size - 1 - near, chance.randrange(size), chance.randrange(size)))
        how, length = chance.randrange(6), chance.choice((1, 2, 4, 8))
        if how < 2:
            altered[at : at + 1] = bytes([sum(altered[at : at + 1]) ^ 1 << chance.randrange(8)])
        elif how < 4:
            at -= at % length
            altered[at : at + length] = (chance.choice(_NUMBERS) % 256**length).to_bytes(
                length, "little"
            )
        elif how == 4 and (word := re.compile(rb"\d+").search(altered, at)):
            altered[word.start() : word.end()] = chance.choice(_WORDS)
        else:
            altered[at : at + length] = altered[at : at + length] * chance.choice((0, 2, 50))
    return bytes(altered)


def _use(folder: Path) -> None:
    if (folder / "job.json").exists():
        io.jobfile.load(folder / "job.json")
        return
    data = io.read(folder, limits=LIMITS, raw=RAW if folder.name == "headerless" else None)
    json.dumps(io.describe(data), allow_nan=False)
    stacks = [data.voxels] if isinstance(data, Volume) else []
    if isinstance(data, Scan):
        stacks = [data.projections, data.flats, data.darks]
    for stack in stacks:
        if stack is not None and stack[:].shape != tuple(stack.shape):
            raise AssertionError("a stack gave another shape than it declared")


def _serve(connection) -> None:
    """Answer each folder with "read", "refused", or what went wrong."""
    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    while folder := connection.recv():
        signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
        try:
            _use(folder)
            connection.send("read")
        except InputError as error:
            connection.send("over the memory cap" if "more memory" in str(error) else "refused")
        except Exception:
            connection.send(traceback.format_exc(limit=-2))


class _Child:
    """A process that reads files, and is replaced when it dies."""

    def __init__(self) -> None:
        self.process = None

    def outcome(self, folder: Path) -> str:
        if self.process is None:
            context = multiprocessing.get_context("spawn")
            self.connection, other = context.Pipe()
            self.process = context.Process(target=_serve, args=(other,))
            # A pool of BLAS threads would take its share of the memory cap for each core.
            with mock.patch.dict(os.environ, OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1"):
                self.process.start()
            other.close()
        self.connection.send(folder)
        try:
            if self.connection.poll(WALL_SECONDS):
                return self.connection.recv()
        except (EOFError, OSError):
            self.process.join()
        code = self.process.exitcode
        self.stop()
        return "hang" if code in (None, -signal.SIGPROF) else f"crash with status {code}"

    def stop(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.join()
        self.process = None


@dataclass(frozen=True)
class Tally:
    """Outcomes for one kind of file, and a line for each fault."""

    counts: Counter
    faults: list[str]


def fuzz(cases: int, seed: int = 0, only: str = "", keep: Path | None = None):
    """Yield the name and tally of each kind of file. Faulty cases are copied into `keep`."""
    child = _Child()
    with tempfile.TemporaryDirectory() as scratch:
        try:
            for folder in write_seeds(Path(scratch)):
                if re.search(only, folder.name):
                    yield folder.name, _fuzz_one(child, folder, cases, seed, keep)
        finally:
            child.stop()


def _fuzz_one(child: _Child, folder: Path, cases: int, seed: int, keep: Path | None) -> Tally:
    tally = Tally(Counter(), [])
    if (outcome := child.outcome(folder)) != "read":
        tally.faults.append(f"{folder.name}, unaltered: {outcome}")
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    for case in range(cases):
        chance = random.Random(f"{seed} {folder.name} {case}")
        original = (path := chance.choice(files)).read_bytes()
        path.write_bytes(alter(original, chance))
        if (outcome := child.outcome(folder)) in ("read", "refused"):
            tally.counts[outcome] += 1
        else:
            tally.faults.append(f"{folder.name}, case {case}: {outcome}")
            if keep:
                shutil.copytree(folder, keep / f"{folder.name}-{seed}-{case}", dirs_exist_ok=True)
        path.write_bytes(original)
    return tally
