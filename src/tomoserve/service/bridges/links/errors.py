"""How an exchange with a peer fails."""

from tomoserve.errors import InputError, TomoserveError

DUPLICATE = 0x0111
"""The status with which some archives refuse an instance that they already hold."""


def is_out_of_resources(status: int) -> bool:
    """Whether a DICOM status says that the peer is full or busy, and so may do it later."""
    return status >> 8 == 0xA7


class PeerError(TomoserveError):
    """An exchange failed. The message goes on after the peer's name, and quotes none of its words,
    which may hold patient details. `lasting` says that asking again will not help."""

    def __init__(self, message: str, *, lasting: bool = False) -> None:
        super().__init__(message)
        self.lasting = lasting


class PathTaken(InputError):
    """A result would replace something else in a folder or a bucket."""

    def __init__(self) -> None:
        super().__init__(
            "The peer has something else at that path, and nothing is overwritten. Move it away "
            "and deliver again, or put {id} in deliver_path."
        )
