"""A result from the server to a file, which appears whole or not at all."""

import gzip
import json
import os
import shutil
import tempfile
import zipfile
from contextlib import closing
from pathlib import Path

from tomoserve.atomic import replacing_folder
from tomoserve.client.connection import Connection


def download(
    connection: Connection,
    job: str,
    target: str | os.PathLike[str],
    artefact: str | None,
    format: str | None,
) -> list[str]:
    """Save the result of the job at the route `job`, and give the writer's warnings."""
    from tomoserve.io import writer

    path = Path(target)
    query = {"artefact": artefact} if artefact else {}
    as_stored = artefact and path.suffix == ".safetensors"
    form = "npy" if as_stored else writer.output_format(target, format)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".tomoserve-") as folder:
        part = Path(folder, "part")
        warnings = _fetch(connection, f"{job}/result", {**query, "format": form}, part)
        if not as_stored and writer.writes_folder(path, form):
            with zipfile.ZipFile(part) as archive, replacing_folder(path) as scratch:
                archive.extractall(scratch)
            return warnings
        if form == "nifti" and path.suffix.lower() != ".gz":
            with gzip.open(part) as packed, (part := Path(folder, "plain")).open("wb") as plain:
                shutil.copyfileobj(packed, plain)
        part.replace(path)
    return warnings


def _fetch(connection: Connection, route: str, query: dict[str, str], part: Path) -> list[str]:
    resume: dict[str, str] = {}

    def attempt() -> list[str]:
        have = part.stat().st_size if resume else 0
        headers = {"Accept-Encoding": "identity"}
        if have:
            headers |= {"Range": f"bytes={have}-", **resume}
        with closing(connection.open("GET", route, params=query, headers=headers)) as response:
            with part.open("ab" if response.status_code == 206 else "wb") as file:
                if tag := response.headers.get("ETag"):
                    resume["If-Range"] = tag
                for chunk in response.iter_bytes():
                    file.write(chunk)
            return list(json.loads(response.headers.get("Tomoserve-Warnings", "[]")))

    return connection.persist(attempt)
