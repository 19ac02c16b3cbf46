"""What a slice without streaks looks like, as an energy. All values are in HU."""

import numpy as np

from tomoserve.arrays import Array, namespace

# Differences below this are noise, and count by their square.
NOISE = 10.0
# Centre, width and weight of the wells for soft tissue and for air. They are wide and shallow:
# they lift a haze, which has no edges, and do not flatten fat or a lesion.
WELLS = (40.0, 75.0, 0.25), (-1000.0, 50.0, 0.25)
_KNEE = 100.0
_WIDE_STEP = 3
# Knee and weight of the wide differences: from a clean neighbour, and without one.
_GUIDED, _LONE = (100.0, 1.0), (50.0, 0.6)


def edge_terms(trust: float) -> list[tuple[int, float, float, bool]]:
    """Each term's step, knee and weight, and whether it is of the difference from the neighbour."""
    return [
        (1, _KNEE, 1.0, False),
        (_WIDE_STEP, _GUIDED[0], _GUIDED[1] * trust, True),
        (_WIDE_STEP, _LONE[0], _LONE[1] * (1 - trust), False),
    ]


class _Edges:
    """`weight * sum(knee * log(1 + |grad x| / knee))`, with differences over `step` pixels.

    It is the total variation for faint streaks, and grows ever more slowly past `knee`, so that
    it does not wear down the edges of bone.
    """

    def __init__(
        self, known: Array, step: int, knee: float, weight: float, offset: Array = None
    ) -> None:
        self._step, self._knee, self._weight, self._offset = step, knee, weight, offset
        self._down = known[step:, :-step] * known[:-step, :-step]
        self._right = known[:-step, step:] * known[:-step, :-step]

    def add(self, image: Array, gradient: Array) -> float:
        xp, step = namespace(image), self._step
        image = image if self._offset is None else image - self._offset
        down = image[step:, :-step] - image[:-step, :-step]
        right = image[:-step, step:] - image[:-step, :-step]
        down *= self._down
        right *= self._right
        size = down * down
        size += right * right
        size += NOISE**2
        xp.sqrt(size, out=size)
        grown = size + self._knee
        size *= grown
        slope = xp.divide(self._weight * self._knee, size, out=size)
        down *= slope
        right *= slope
        gradient[step:, :-step] += down
        gradient[:-step, step:] += right
        down += right
        gradient[:-step, :-step] -= down
        grown *= 1 / (self._knee + NOISE)
        return self._weight * self._knee * _total(xp.log(grown, out=grown))


class StreakEnergy:
    """The energy of an image, over the pixels where `known` is 1.

    Edges that a clean `neighbour` has too are free, as far as it has `trust`, from 0 to 1.
    """

    def __init__(self, known: Array, neighbour: Array, trust: float) -> None:
        self._known = known
        self._edges = [
            _Edges(known, step, knee, weight, neighbour if guided else None)
            for step, knee, weight, guided in edge_terms(trust)
            if weight > 0
        ]

    def __call__(self, image: Array) -> tuple[float, Array]:
        """The energy and its gradient."""
        gradient = namespace(image).zeros_like(image)
        energy = sum(edges.add(image, gradient) for edges in self._edges)
        for centre, width, weight in WELLS:
            off = image - centre
            well = self._known / (off * off + width**2)
            energy += weight * width * (image.size - width**2 * _total(well))
            well *= well
            well *= off
            well *= 2 * weight * width**3
            gradient += well
        return energy, gradient


def _total(values: Array) -> float:
    return float(values.sum(axis=1).sum(dtype=np.float64))
