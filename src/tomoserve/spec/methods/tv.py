"""Parameters of `tv`."""

from typing import Literal

from tomoserve.spec.base import Method, Role


class Tv(Method):
    roles = {"scan": Role("scan")}

    name: Literal["tv"] = "tv"
