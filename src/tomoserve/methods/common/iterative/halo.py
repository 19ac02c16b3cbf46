"""Cutting a job whose prior joins neighbouring slices.

Each part is solved together with a halo of further slices, across which the effect of the cut
fades. What little is left of it depends on where the cut is, so the job alone decides that.
"""

from tomoserve.methods.common.iterative.parameters import HALO_SLICES, coupled_slices


def fixed_parts(shape: tuple[int, ...]) -> list[tuple[int, int]]:
    """Ranges that tile the slices of a volume of `shape`."""
    size = coupled_slices(shape)
    return [(start, min(start + size, shape[0])) for start in range(0, shape[0], size)]


def around(part: tuple[int, int], slices: int) -> tuple[int, int]:
    """`part` with its halo."""
    return max(0, part[0] - HALO_SLICES), min(slices, part[1] + HALO_SLICES)
