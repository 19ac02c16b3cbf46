"""The method `landweber`. It runs on a GPU too, since it takes its arrays from the projector."""

from collections.abc import Iterator
from typing import Any

from tomoserve import Projector
from tomoserve.plugin import iterative
from tomoserve_example.parameters import Landweber


def solve(
    method: Landweber, projector: Projector, data: Any, image: Any
) -> Iterator[tuple[Any, Any]]:
    # No eigenvalue of A^T A exceeds its largest row sum.
    largest = projector.adjoint(projector.forward(projector.xp.ones_like(image))).max()
    residual = data - projector.forward(image)
    while True:
        image += method.relaxation / largest * projector.adjoint(residual)
        residual = data - projector.forward(image)
        yield image, residual


pipeline = iterative(solve)
