"""Files as a multipart body that is read from disk while it is sent."""

import os
import secrets
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from tomoserve.errors import InputError

_CHUNK_BYTES = 1 << 20
# What would end a quoted file name in a header, or read as a folder.
_ESCAPES = str.maketrans({'"': '\\"', "\r": "%0D", "\n": "%0A", "\\": "_"})


def gather(paths: Sequence[Path]) -> dict[str, Path]:
    """Every file in `paths`, and those it refers to, by its name below their common folder."""
    from tomoserve import io

    files: list[Path] = []
    for path in paths:
        if path.is_dir():
            files += sorted(file for file in path.rglob("*") if file.is_file())
        elif path.is_file():
            files += [path, *io.companions(path)]
        else:
            raise InputError(f"There is no file or folder {path}.")
    if not files:
        raise InputError("There is nothing to upload: the folder is empty.")
    # Not resolved: a link keeps the name under which other files refer to it.
    places = [Path(os.path.abspath(path)) for path in (*paths, *files)]  # noqa: PTH100
    root = os.path.commonpath([place.parent for place in places])
    return {place.relative_to(root).as_posix(): place for place in places[len(paths) :]}


class Multipart:
    """A `multipart/form-data` body that can be sent again.

    httpx's own encoder wants every file open at once, and a series has thousands.
    """

    def __init__(
        self, files: dict[str, Path], progress: Callable[[int, int], None] | None = None
    ) -> None:
        boundary = secrets.token_hex(16)
        self._parts = [
            (_head(boundary, name), path, path.stat().st_size) for name, path in files.items()
        ]
        self._end = f"--{boundary}--\r\n".encode()
        self._progress = progress
        self._length = len(self._end) + sum(len(head) + size + 2 for head, _, size in self._parts)
        self.headers = {
            "Content-Type": f"multipart/form-data; boundary={boundary}",
            "Content-Length": str(self._length),
        }

    def __iter__(self) -> Iterator[bytes]:
        sent = 0
        for chunk in self._chunks():
            yield chunk
            sent += len(chunk)
            if self._progress:
                self._progress(sent, self._length)

    def _chunks(self) -> Iterator[bytes]:
        for head, path, size in self._parts:
            yield head
            left = size
            with path.open("rb") as file:
                while left and (chunk := file.read(min(left, _CHUNK_BYTES))):
                    left -= len(chunk)
                    yield chunk
                if left or file.read(1):
                    raise InputError(
                        f"{path} changed while it was sent. Is it still being written?"
                    )
            yield b"\r\n"
        yield self._end


def _head(boundary: str, name: str) -> bytes:
    return (
        f'--{boundary}\r\nContent-Disposition: form-data; name="files"; '
        f'filename="{name.translate(_ESCAPES)}"\r\nContent-Type: application/octet-stream\r\n\r\n'
    ).encode(errors="replace")
