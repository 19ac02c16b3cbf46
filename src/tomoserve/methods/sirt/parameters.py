"""Parameters of `sirt`."""

from typing import Literal

from tomoserve.methods.common.iterative.parameters import Iterations, Reconstruction


class Sirt(Reconstruction):
    """The simultaneous iterative reconstruction technique: slow, smooth and tolerant of noise."""

    basic = ("iterations", "nonnegative")
    copies = (6, 8)

    name: Literal["sirt"] = "sirt"
    iterations: Iterations = 100
    """Passes over all views. More give a sharper and noisier image."""
    nonnegative: bool = False
    """Keep attenuation at or above zero. Helps with few views, and raises the mean of noisy air."""

    def gpu_copies(self, cone: bool) -> tuple[float, float]:
        return 3.4 + cone, 4.6 + cone
