"""Parameters of `sirt`."""

from typing import Literal

from tomoserve.spec.base import Method, Role


class Sirt(Method):
    roles = {"scan": Role("scan")}

    name: Literal["sirt"] = "sirt"
