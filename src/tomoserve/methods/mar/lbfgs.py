"""Limited-memory BFGS on NumPy vectors, one evaluation at a time."""

from collections import deque
from collections.abc import Callable, Iterator

from tomoserve.arrays import Array

MEMORY = 8
# A step must gain this share of what its slope promises, or it is shortened by this factor.
ARMIJO, RETREAT = 1e-4, 0.3
LEAST_CURVATURE = 1e-12


def _dot(a: Array, b: Array) -> float:
    # Not BLAS, whose rounding depends on its number of threads.
    return float((a * b).sum())


def lbfgs(
    function: Callable[[Array], tuple[float, Array]], x: Array, first_step: float
) -> Iterator[tuple[float, Array]]:
    """After each evaluation of `function` (value, gradient), the least value so far and its x."""
    value, gradient = function(x)
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=MEMORY)
    scale = first_step / max(float(abs(gradient).max()), 1e-20)
    yield value, x
    while True:
        direction, shares = -gradient, []
        for step, change, curvature in reversed(pairs):
            shares.append(_dot(step, direction) / curvature)
            direction -= shares[-1] * change
        direction *= scale
        for step, change, curvature in pairs:
            direction += (shares.pop() - _dot(change, direction) / curvature) * step

        while (trial := function(x + direction))[0] > value + ARMIJO * _dot(gradient, direction):
            direction *= RETREAT
            yield value, x
        change = trial[1] - gradient
        if (curvature := _dot(direction, change)) > LEAST_CURVATURE:
            pairs.append((direction, change, curvature))
            scale = curvature / _dot(change, change)
        x, (value, gradient) = x + direction, trial
        yield value, x
