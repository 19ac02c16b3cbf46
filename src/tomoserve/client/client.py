"""The client's public face."""

import json
import os
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeAlias
from urllib.parse import quote

from tomoserve.client import downloads, events, uploads
from tomoserve.client.connection import Connection
from tomoserve.errors import Cancelled, InputError, TomoserveError

if TYPE_CHECKING:
    import numpy as np

FilePath: TypeAlias = str | os.PathLike[str]


class Client:
    """Jobs on a tomoserve service.

    What the server refuses raises `InputError`, with the job's field in `.field`. Every other
    failure raises `TomoserveError`.

    Args:
        url: The service's address.
        api_key: Default: the variable `TOMOSERVE_API_KEY`.
        patience_s: Seconds for which a lost connection or a busy server is tried again.

    Example:
        With `tomoserve serve` running, in the folder that `tomoserve samples` writes:

        >>> from tomoserve import Client
        >>> with Client("http://127.0.0.1:8000") as client:
        ...     scan = client.upload("scan.h5")
        ...     job_id = client.submit({"method": {"name": "fbp"}, "inputs": {"scan": scan}})
        ...     warnings = client.download(job_id, "slices.tif")
    """

    def __init__(self, url: str, *, api_key: str | None = None, patience_s: float = 120) -> None:
        key = os.environ.get("TOMOSERVE_API_KEY") if api_key is None else api_key
        self._connection = Connection(url, key, patience_s)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections. Jobs keep running."""
        self._connection.close()

    def upload(
        self,
        source: "FilePath | Sequence[FilePath] | np.ndarray",
        *,
        progress: Callable[[int, int], None] | None = None,
    ) -> str:
        """Store a file, a folder, several files or an array as one dataset, and give its id.

        Args:
            source: The input. Files that a header refers to come along.
            progress: Is called with the bytes sent and their total.
        """
        if hasattr(source, "__array__"):
            with tempfile.TemporaryDirectory(prefix="tomoserve-") as folder:
                return self.upload(_save_array(source, Path(folder)), progress=progress)
        paths = _paths(source)
        body = uploads.Multipart(uploads.gather(paths), progress)
        answer = self._connection.json("POST", "/v1/datasets", content=body, headers=body.headers)
        return str(answer["id"])

    def submit(self, job: Mapping[str, Any], *, idempotency_key: str | None = None) -> str:
        """Queue a job whose `inputs` are ids, and give its id.

        Args:
            job: As for `tomoserve.run`, with the id of a dataset or a job for each role in
                `inputs`.
            idempotency_key: Retries never queue a job twice. A key of your own extends that over
                restarts of your program.
        """
        if not isinstance(job, Mapping):
            raise InputError('A job is a dict, such as {"method": {"name": "fbp"}, "inputs": ...}.')
        try:
            body = json.dumps(dict(job), default=_plain, allow_nan=False)
        except (TypeError, ValueError) as error:
            raise InputError(f"The job cannot be written as JSON: {error}.") from None
        key = quote(idempotency_key or uuid.uuid4().hex)
        headers = {"Content-Type": "application/json", "Idempotency-Key": key}
        return str(self._connection.json("POST", "/v1/jobs", content=body, headers=headers)["id"])

    def status(self, job_id: str) -> dict[str, Any]:
        """The job's record: its state, progress, warnings and the shape of its result."""
        return dict(self._connection.json("GET", _route(job_id)))

    def events(self, job_id: str, *, after: str | None = None) -> Iterator[events.Event]:
        """Every event as `(type, data, id)`, from the start or `after` an id, until the job ends.

        A dropped connection resumes where it was.
        """
        return events.follow(self._connection, _route(job_id), after)

    def wait(self, job_id: str) -> dict[str, Any]:
        """The job's record once it has succeeded. Raises where it failed or was cancelled."""
        if (record := self.status(job_id))["state"] not in events.FINAL_STATES:
            for _ in self.events(job_id):
                pass
            record = self.status(job_id)
        if record["state"] == "cancelled":
            raise Cancelled(f"Job {job_id} was cancelled.")
        if record["state"] == "failed":
            detail, field = record["error"]["detail"], record["error"].get("field")
            raise InputError(detail, field) if field else TomoserveError(detail)
        return record

    def download(
        self, job_id: str, path: FilePath, *, artefact: str | None = None, format: str | None = None
    ) -> list[str]:
        """Wait for the result, save it, and give a warning for what the format cannot hold.

        Args:
            job_id: As `submit` gave it.
            path: The file to write, in a folder that exists.
            artefact: The name of a further result to save instead, such as `model`.
            format: A name such as `tiff16`. Default: the format of the suffix.
        """
        if not Path(path).parent.is_dir():
            raise InputError(f"There is no folder {Path(path).parent}. Make it first.")
        self.wait(job_id)
        return downloads.download(self._connection, _route(job_id), path, artefact, format)

    def report(self, job_id: str) -> dict[str, Any]:
        """Wait for the report: the job with every value filled in, findings and warnings."""
        self.wait(job_id)
        return dict(self._connection.json("GET", f"{_route(job_id)}/report"))

    def cancel(self, job_id: str) -> None:
        """Stop a job. One that has ended stays as it is."""
        self._connection.json("POST", f"{_route(job_id)}/cancel")


def _route(job_id: str) -> str:
    return f"/v1/jobs/{quote(job_id, safe='')}"


def _paths(source: Any) -> list[Path]:
    several = isinstance(source, Iterable) and not isinstance(source, str | Mapping)
    given = list(source) if several else [source]
    if not all(isinstance(each, str | os.PathLike) for each in given):
        raise InputError(
            "upload takes one input: a path, a list of paths or a NumPy array. "
            "Save a result as .h5 first, which keeps its geometry."
        )
    return [Path(each) for each in given]


def _plain(value: Any) -> Any:
    """NumPy's arrays and scalars, geometries and grids as JSON values."""
    if hasattr(value, "tolist"):
        return value.tolist()
    from tomoserve.geometry import Geometry, Grid
    from tomoserve.resolve import describe_geometry, describe_grid

    if isinstance(value, Grid):
        return describe_grid(value).model_dump(mode="json")
    if isinstance(value, Geometry):
        return describe_geometry(value).model_dump(mode="json", exclude_none=True)
    raise TypeError(f"it holds a {type(value).__name__}")


def _save_array(source: Any, folder: Path) -> Path:
    import numpy as np

    if (array := np.asarray(source)).dtype.kind not in "iufb":
        raise InputError(f"An array must hold real numbers, and this one holds {array.dtype}.")
    np.save(folder / "array.npy", array)
    return folder / "array.npy"
