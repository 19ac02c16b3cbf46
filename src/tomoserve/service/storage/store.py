"""The file store: a folder that the API and every worker see.

    format.json
    datasets/<id>/                   the uploaded files
    jobs/<id>/preview.png
    jobs/<id>/scratch/               plans, parts and checkpoints, until the job ends
    jobs/<id>/result-<token>/        data/, artefacts/, preview.png, and report, metrics and slabs
    jobs/<id>/exports/               the result in other formats

Each attempt writes under its own token, and the record in Redis says whose files count. So
outputs appear at once and whole, and nothing that was published is ever written again.
"""

import json
import os
import shutil
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from tomoserve import atomic
from tomoserve.errors import TomoserveError
from tomoserve.service.errors import NotFound, StorageFull, is_disk_full
from tomoserve.service.storage.records import check_version, is_id

FOLDER_VERSION = 2
"""Of the folder and its broker together. 2 queues steps as Celery tasks: see lua/migration.lua."""
DISK_FULL = "The service's disk is full. Delete jobs or datasets, or give it more space."


@contextmanager
def disk_errors() -> Iterator[None]:
    """Turn a full disk into `StorageFull`."""
    try:
        yield
    except Exception as error:
        if is_disk_full(error) and not isinstance(error, StorageFull):
            raise StorageFull(DISK_FULL) from error
        raise


def sync(*paths: Path) -> None:
    """Put files, or the entries of folders, on disk."""
    # At once, so that they share the waits for the disk: a DICOM series is thousands of files.
    with ThreadPoolExecutor(16) as pool:
        list((pool.map if len(paths) > 1 else map)(_sync_one, paths))


def _sync_one(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_tree(folder: Path, *others: Path) -> None:
    """Put a new folder on disk, before a record says that it is there."""
    sync(*folder.rglob("*"), *others, folder, folder.parent)


@contextmanager
def replacing(path: Path, *, durable: bool = True) -> Iterator[Path]:
    """A path to write, with the same suffix, that takes the place of `path` if all goes well."""
    with disk_errors(), atomic.replacing(path) as draft:
        yield draft
        if durable:
            sync(draft)


def remove(path: Path) -> None:
    """Remove a file or a folder, which another process may be removing too."""
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


class JobFolder:
    """The paths of one job."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.preview = root / "preview.png"
        self.scratch = root / "scratch"
        self.exports = root / "exports"

    def work(self, token: str) -> Path:
        """What the pipeline's `prepare` leaves for the later steps."""
        return self.scratch / f"work-{token}"

    def plan(self, token: str) -> Path:
        return self.scratch / f"plan-{token}.json"

    def slabs(self, token: str) -> Path:
        return self.scratch / f"slabs-{token}.json"

    def part(self, index: int, token: str) -> Path:
        """A part's array. Its findings and metrics are beside it, with the suffix `.json`."""
        return self.scratch / f"part-{index}-{token}.npy"

    def checkpoint(self, step: str, plan_token: str | None) -> Path:
        """Shared by the attempts at one step of one plan: any of them may resume another's."""
        return self.scratch / f"checkpoint-{step}-{plan_token or 'unplanned'}.npz"

    def result(self, token: str) -> Path:
        return self.root / f"result-{token}"

    def tidy(self, result_token: str | None) -> None:
        """Remove what an ended job no longer needs."""
        kept = {self.preview, self.exports, self.result(result_token or "")}
        with suppress(FileNotFoundError):
            for path in set(self.root.iterdir()) - kept:
                remove(path)


class Store:
    """Opens the data folder, and creates it on first use."""

    def __init__(self, root: Path, reserve_mb: int = 0) -> None:
        self.root = root
        self._reserve = reserve_mb << 20
        self._marker = marker = root / "format.json"
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not marker.exists():
                self._mark()
            self._version = json.loads(marker.read_text())["version"]
            check_version(self._version, f"The data folder {root}", FOLDER_VERSION)
            for name in ("datasets", "jobs"):
                (root / name).mkdir(exist_ok=True)
        except OSError as error:
            raise TomoserveError(f"Cannot use the data folder {root}: {error.strerror}.") from None
        except (ValueError, KeyError, TypeError):
            raise TomoserveError(f"{marker} is not ours. Choose an empty data folder.") from None

    def upgrade(self) -> None:
        """Mark the folder as this release's, so that earlier ones refuse it.

        For the API to call, which is upgraded last: until then the earlier API accepts jobs here.
        """
        if self._version < FOLDER_VERSION:
            with suppress(StorageFull):  # The next start tries again.
                self._mark()

    def _mark(self) -> None:
        with replacing(self._marker) as draft:
            draft.write_text(json.dumps({"version": FOLDER_VERSION}))

    def folder(self, id: str) -> Path:
        """The folder of a dataset or a job."""
        if is_id(id, "ds"):
            return self.root / "datasets" / id
        if is_id(id, "job"):
            return self.root / "jobs" / id
        raise NotFound("There is no dataset or job with that id.")

    def ids(self) -> list[str]:
        """Of every folder of a dataset or a job."""
        datasets = [path.name for path in (self.root / "datasets").iterdir()]
        jobs = [path.name for path in (self.root / "jobs").iterdir()]
        return [id for id in datasets if is_id(id, "ds")] + [id for id in jobs if is_id(id, "job")]

    def job(self, id: str) -> JobFolder:
        return JobFolder(self.folder(id))

    def free_bytes(self) -> int:
        """What may still be written, which is negative once the reserve is touched."""
        return shutil.disk_usage(self.root).free - self._reserve

    def require_room(self, size: int = 0, *, running: bool = False) -> None:
        """Raise `StorageFull` unless `size` more bytes leave the reserve free.

        A `running` job may use half of the reserve; the rest is the broker's.
        """
        if size > self.free_bytes() + (self._reserve // 2 if running else 0):
            raise StorageFull(DISK_FULL)
