"""The refusals that every reader shares."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from tomoserve.errors import InputError, LimitError, TomoserveError


class Ambiguous(InputError):
    """An input holds several things that could be meant. `candidates` are the choices."""

    def __init__(
        self, message: str, candidates: Sequence[str] = (), field: str | None = None
    ) -> None:
        super().__init__(message, field)
        self.candidates = list(candidates)


def truncated(name: str) -> InputError:
    """The refusal of a file that ends before its data does."""
    return InputError(
        f"{name} is truncated: it ends before the data that its header declares. Copy or export "
        "it again."
    )


def outside(name: str, how: str) -> InputError:
    """The refusal of a file that names another beyond its upload."""
    return InputError(
        f"{name} names a file outside its upload ({how}), which is not allowed. Send the files "
        "together, with relative names, or save the data in one file."
    )


def pickled(name: str) -> InputError:
    """The refusal of a pickle."""
    return InputError(
        f"{name} is or holds a pickle, which can run code when it is read, and is refused. Save "
        "plain numeric arrays instead, for example with numpy.save."
    )


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into an `InputError`.

    The library's own words are left out, because they can quote the file's contents.
    """
    try:
        yield
    except TomoserveError:
        raise
    except MemoryError:
        raise LimitError(f"{name} needs more memory to read than there is.") from None
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"{name} cannot be opened: {error.strerror}.") from error
    except Exception as error:
        if isinstance(error, EOFError) or "truncated" in str(error):
            raise truncated(name) from error
        raise InputError(
            f"{name} is damaged or truncated, and cannot be read ({type(error).__name__}). Copy "
            "or export it again."
        ) from error
