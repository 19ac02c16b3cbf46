"""Parameters of `osem`."""

from typing import Literal

from tomoserve.methods.common.iterative.parameters import Iterations, Reconstruction, Subsets


class Osem(Reconstruction):
    """Ordered-subset expectation maximisation: never negative, and useful after few iterations."""

    basic = ("subsets", "iterations")
    copies = (5, 4)

    name: Literal["osem"] = "osem"
    subsets: Subsets | None = None
    """Groups of views, each of which updates the image; 1 is ML-EM. Default: 8, or fewer where a
    group would have under 4 views."""
    iterations: Iterations = 10
    """Passes over all views."""

    @property
    def shared_copies(self) -> float:
        return 1.25 * (self.subsets or 8)

    def gpu_copies(self, cone: bool) -> tuple[float, float]:
        return 3.3 + 1.2 * cone, 3 + 5 / (self.subsets or 8)
