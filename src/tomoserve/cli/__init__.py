"""The `tomoserve` command. Nothing heavy is imported until a command runs."""

import os
import sys
from typing import NoReturn

from tomoserve import __version__
from tomoserve.errors import Cancelled, TomoserveError

_INTERRUPTED = 130  # 128 + SIGINT, as shells report it


def main() -> None:
    """Run the command line. What a user can mend ends in one message and a non-zero exit."""
    # Not a Typer option: Typer imports Pydantic as soon as it handles one.
    if sys.argv[1:] == ["--version"]:
        print(f"tomoserve {__version__}")
        return
    from tomoserve.cli.commands import app

    try:
        app(prog_name="tomoserve")
    except Cancelled as error:
        _leave(str(error) or "Cancelled.", _INTERRUPTED)
    except TomoserveError as error:
        _leave(f"Error: {error}{_flag_for(error)}")
    except MemoryError:
        _leave("Error: Out of memory. Choose a smaller grid, or send the job to a larger server.")
    except OSError as error:
        place = f": {os.fsdecode(error.filename)}" if isinstance(error.filename, str) else ""
        _leave(f"Error: {error.strerror or error}{place}")


def _flag_for(error: TomoserveError) -> str:
    """A reader that asks for a choice knows nothing of the command line."""
    field = getattr(error, "field", None) or ""
    if field.startswith("read.") and field.endswith(".raw"):
        return f" The flags are --set {field}.shape=ROWS,COLUMNS --set {field}.dtype=TYPE."
    chosen = field.startswith("read.") and field.endswith((".array", ".series"))
    return f" The flag is --set {field}=NAME." if chosen else ""


def _leave(message: str, code: int = 1) -> NoReturn:
    from tomoserve.cli.text import printable

    print(printable(message), file=sys.stderr)
    raise SystemExit(code)
