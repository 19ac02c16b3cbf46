"""Parameters of `mar`."""

from typing import Literal

from tomoserve.spec.base import Method, Role


class Mar(Method):
    roles = {"volume": Role("volume")}

    name: Literal["mar"] = "mar"
