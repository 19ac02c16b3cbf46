"""How each element's density follows its volume."""

import numpy as np

from tomoserve.errors import InputError
from tomoserve.methods.ct4d.motion.moving import Motion

_KNOTS = np.linspace(0, 1, 4)


def exact_gain(motion: Motion, phase: int) -> np.ndarray:
    """`rho / rho0 = 1 / det F` of each tetrahedron."""
    return motion.volumes(motion.rest) / motion.volumes(motion.phases[phase])


def incremental_gain(motion: Motion, phase: int, steps: int) -> np.ndarray:
    """`rho / rho0` by `rho <- rho (1 - div dU)`, in `steps` equal steps between phases.

    While nodes move along straight lines, an element's volume V is a cubic in the time t, and
    the divergence of a step, taken on the mesh as it then is, equals `V'(t) / V(t) dt`.
    """
    gain = np.ones(len(motion.tetrahedra.corners))
    start = motion.rest
    for reached, stop in enumerate(motion.phases[: phase + 1]):
        volumes = [motion.volumes(start + t * (stop - start)) for t in _KNOTS]
        a, b, c, d = np.linalg.inv(np.vander(_KNOTS)) @ volumes
        for t in np.arange(steps) / steps:
            change = 1 - ((3 * a * t + 2 * b) * t + c) / (((a * t + b) * t + c) * t + d) / steps
            if not (change > 0).all():
                raise InputError(
                    f"On the way to phase {reached}, the incremental update takes the density of "
                    f"{motion.tetrahedra.name(int(np.argmin(change)))} below zero. Raise "
                    "method.steps, or use the exact density.",
                    "method.steps",
                )
            gain *= change
        start = stop
    return gain
