"""Errors whose message is written for the user, and so never holds patient details."""


class TomoserveError(Exception):
    """Base of every error that is shown as one message instead of a traceback."""


class InputError(TomoserveError, ValueError):
    """A file or parameter is wrong.

    Args:
        message: Names the cause and the remedy.
        field: The dotted path of the job field to change, where there is one.

    Example:
        >>> import tomoserve
        >>> try:
        ...     tomoserve.Grid(shape=(1, 8, 8), voxel_mm=-1)
        ... except tomoserve.InputError as error:
        ...     print(error.field)
        voxel_mm
    """

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.field = field


class LimitError(InputError):
    """An input is larger than a stated limit."""


class DeviceError(TomoserveError):
    """The device that was asked for is absent, or failed its self-test."""


class DeviceFull(DeviceError):
    """A GPU has too little free memory for the work that it was given."""


class Cancelled(TomoserveError):
    """Raised inside a pipeline when its job is to stop."""
