"""Parameters of `osem`."""

from typing import Literal

from tomoserve.spec.base import Method, Role


class Osem(Method):
    roles = {"scan": Role("scan")}

    name: Literal["osem"] = "osem"
