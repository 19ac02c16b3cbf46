"""Files and folders that appear whole or not at all."""

import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch file beside `path`, with the same suffixes, that replaces it on success."""
    scratch = path.with_name(f".{secrets.token_hex(6)}.{path.name[-60:]}")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def replacing_folder(path: Path) -> Iterator[Path]:
    """The name for a scratch folder beside `path`, that replaces it on success."""
    path = path.resolve()
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".tomoserve-") as parent:
        yield (scratch := Path(parent, "new"))
        earlier = path.rename(Path(parent, "earlier")) if path.exists() else None
        try:
            scratch.rename(path)
        except BaseException:
            if earlier and not path.exists():
                earlier.rename(path)
            raise
