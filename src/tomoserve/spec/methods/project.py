"""Parameters of `project`."""

from typing import Literal

from tomoserve.spec.base import Method, Role


class Project(Method):
    roles = {"volume": Role("volume")}

    name: Literal["project"] = "project"
