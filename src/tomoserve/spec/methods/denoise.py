"""Parameters of `denoise`."""

from typing import Literal

from tomoserve.spec.base import Method, Role


class Denoise(Method):
    roles = {"volume": Role("volume")}

    name: Literal["denoise"] = "denoise"
