"""Parameters of `cgls`."""

from typing import Literal

from tomoserve.methods.common.iterative.parameters import Iterations, Reconstruction


class Cgls(Reconstruction):
    """Least squares by conjugate gradients: sharp after few iterations, for any geometry."""

    basic = ("iterations",)
    copies = (7, 7)
    # Each slab takes steps of its own length, so the noise differs a little between them.
    least_cut_bytes = 8 << 30

    name: Literal["cgls"] = "cgls"
    iterations: Iterations = 20
    """Passes over all views. Too many fit the noise."""

    def gpu_copies(self, cone: bool) -> tuple[float, float]:
        return 4.4, 4.2
