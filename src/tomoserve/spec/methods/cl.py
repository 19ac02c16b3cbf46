"""Parameters of `cl`."""

from typing import Literal

from tomoserve.spec.base import Method, Role


class Cl(Method):
    roles = {"scan": Role("scan")}

    name: Literal["cl"] = "cl"
