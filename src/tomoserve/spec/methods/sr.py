"""Parameters of `sr`."""

from typing import Literal

from tomoserve.spec.base import Method, Role


class Sr(Method):
    roles = {"scan": Role("scan")}

    name: Literal["sr"] = "sr"
