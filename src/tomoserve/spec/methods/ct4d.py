"""Parameters of `ct4d`."""

from typing import Literal

from tomoserve.spec.base import Method, Role


class Ct4d(Method):
    roles = {"volume": Role("volume")}

    name: Literal["ct4d"] = "ct4d"
