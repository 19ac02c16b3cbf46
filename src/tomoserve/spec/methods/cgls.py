"""Parameters of `cgls`."""

from typing import Literal

from tomoserve.spec.base import Method, Role


class Cgls(Method):
    roles = {"scan": Role("scan")}

    name: Literal["cgls"] = "cgls"
